"""Summaries, tables and plots, from records and findings."""
