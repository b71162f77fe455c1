"""Built-in screens."""
