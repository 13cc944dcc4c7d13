"""The public classes: docstrings, and short calls on a record."""
