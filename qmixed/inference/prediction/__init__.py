"""Predicted random effects, and the laws of new responses."""
