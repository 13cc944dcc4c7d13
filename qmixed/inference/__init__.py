"""Standard errors, the bootstrap, tests and prediction of random effects, all on arrays."""
