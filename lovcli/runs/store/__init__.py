"""The run directory on disk: its manifest, its commits and checked reads."""
