"""Effects on the population's quantiles, by weighted regressions of the distribution."""
