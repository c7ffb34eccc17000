"""Arrays, matrices, linear maps and factorisations."""
