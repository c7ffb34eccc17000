"""Proofs of how far a value is from the global optimum."""
