"""What later questions ask of a Design: made-up rows, derivatives and constraints."""
