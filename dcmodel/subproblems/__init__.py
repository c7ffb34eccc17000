"""Convex subproblems for conic solvers, built from templates that CVXPY compiles once."""
