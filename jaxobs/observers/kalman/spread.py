"""Covariances in square-root form, and the one operation that is needed on them.

A covariance is never formed, and nothing is subtracted from one. So it stays positive, and keeps
twice the digits. Nor is a root taken, so it may be singular and still have derivatives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...numerics.precision import epsilon

# What is left after this many roundings' worth has cancelled is taken for zero.
_ROUNDINGS = 8
# Longer eliminations stay loops, which compile sooner.
_MOST_UNROLLED = 8


class Spread(NamedTuple):
    """Errors that are `loading` times some noises, whose covariance is `sources`."""

    loading: Float[Array, "rows sources"]
    sources: Float[Array, "sources sources"]

    @staticmethod
    def of(covariance: Float[Array, "n n"]) -> "Spread":
        return Spread(np.eye(len(covariance)), covariance)

    def first(self, rows: int) -> "Spread":
        return Spread(self.loading[:rows], self.sources)

    def through(self, matrix: Float[Array, "new rows"]) -> "Spread":
        return Spread(product(matrix, self.loading), self.sources)

    def above(self, loading: Float[Array, "more sources"]) -> "Spread":
        """With more errors from the same noises."""
        return Spread(jnp.concatenate([self.loading, loading]), self.sources)

    def plus(self, other: "Spread") -> "Spread":
        """With independent errors added to the first rows."""
        added = jnp.pad(other.loading, ((0, len(self.loading) - len(other.loading)), (0, 0)))
        return Spread(jnp.hstack([self.loading, added]), block_diag(self.sources, other.sources))

    @property
    def covariance(self) -> Float[Array, "rows rows"]:
        return product(product(self.loading, self.sources), self.loading.T)

    @property
    def variances(self) -> Float[Array, " rows"]:
        return (product(self.loading, self.sources) * self.loading).sum(axis=1)


class Regression(NamedTuple):
    """Errors as `gains` times the uncorrelated parts of their first rows, plus a `rest`."""

    # Its top is lower triangular, with ones on the diagonal.
    gains: Float[Array, "rows first"]
    # Of those parts; zero where a row holds nothing new.
    variances: Float[Array, " first"]
    parts: Spread
    rest: Spread


def regressed(spread: Spread, first: int, used: Bool[Array, " first"] | None = None) -> Regression:
    """Weighted Gram-Schmidt on the `first` rows. Those that are not `used` explain nothing."""
    sources, index = spread.sources, np.arange(len(spread.loading))
    rounding = _ROUNDINGS * epsilon()
    negligible = rounding * jnp.abs(spread.loading)

    def eliminate(state: tuple[Array, Array], item: tuple[Any, Any]) -> tuple[tuple, tuple]:
        (loading, waiting), (k, is_used) = state, item
        row = loading[k]
        covariances = product(loading, product(sources, row))
        is_new = covariances[k] > rounding * (row**2 * jnp.diagonal(sources)).sum()
        # A row with nothing new waits, as under pivoting: its gains are zero, but not their slopes.
        waiting = waiting & ~(is_new & (index == k))
        gain = covariances / jnp.where(is_new, covariances[k], 1.0)
        gain = jnp.where(is_new & is_used & waiting, gain, 0.0)
        loading = loading - gain[:, None] * row[None]
        loading = _zero_where(jnp.abs(loading) < negligible, loading)
        return (loading, waiting), (gain, _zero_where(~is_new, covariances[k]))

    start = spread.loading, np.ones(len(index), bool)
    items = index[:first], np.ones(first, bool) if used is None else used
    (loading, _), (gains, variances) = jax.lax.scan(
        eliminate, start, items, unroll=first <= _MOST_UNROLLED
    )
    parts, rest = Spread(loading[:first], sources), Spread(loading[first:], sources)
    return Regression(gains.T + np.eye(len(index), first), variances, parts, rest)


def triangular(spread: Spread) -> Spread:
    """The same covariance from as few noises as it has rows, all independent: L D Lᵀ."""
    gains, variances, parts, _ = regressed(spread, len(spread.loading))
    # Between two parts that are both zero, L has no place for a change in their covariance.
    both_zero = (variances[:, None] == 0) & (variances[None] == 0) & ~np.eye(len(gains), dtype=bool)
    between = _derivative_only(jnp.where(both_zero, parts.covariance, 0.0))
    return Spread(gains, jnp.diag(variances) + between)


def root(variances: Array) -> Array:
    """Standard deviations, with a derivative of zero where they are zero."""
    is_zero = variances <= 0
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, variances)))


def _zero_where(is_rounding: Array, values: Array) -> Array:
    """The derivative is kept, since a value may be passing through zero."""
    return values - jax.lax.stop_gradient(jnp.where(is_rounding, values, 0.0))


@jax.custom_jvp
def _derivative_only(zeros: Array) -> Array:
    """Spares computing `zeros` unless their derivative is wanted."""
    # XLA drops this dependence, but `vmap` must see the same one as in the derivative.
    return jnp.where(False, zeros, 0.0)


_derivative_only.defjvps(lambda tangent, *_: tangent)
