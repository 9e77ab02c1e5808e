"""Greeks under local volatility, and the bumped markets that define them."""
