"""The fitting functions: check arguments, build a design, pick an estimator, wrap the result."""
