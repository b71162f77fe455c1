"""OD around the loop: priors, the stored history, matrix files and sensor placement."""
