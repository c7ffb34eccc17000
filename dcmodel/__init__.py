"""Difference-of-convex optimisation, written in CVXPY atoms."""

__version__ = "0.1.0"
