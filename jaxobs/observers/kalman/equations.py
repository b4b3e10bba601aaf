"""The Kalman filter's equations, for a step and a sensor that have been made affine.

predict:   x⁻ = f(x̂),                  P⁻ = F P Fᵀ + Q
correct:   x̂ = x⁻ + K (y − h(x⁻)),     P = (I − KH) P⁻ (I − KH)ᵀ + K R Kᵀ

Here K = P⁻Hᵀ (H P⁻Hᵀ + R)⁻¹. Both covariances come from regressions, on a square root of P.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...numerics.arrays import Array
from ...numerics.matrices import product
from .spread import Spread, regressed, triangular


class Affine(NamedTuple):
    """A function near the mean: `value` + `matrix` (x − mean) + a noise of covariance `noise`."""

    value: Float[Array, " rows"]
    matrix: Float[Array, "rows n"]
    noise: Float[Array, "rows rows"]


class Belief(NamedTuple):
    """Rows after the state's are quantities that stand still, which a smoother keeps track of."""

    # The mean. Any further columns say how far a diffuse start could still move it.
    means: Float[Array, "rows columns"]
    spread: Spread


class Gain(NamedTuple):
    # How each channel's innovation corrects the channels after it, and then the belief's rows.
    matrix: Float[Array, "p+rows p"]
    # The innovations'.
    variances: Float[Array, " p"]


def predicted_means(means: Array, motion: Affine) -> Float[Array, "rows columns"]:
    n = len(motion.value)
    moved = jnp.hstack([motion.value[:, None], product(motion.matrix, means[:n, 1:])])
    return jnp.concatenate([moved, means[n:]])


def predicted_spread(spread: Spread, motion: Affine) -> Spread:
    n = len(motion.value)
    moved = spread.first(n).through(motion.matrix).above(spread.loading[n:])
    return triangular(moved.plus(Spread.of(motion.noise)))


def gain(prior: Spread, sensor: Affine, present: Bool[Array, " p"]) -> tuple[Gain, Spread]:
    """Also returns the spread after the sample. Neither depends on the sample's value."""
    p, n = sensor.matrix.shape
    joint = prior.first(n).through(sensor.matrix).above(prior.loading)
    matrix, variances, _, posterior = regressed(joint.plus(Spread.of(sensor.noise)), p, present)
    return Gain(matrix, variances), posterior


def corrected_means(
    means: Array, sensor: Affine, y: Float[Array, " p"], gain: Gain
) -> tuple[Float[Array, "rows columns"], Float[Array, "p columns"]]:
    """Also returns the innovations, each given the channels before it."""
    p, n = sensor.matrix.shape
    errors = jnp.hstack([(sensor.value - y)[:, None], product(sensor.matrix, means[:n, 1:])])
    both, below = jnp.concatenate([errors, means]), gain.matrix - np.eye(len(gain.matrix), p)
    for k in range(p):
        both = both - below[:, k : k + 1] * both[k : k + 1]
    return both[p:], -both[:p]
