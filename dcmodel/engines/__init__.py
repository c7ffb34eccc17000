"""What runs by default in place of the published iterations."""
