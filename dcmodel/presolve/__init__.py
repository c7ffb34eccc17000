"""The scaling that a model is solved in: chosen from its data, and again at a point in doubt."""
