"""A vendor's layout to one row a contract, for one symbol on one date."""
