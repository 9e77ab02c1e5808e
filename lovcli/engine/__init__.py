"""The particle simulator and the volatility models that it runs."""
