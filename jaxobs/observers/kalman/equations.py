"""The Kalman filter's equations, for a step and a sensor that have been made affine.

predict:   x⁻ = f(x̂),                  P⁻ = F P Fᵀ + Q
correct:   x̂ = x⁻ + K (y − h(x⁻)),     P = (I − KH) P⁻ (I − KH)ᵀ + K R Kᵀ

Here K = P⁻Hᵀ (H P⁻Hᵀ + R)⁻¹. Both covariances come from Gram-Schmidt on factors of P, which takes
in the channels of a sample one after another.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...numerics.arrays import Array
from ...numerics.matrices import product
from .factored_covariance import FactoredCovariance, gram_schmidt, triangular


class Affine(NamedTuple):
    """A function near the mean: `value` + `matrix` (x − mean) + a noise of covariance `noise`."""

    value: Float[Array, " rows"]
    matrix: Float[Array, "rows n"]
    noise: Float[Array, "rows rows"]


class Belief(NamedTuple):
    """A Gaussian estimate. Any rows after the state's stand still; the smoother adds those."""

    # The mean. Any further columns say how far a diffuse start could still move it.
    means: Float[Array, "rows columns"]
    covariance: FactoredCovariance


class Gain(NamedTuple):
    """What the covariance says of a sample, before its value is known."""

    # How each channel's innovation corrects the channels after it, and then the belief's rows.
    matrix: Float[Array, "p+rows p"]
    # The innovations' variances.
    variances: Float[Array, " p"]


def predicted_means(means: Array, motion: Affine) -> Float[Array, "rows columns"]:
    n = len(motion.value)
    moved = jnp.hstack([motion.value[:, None], product(motion.matrix, means[:n, 1:])])
    return jnp.concatenate([moved, means[n:]])


def predicted_covariance(P: FactoredCovariance, motion: Affine) -> FactoredCovariance:
    n = len(motion.value)
    moved = P.marginal(n).transformed(motion.matrix).with_rows(P.factor[n:])
    return triangular(moved.plus(FactoredCovariance.of(motion.noise)))


def gain(
    prior: FactoredCovariance, sensor: Affine, present: Bool[Array, " p"]
) -> tuple[Gain, FactoredCovariance]:
    """The gain, and the covariance after the sample. Neither depends on the sample's value."""
    p, n = sensor.matrix.shape
    joint = prior.marginal(n).transformed(sensor.matrix).with_rows(prior.factor)
    joint = joint.plus(FactoredCovariance.of(sensor.noise))
    matrix, variances, _, posterior = gram_schmidt(joint, p, present)
    return Gain(matrix, variances), posterior


def corrected_means(
    means: Array, sensor: Affine, y: Float[Array, " p"], gain: Gain
) -> tuple[Float[Array, "rows columns"], Float[Array, "p columns"]]:
    """The means after the sample, and each channel's innovation given the channels before it."""
    p, n = sensor.matrix.shape
    errors = jnp.hstack([(sensor.value - y)[:, None], product(sensor.matrix, means[:n, 1:])])
    both = jnp.concatenate([errors, means])
    below = gain.matrix - np.eye(len(gain.matrix), p)
    for k in range(p):
        both = both - below[:, k : k + 1] * both[k : k + 1]
    return both[p:], -both[:p]
