"""The Kalman filter's equations, for a step and a sensor that have been made affine.

predict:   x⁻ = f(x̂),                  P⁻ = F P Fᵀ + Q
correct:   x̂ = x⁻ + K (y − h(x⁻)),     P = (I − KH) P⁻ (I − KH)ᵀ + K R Kᵀ

Here K = P⁻Hᵀ (H P⁻Hᵀ + R)⁻¹. Both covariances come from Gram-Schmidt on factors of P, which takes
in the channels of a sample one after another.

Diffuse initialisation is a start that assumes nothing about some states. Each such state gets a
variance so wide that its effect on the estimate is mere rounding, which a factored covariance can
carry. Its unit comes from the model, so the user's units do not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...numerics.arrays import Array, epsilon
from ...numerics.matrices import product
from .factored_covariance import FactoredCovariance, deviations, gram_schmidt, triangular

# A diffuse variance, in the state's units, as a power of one over the rounding unit. At 1 it biases
# an estimate as much as rounding does, and at 2 its own rounding is as large as the noise.
_WIDTH = 1.25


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


def moved(P: FactoredCovariance, motion: Affine) -> FactoredCovariance:
    n = len(motion.value)
    P = P.marginal(n).transformed(motion.matrix).with_rows(P.factor[n:])
    return P.plus(FactoredCovariance.of(motion.noise))


def predicted_covariance(P: FactoredCovariance, motion: Affine) -> FactoredCovariance:
    return triangular(moved(P, motion))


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


def within(limits: Float[Array, "2 n"] | None, belief: Belief) -> Belief:
    """The belief with its mean moved inside the limits, and with it whatever is correlated.

    Each limit that is passed counts as an exact measurement, for the mean alone. The covariance
    stays, so the estimate can leave the limit again.
    """
    if limits is None:
        return belief
    mean, P = belief.means[:, 0], belief.covariance.matrix
    for k, (lower, upper) in enumerate(limits.T):
        excess = mean[k] - jnp.clip(mean[k], lower, upper)
        is_held = (excess != 0) & (P[k, k] > 0)
        gain = jnp.where(is_held, P[:, k] / jnp.where(is_held, P[k, k], 1.0), 0.0)
        mean, P = mean - gain * excess, P - jnp.outer(gain, P[k])
    return belief._replace(means=jnp.hstack([clipped(limits, mean)[:, None], belief.means[:, 1:]]))


def clipped(limits: Float[Array, "2 n"], mean: Float[Array, " rows"]) -> Float[Array, " rows"]:
    n = limits.shape[1]
    return jnp.concatenate([jnp.clip(mean[:n], *limits), mean[n:]])


def resolvable_variances(F: Array, Q: Array, H: Array, R: Array) -> Float[Array, " n"]:
    """For each state, the variance to which n samples would fix it, were the others known."""
    seen = jax.lax.scan(lambda rows, _: (rows @ F, rows), H, length=len(F))[1]
    noise = jnp.diagonal(R) + jnp.einsum("kpi,ij,kpj->p", seen, Q, seen)
    information = (seen**2 / jnp.where(noise > 0, noise, 1.0)[None, :, None]).sum(axis=(0, 1))
    return 1 / jnp.where(information > 0, information, 1.0)


def first_belief(mean: Array, P0: Float[Array, "n n"], units: Array | None) -> Belief:
    """The belief before any sample. Given `units`, an infinite variance in `P0` is diffuse."""
    if units is None:
        return Belief(mean[:, None], triangular(FactoredCovariance.of(P0)))
    # The ceiling leaves room to grow in float32.
    wide = jnp.minimum(units * epsilon() ** -_WIDTH, float(jnp.finfo(units.dtype).max) ** 0.8)
    wide = jnp.diag(jnp.where(jnp.isinf(jnp.diagonal(P0)), wide, 0.0))
    P = triangular(FactoredCovariance.of(jnp.where(jnp.isinf(P0), wide, P0)))
    return Belief(jnp.hstack([mean[:, None], deviations(wide)]), P)


def is_still_diffuse(means: Float[Array, "rows columns"], variances: Array) -> Bool[Array, " rows"]:
    """The rows in which the diffuse start still has a share in the variance."""
    return (means[:, 1:] ** 2).sum(axis=1) > epsilon() ** 0.5 * variances
