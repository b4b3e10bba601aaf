"""Factored covariances, updated by modified weighted Gram-Schmidt, as in a UD Kalman filter.

The triangular factor here is the lower one: P = L D Lᵀ. A covariance is never formed, and nothing
is subtracted from one. So it stays positive, and keeps twice the digits. No square root is taken
either, so it may be singular and still have derivatives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from ...numerics.arrays import Array, epsilon
from ...numerics.matrices import product

# What is left after this many roundings' worth has cancelled is taken for zero.
_ROUNDINGS = 8
# Longer eliminations stay loops, which compile sooner.
_MOST_UNROLLED = 8


class FactoredCovariance(NamedTuple):
    """P = factor · weights · factorᵀ, for errors that are `factor` times some noises."""

    factor: Float[Array, "rows noises"]
    weights: Float[Array, "noises noises"]

    @staticmethod
    def of(matrix: Float[Array, "n n"]) -> "FactoredCovariance":
        return FactoredCovariance(np.eye(len(matrix)), matrix)

    def marginal(self, rows: int) -> "FactoredCovariance":
        """The covariance of the first `rows` errors."""
        return self._replace(factor=self.factor[:rows])

    def transformed(self, M: Float[Array, "new rows"]) -> "FactoredCovariance":
        """M P Mᵀ."""
        return self._replace(factor=product(M, self.factor))

    def with_rows(self, factor: Float[Array, "more noises"]) -> "FactoredCovariance":
        """The joint covariance of these errors, and of more that come from the same noises."""
        return self._replace(factor=jnp.concatenate([self.factor, factor]))

    def plus(self, other: "FactoredCovariance") -> "FactoredCovariance":
        """The covariance once the independent errors of `other` are added to the first rows."""
        added = jnp.pad(other.factor, ((0, len(self.factor) - len(other.factor)), (0, 0)))
        factor = jnp.hstack([self.factor, added])
        return FactoredCovariance(factor, block_diag(self.weights, other.weights))

    @property
    def matrix(self) -> Float[Array, "rows rows"]:
        return product(product(self.factor, self.weights), self.factor.T)

    @property
    def variances(self) -> Float[Array, " rows"]:
        return (product(self.factor, self.weights) * self.factor).sum(axis=1)


class Orthogonalised(NamedTuple):
    """Errors as `gains` times the uncorrelated `parts` of their first rows, plus a `rest`."""

    # The top of this matrix is lower triangular, with ones on the diagonal.
    gains: Float[Array, "rows first"]
    # The parts' variances; zero where a row holds nothing new.
    variances: Float[Array, " first"]
    parts: FactoredCovariance
    rest: FactoredCovariance


def gram_schmidt(
    P: FactoredCovariance, first: int, used: Bool[Array, " first"] | None = None
) -> Orthogonalised:
    """Orthogonalise against each of the `first` rows in turn, but only those that are `used`."""
    weights = P.weights
    index = np.arange(len(P.factor))
    rounding = _ROUNDINGS * epsilon()
    negligible = rounding * jnp.abs(P.factor)

    def eliminate(state: tuple[Array, Array], item: tuple[Any, Any]) -> tuple[tuple, tuple]:
        factor, waiting = state
        k, is_used = item
        row = factor[k]
        covariances = product(factor, product(weights, row))
        is_new = covariances[k] > rounding * (row**2 * jnp.diagonal(weights)).sum()
        # A row with nothing new waits, as under pivoting: its gains are zero, but not their slopes.
        waiting = waiting & ~(is_new & (index == k))
        gain = covariances / jnp.where(is_new, covariances[k], 1.0)
        gain = jnp.where(is_new & is_used & waiting, gain, 0.0)
        factor = factor - gain[:, None] * row[None]
        factor = _zero_where(jnp.abs(factor) < negligible, factor)
        return (factor, waiting), (gain, _zero_where(~is_new, covariances[k]))

    start = P.factor, np.ones(len(index), bool)
    items = index[:first], np.ones(first, bool) if used is None else used
    (factor, _), (gains, variances) = jax.lax.scan(
        eliminate, start, items, unroll=first <= _MOST_UNROLLED
    )
    parts, rest = P._replace(factor=factor[:first]), P._replace(factor=factor[first:])
    return Orthogonalised(gains.T + np.eye(len(index), first), variances, parts, rest)


def triangular(P: FactoredCovariance) -> FactoredCovariance:
    """The same covariance as L D Lᵀ: from as few noises as it has rows, all independent."""
    gains, variances, parts, _ = gram_schmidt(P, len(P.factor))
    # Between two parts that are both zero, L has no place for a change in their covariance.
    both_zero = (variances[:, None] == 0) & (variances[None] == 0) & ~np.eye(len(gains), dtype=bool)
    between = _derivative_only(jnp.where(both_zero, parts.matrix, 0.0))
    return FactoredCovariance(gains, jnp.diag(variances) + between)


def deviations(variances: Array) -> Array:
    """Standard deviations, with a derivative of zero where they are zero."""
    is_zero = variances <= 0
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, variances)))


def _zero_where(is_rounding: Array, values: Array) -> Array:
    """`values` with rounding set to zero. Their derivative stays, as one may be crossing zero."""
    return values - jax.lax.stop_gradient(jnp.where(is_rounding, values, 0.0))


@jax.custom_jvp
def _derivative_only(zeros: Array) -> Array:
    """`zeros`, which are computed only if their derivative is wanted."""
    # XLA drops this dependence, but `vmap` must see the same one as in the derivative.
    return jnp.where(False, zeros, 0.0)


_derivative_only.defjvps(lambda tangent, *_: tangent)
