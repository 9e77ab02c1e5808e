"""The volatility models, one a file. `build` chooses among them by the settings."""
