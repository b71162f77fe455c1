"""The task that estimates the traffic state, and what its plugins share."""
