"""One nonlinear function each: its value, derivatives, prox and cone."""
