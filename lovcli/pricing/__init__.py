"""Contract prices under a simulated model."""
