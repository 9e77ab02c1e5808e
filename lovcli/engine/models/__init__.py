"""The volatility models, one a file. `registry` chooses among them by the settings."""
