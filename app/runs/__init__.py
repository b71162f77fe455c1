"""Runs: loading their files, planning them, driving the loop from the store, and writing their results."""
