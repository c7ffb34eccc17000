"""The search from many starts."""
