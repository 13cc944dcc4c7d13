"""Step 1 where more is hidden than normal effects: a process under bounds, or a skewed level."""
