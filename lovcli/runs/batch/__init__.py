"""Many chains at once."""
