"""Built-in od."""
