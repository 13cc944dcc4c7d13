"""What is computed from records: predictions, contrasts, tests, comparisons and findings."""
