"""One module a step. Its `run(context)` loads values, calls the core, and keeps the result."""
