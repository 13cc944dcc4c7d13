"""The estimators: arrays in, one frozen Estimate out. `table.py` lists them."""
