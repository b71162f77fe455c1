"""OD estimation: what every estimator is given, and what is made of its answers."""
