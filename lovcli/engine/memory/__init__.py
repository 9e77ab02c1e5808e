"""What a path remembers of its past."""
