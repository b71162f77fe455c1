"""The SQL store and its migrations."""
