"""What a fit shows of its quotes: arbitrage, warnings about the carry, and tables."""
