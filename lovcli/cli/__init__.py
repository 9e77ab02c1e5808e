"""The command line: parses, calls a step, prints."""
