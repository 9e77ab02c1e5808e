"""Reading settings from files and command lines."""
