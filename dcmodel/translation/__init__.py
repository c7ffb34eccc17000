"""From CVXPY expressions to a numerical model, and back."""
