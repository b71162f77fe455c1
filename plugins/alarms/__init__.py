"""Built-in alarms."""
