"""The range of a contract's price over sensitivities that the quotes cannot tell apart."""
