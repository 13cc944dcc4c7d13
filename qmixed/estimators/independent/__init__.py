"""Fits without random effects: the linear program, the gradient search, and counts."""
