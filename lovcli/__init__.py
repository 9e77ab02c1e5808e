"""Calibrate the Local Occupied Volatility model to an option chain and price with it."""
