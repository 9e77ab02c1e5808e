"""The user's own contracts, priced under a fitted model."""
