"""What is said of new responses: forecasts, centiles, charts and simulated draws."""
