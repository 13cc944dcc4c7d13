"""The records of a model and of a fit: plain public fields, the costly ones on first use."""
