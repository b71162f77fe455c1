"""Road graphs, cells, routes, path sets and map matching."""
