"""One module a step. Each has `run(context)`, which writes artifacts and returns a summary."""
