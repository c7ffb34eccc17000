"""Kernels, linear maps, the graph and the numerical model. Nothing here imports CVXPY."""
