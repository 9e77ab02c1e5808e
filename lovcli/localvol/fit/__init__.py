"""The fit of the carry and the surface to a chain's quotes."""
