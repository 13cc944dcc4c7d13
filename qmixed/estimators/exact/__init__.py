"""The closed-form integral over one random effect."""
