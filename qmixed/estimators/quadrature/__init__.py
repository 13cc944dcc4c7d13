"""Gaussian quadrature as published (Geraci, 2014): the "gs" and "df" estimators."""
