"""Closed-form proximal maps, and the rules that find them in a model."""
