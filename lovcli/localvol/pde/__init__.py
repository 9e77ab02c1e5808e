"""The forward and backward PDEs of local volatility, and their grids."""
