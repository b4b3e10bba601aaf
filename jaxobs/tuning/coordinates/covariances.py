"""Coordinates that keep a covariance valid, and keep its shape, its zeros and its rank.

Each variance has a logarithmic coordinate. The correlations are those of L Lᵀ, where the
Cholesky factor L has a coordinate wherever the matrix is not zero.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.parameters import Covariance
from ...numerics.arrays import Array
from .entries import shaped_bound

Entries = tuple[tuple[int, int], ...]
# A variable is dependent if the earlier ones explain all but this share of its variance.
_DEPENDENT = 1e-9


class CovarianceCoordinates(eqx.Module):
    """The variances that are neither zero nor infinite, then L's entries. Zero is the start."""

    given: Array
    box: Float[Array, "2 coordinates"]
    _factor: Float[Array, "n n"]
    variances: tuple[int, ...] = eqx.field(static=True)
    _free: Entries = eqx.field(static=True)
    # Entries of L that must cancel the others, for the matrix to be zero there.
    _cancelling: Entries = eqx.field(static=True)
    basins: bool = eqx.field(static=True, default=False)

    def __init__(self, value: np.ndarray, domain: Covariance, name: str) -> None:
        diagonal = _diagonal(value)
        is_tuned = (diagonal > 0) & np.isfinite(diagonal)
        self.given = value
        self.variances = tuple(np.flatnonzero(is_tuned).tolist())
        full = value if value.ndim == 2 else np.diag(diagonal)
        linked = (full != 0) & np.outer(is_tuned, is_tuned)
        self._factor = _correlation_factor(np.where(linked, full, np.eye(len(full)) * ~is_tuned))
        self._free, self._cancelling = _free_and_cancelling(linked, np.diagonal(self._factor) > 0)
        lower = _diagonal(shaped_bound(domain.lower, value.shape, name))
        upper = _diagonal(shaped_bound(domain.upper, value.shape, name))
        with np.errstate(divide="ignore"):
            box = np.log(np.maximum([lower, upper], 0)[:, is_tuned] / diagonal[is_tuned])
        self.box = np.hstack([box, np.outer([-np.inf, np.inf], np.ones(len(self._free)))])

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.variances) + len(self._free))

    def decode(self, z: Array) -> Array:
        count = len(self.variances)
        is_diffuse = jnp.isinf(self.given)
        given = jnp.where(is_diffuse, 0.0, self.given)
        logs = jnp.zeros(len(self._factor)).at[np.array(self.variances, int)].set(z[:count])
        if given.ndim < 2:
            value = given * jnp.exp(logs).reshape(given.shape)
        else:
            sizes = jnp.where(jnp.diagonal(given) > 0, jnp.diagonal(given), 1.0)
            rows = self._unit_rows(z[count:]) * (jnp.sqrt(sizes) * jnp.exp(logs / 2))[:, None]
            value = jnp.where(given == 0, 0.0, rows @ rows.T)
        return jnp.where(is_diffuse, jnp.inf, value)

    def clips(self, z: Array) -> bool:
        return False

    def _unit_rows(self, z: Array) -> Float[Array, "n n"]:
        """L with rows of unit length, so that L Lᵀ is a correlation matrix."""
        factor = jnp.asarray(self._factor)
        free = tuple(np.reshape(self._free, (-1, 2)).astype(int).T)
        # Like a logarithm, sinh reaches a correlation near one in a few steps.
        factor = factor.at[free].set(jnp.sinh(jnp.arcsinh(factor[free]) + z))
        for i, j in self._cancelling:
            factor = factor.at[i, j].set(-factor[i, :j] @ factor[j, :j])
        return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)


def _diagonal(value: np.ndarray) -> np.ndarray:
    return np.diagonal(value) if value.ndim == 2 else np.atleast_1d(value)


def _correlation_factor(covariance: np.ndarray) -> Float[np.ndarray, "n n"]:
    """The correlations' Cholesky factor, with each row scaled to a diagonal of one or zero."""
    # NumPy's Cholesky refuses a singular matrix.
    roots = np.sqrt(np.diagonal(covariance))
    rest = covariance / np.outer(roots, roots)
    factor = np.zeros_like(covariance)
    for k in range(len(rest)):
        if rest[k, k] > _DEPENDENT:
            factor[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
            rest = rest - np.outer(factor[:, k], factor[:, k])
    pivots = np.diagonal(factor)
    return factor / np.where(pivots > 0, pivots, 1.0)[:, None]


def _free_and_cancelling(linked: np.ndarray, has_pivot: np.ndarray) -> tuple[Entries, Entries]:
    """The entries of L where the matrix is not zero, and the fill-in where it is."""
    filled = np.zeros_like(linked)
    free, cancelling = [], []
    for j in np.flatnonzero(has_pivot).tolist():
        for i in range(j + 1, len(linked)):
            if linked[i, j]:
                free.append((i, j))
                filled[i, j] = True
            elif (filled[i] & filled[j]).any():
                cancelling.append((i, j))
                filled[i, j] = True
    return tuple(free), tuple(cancelling)
