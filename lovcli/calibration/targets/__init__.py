"""What a model is fitted to, a file for each kind."""
