"""The published stochastic EM estimators."""
