"""A book of contracts as a table, and the cells of each of its rows."""
