"""When to exercise early: least-squares Monte Carlo."""
