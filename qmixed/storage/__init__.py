"""Records to files, and files to records."""
