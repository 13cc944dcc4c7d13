"""Formulas and frames in, one frozen Design out. Only this code knows formulaic or a frame."""
