"""The types of arrays."""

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
