"""The columns that variables make, and the frozen Design that holds them."""
