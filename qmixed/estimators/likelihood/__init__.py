"""The smooth marginal likelihood of any model, and the search for its maximum."""
