"""Finding the least loss: starts, descent, and the standard errors of the result."""
