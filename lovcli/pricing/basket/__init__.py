"""Contracts on the worst, the best or the average of several underlyings."""
