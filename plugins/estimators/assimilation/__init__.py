"""A traffic model under a filter: the default state estimator."""
