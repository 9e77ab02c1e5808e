"""The volatility index in a model, and its futures and options."""
