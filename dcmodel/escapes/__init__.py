"""Points near a critical one from which a new run may end lower."""
