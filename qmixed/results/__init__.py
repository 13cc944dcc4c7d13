"""Models, fits and collections of fits, with their summaries, plots and storage."""
