"""Centile charts: one law whose centre, spread and skew are smooth in age."""
