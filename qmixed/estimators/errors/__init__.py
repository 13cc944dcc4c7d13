"""The model of the errors: their law, their spread, their order in time, and the rows' bounds."""
