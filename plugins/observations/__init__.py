"""Built-in observations."""
