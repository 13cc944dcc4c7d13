"""The user's frames and columns, in the two forms that the package uses."""
