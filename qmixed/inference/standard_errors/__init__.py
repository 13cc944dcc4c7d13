"""Analytic standard errors. `dispatch.py` says which serve which fit."""
