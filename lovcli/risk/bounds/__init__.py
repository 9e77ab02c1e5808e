"""The range of a contract's price over the models that the market cannot tell apart."""
