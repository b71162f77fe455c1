"""Contracts, registry, configuration, measurements and the loop."""
