"""Fits of rows: the linear program, the gradient search, and jittered counts."""
