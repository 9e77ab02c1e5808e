"""How prices move: bumps, Greeks, and the range over models that fit the quotes."""
