"""What a reader should know before trusting a fit. `table.py` lists the findings.

Each check returns its words, or nothing when all is well.
"""
