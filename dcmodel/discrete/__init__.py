"""The search for integers and other discrete choices."""
