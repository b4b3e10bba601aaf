"""The types of arrays, and a smooth ramp over one."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np


class Tabular(Protocol):
    """Whatever NumPy can convert, such as a pandas or Polars series or frame."""

    def __array__(self) -> np.ndarray: ...


# NumPy where the values are known, and JAX where they are traced or were computed by it.
Array: TypeAlias = jax.Array | np.ndarray
# What a user may pass for an array.
ArrayLike: TypeAlias = float | Sequence[Any] | Array | Tabular
# What a user may pass for poles.
ComplexLike: TypeAlias = complex | ArrayLike
# The result of a test, which NumPy gives as a scalar and a constant as a plain bool.
Flag: TypeAlias = Array | np.bool | bool


def smoothstep(share: Array) -> Array:
    """A cubic that rises from 0 to 1 with `share`, and has no slope at either end."""
    return share**2 * (3 - 2 * share)
