"""One variable of a formula, such as ``log(dose + 1)``, and the functions that it may call."""
