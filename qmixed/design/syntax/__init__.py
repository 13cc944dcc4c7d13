"""The text of formulas: their grammar, their terms and their revision."""
