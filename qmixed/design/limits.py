"""Limits on a model's size. Each is checked before the memory is allocated."""

MAX_FORMULA_LENGTH = 20_000
MAX_NESTING = 40
MAX_TERMS = 2_000
MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
MAX_RANDOM_EFFECTS = 30
# For crossed factors, all but the largest. Their links are held as bits, 0.3 GB at this size.
MAX_CROSSED_EFFECTS = 50_000
