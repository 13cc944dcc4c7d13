"""What a centile chart says of rows, and how it learns of new sites."""
