"""What a fit shows of its quotes: arbitrage, doubts about the carry, and tables."""
