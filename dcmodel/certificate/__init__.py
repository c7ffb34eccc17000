"""What a point is worth, judged apart from whatever found it."""
