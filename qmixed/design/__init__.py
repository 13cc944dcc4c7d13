"""Formulas and frames in, one frozen Design out. No other code knows formulaic or a user's frame."""
