"""Covariances as users give them: one number, a diagonal or a matrix."""

import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from .arrays import Array, ArrayLike
from .checks import finite, matrix, vector
from .precision import epsilon
from .tracing import known, namespace


def as_matrix(value: Array, size: int) -> Float[Array, "size size"]:
    """The symmetric matrix that a covariance in any of the three forms stands for."""
    if value.ndim == 2:
        return (value + value.T) / 2
    return namespace(value).diag(value * np.ones(size))


def covariance(value: ArrayLike, name: str, size: int, *, definite: bool = False) -> Array:
    """`value` as an array of the form that it was given in, checked unless it is traced."""
    if value is None:
        raise InputError(f"{name} is needed. Give a guess at the variance, for tune to fit.")
    array = finite(value, name)
    if array.ndim == 1:
        array = vector(array, name, size)
    elif array.ndim > 1:
        array = matrix(array, name, size, size)
    values = known(array)
    if values is not None and not is_covariance(values, definite):
        kind = "positive definite" if definite else "positive semidefinite"
        raise InputError(f"{name} is a covariance, so it must be symmetric and {kind}.")
    return array


def is_covariance(value: Array, definite: bool = False) -> Bool[Array, ""]:
    xp = namespace(value)
    if value.ndim < 2:
        return xp.all(value > 0 if definite else value >= 0)
    # The test is made on the correlations, which are free of the units.
    std = xp.sqrt(xp.abs(xp.diagonal(value)))
    std = xp.where(std > 0, std, 1.0)
    correlations = value / xp.outer(std, std)
    least = xp.linalg.eigvalsh(correlations + correlations.T)[0]
    bound = 1e-14 if definite else -max(1e-9, 30 * epsilon())
    return (xp.abs(correlations - correlations.T).max() <= 1e-4) & (least >= bound)
