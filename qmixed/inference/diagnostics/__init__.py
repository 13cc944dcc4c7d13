"""The statistics behind findings about a fit."""
