"""The coordinates that descent moves in, which keep every parameter valid."""
