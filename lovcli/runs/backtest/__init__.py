"""A run for every quote date, each started from the last, and how hedges and a book did."""
