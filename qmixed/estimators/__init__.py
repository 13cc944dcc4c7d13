"""The estimators: arrays in, one frozen Estimate out. `registry.py` lists them."""
