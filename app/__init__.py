"""Fuse road sensors into traffic state, travel times, OD matrices and alarms."""
