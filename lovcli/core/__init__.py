"""Fitting and pricing as functions of values in memory. `fit.py` shows the order of the steps."""
