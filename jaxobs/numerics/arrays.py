"""The types of arrays."""

from typing import Any

# A NumPy array where the values are known, a JAX array where they are traced.
Array = Any
# Anything a user may pass for an array: a number, nested lists, NumPy or JAX.
ArrayLike = Any
