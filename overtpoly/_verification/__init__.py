"""From bounds and runs to a verdict."""
