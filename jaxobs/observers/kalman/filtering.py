"""The filter's predict and correct steps, which the smoother shares, and their steady state.

For a linear plant the covariance does not depend on the samples' values. On even, complete
samples it converges, and from then on a step is only a Luenberger observer's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...data.estimates import Estimate, Innovations
from ...interface.samples import CoastingLimit, Sample
from ...numerics.arrays import Array, Flag, T, epsilon, is_differentiated
from ...numerics.loops import in_any_run
from ...numerics.matrices import product, rescaled
from ..parts.linear_dynamics import SPARE_DECAY, decay_rates
from . import equations
from .equations import Affine, Belief, Gain, is_still_diffuse, resolvable_variances
from .factored_covariance import FactoredCovariance, deviations, triangular
from .late_outputs import Model, is_linear

# The relative change in one step that counts as none. In float32 that is no change at all.
_STILL = 1e-13
# The filter is followed for 2²⁴ samples.
_DOUBLINGS = 24
# A mode that lasts over a million samples counts as never forgotten.
_SLOWEST_DECAY = 1e-6
# The variance of a kick, over its square.
_DOUBT = 100.0


def is_unchanged(new: FactoredCovariance, old: FactoredCovariance) -> Bool[Array, ""]:
    """Whether two covariances, both as L D Lᵀ, are the same to within rounding."""
    variances = jnp.diagonal(new.weights)
    total = (new.factor**2 * variances[None]).sum(axis=1, keepdims=True)
    is_still = (jnp.abs(variances - jnp.diagonal(old.weights)) <= _STILL * variances).all()
    is_still &= ((new.factor - old.factor) ** 2 * variances[None] <= _STILL**2 * total).all()
    # The covariance's derivatives need not have settled with it.
    return is_still & ~is_differentiated(variances)


def unless_settled(is_settled: Flag, compute: Callable[[], T], known: T) -> T:
    """`compute()`, or else the `known` result. A plain False compiles no branch."""
    if is_settled is False:
        return compute()
    return jax.lax.cond(in_any_run(jnp.logical_not(is_settled)), compute, lambda: known)


class Design(NamedTuple):
    model: Model
    # For a diffuse start, each state's natural variance.
    units: Float[Array, " n"] | None
    # For a linear plant with a late sensor, the step from the filter's time to the present.
    ahead: Affine | None = None
    limits: Float[Array, "2 n"] | None = None


class Carry(NamedTuple):
    prior: Belief
    posterior: Belief
    # The variances to report, kept so that a settled filter need not compute them.
    variances: Float[Array, " rows"]
    gain: Gain
    innovations: Innovations
    # Whether the last sample had every channel at its usual accuracy, and whether such a one
    # changes no covariance.
    was_complete: Bool[Array, ""]
    is_settled: Bool[Array, ""]

    @staticmethod
    def of(prior: Belief, outputs: int) -> "Carry":
        """The carry before the first sample."""
        rows = len(prior.means)
        zero, no = jnp.zeros(outputs), jnp.asarray(False)
        # A correction adds a noise for each output, and the carry must keep its shape.
        P = prior.covariance.plus(FactoredCovariance(jnp.zeros((0, outputs)), jnp.diag(zero)))
        gain = Gain(jnp.zeros((outputs + rows, outputs)), zero)
        posterior = Belief(prior.means, P)
        return Carry(prior, posterior, jnp.zeros(rows), gain, Innovations(zero, zero), no, no)


def predicted(design: Design, carry: Carry, sample: Sample) -> Carry:
    """The time update: the carry with its prior for `sample`."""
    means, P = carry.posterior
    n = design.model.size
    motion = design.model.motion(means[:n, 0], P.marginal(n), sample)
    can_settle = _can_settle(design, sample)

    def moved() -> tuple[FactoredCovariance, Array]:
        prior = equations.predicted_covariance(P, motion)
        is_still = is_unchanged(prior, carry.prior.covariance) if can_settle else False
        return prior, carry.was_complete & is_still

    known = carry.prior.covariance, carry.is_settled
    prior, is_settled = unless_settled(carry.is_settled if can_settle else False, moved, known)
    prior = Belief(equations.predicted_means(means, motion), prior)
    return carry._replace(prior=prior, is_settled=is_settled)


def prediction(design: Design, carry: Carry, sample: Sample) -> Affine:
    """The sensor, made affine about the prior. Its `value` is the expected sample."""
    means, P = carry.prior
    n = design.model.size
    if design.limits is None:
        return design.model.sensor(means[:n, 0], P.marginal(n), sample)
    # Past its limits a model may be flat, or undefined.
    inside = equations.clipped(design.limits, means[:n, 0])
    sensor = design.model.sensor(inside, P.marginal(n), sample)
    return sensor._replace(value=sensor.value + product(sensor.matrix, means[:n, 0] - inside))


def corrected(design: Design, carry: Carry, sample: Sample) -> Carry:
    """The measurement update: the carry with its posterior after `sample`."""
    sensor = prediction(design, carry, sample)
    present = sample.present
    is_usual = jnp.all(present if sample._y_std is None else present & (sample._y_std == 1))
    is_settled = carry.is_settled & is_usual

    def weighed() -> tuple[Gain, FactoredCovariance, Array]:
        gain, P = equations.gain(carry.prior.covariance, sensor, present)
        reported = P if design.ahead is None else equations.moved(P, design.ahead)
        return gain, P, reported.variances

    known = carry.gain, carry.posterior.covariance, carry.variances
    skips = is_settled if _can_settle(design, sample) else False
    gain, P, variances = unless_settled(skips, weighed, known)
    y = jnp.where(present, sample.y, sensor.value)
    means, innovations = equations.corrected_means(carry.prior.means, sensor, y, gain)
    # A sample that was predicted with no uncertainty cannot be weighed, and ends the run.
    means = jnp.where((present & ~(gain.variances > 0)).any(), jnp.nan, means)
    counts = present & ~is_still_diffuse(innovations, gain.variances)
    values = jnp.where(present, innovations[:, 0], 0.0)
    reported = Innovations(values, jnp.where(counts, deviations(gain.variances), jnp.inf))
    posterior = equations.within(design.limits, Belief(means, P))
    return Carry(carry.prior, posterior, variances, gain, reported, is_usual, is_settled)


def kicked(carry: Carry, kicks: Float[Array, "n k"]) -> Carry:
    """The carry with a leap of the state in its prior, whose true size the samples will tell."""
    (means, P), is_quiet = carry.prior, ~(kicks != 0).any()
    doubt = FactoredCovariance(kicks, _DOUBT * np.eye(kicks.shape[1]))
    shift = jnp.pad(kicks.sum(axis=1), (0, len(means) - len(kicks)))
    means = means + shift[:, None] * np.eye(1, means.shape[1])
    prior = Belief(means, unless_settled(is_quiet, lambda: triangular(P.plus(doubt)), P))
    return carry._replace(prior=prior, is_settled=carry.is_settled & is_quiet)


def _can_settle(design: Design, sample: Sample) -> bool:
    return sample.nominal and is_linear(design.model)


def estimate_of(
    design: Design, belief: Belief, variances: Array, states: int, full_covariance: bool
) -> Estimate:
    """The row that reports `belief`. A state that the samples have yet to fix has infinite std."""
    n = len(design.model.Q)
    belief, variances = Belief(belief.means[:n], belief.covariance.marginal(n)), variances[:n]
    mean = belief.means[:, 0]
    units = 0.0 if design.units is None else design.units
    unfixed = is_still_diffuse(belief.means, variances + units)
    std = jnp.where(unfixed, jnp.inf, deviations(variances))
    extra = {}
    if full_covariance:
        extra["covariance"] = jnp.where(jnp.diag(unfixed), jnp.inf, belief.covariance.matrix)
    d, d_std = (mean[states:], std[states:]) if len(mean) > states else (None, None)
    x, x_std = mean[:states], std[:states]
    return Estimate(x, d, x_std=x_std, d_std=d_std, valid=~jnp.any(unfixed), extra=extra)


def coasting_limit(F: Array, Q: Array, H: Array, R: Array, dt: Array) -> CoastingLimit:
    """How long the filter may coast, from the slowest mode that its steady state forgets."""
    p = len(H)
    scale = jnp.sqrt(resolvable_variances(F, Q, H, R))
    F, Q, H = rescaled(F, scale), Q / jnp.outer(scale, scale), H * scale[None]
    # Doubling needs some noise in every sensor, and correlations hardly move a time constant.
    noise = jnp.diagonal(R) + epsilon() ** 0.5 * (H**2).sum(axis=1)
    # The first row uses every sensor, and each further one leaves a sensor out.
    is_used = np.vstack([np.ones(p), 1 - np.eye(p)]) if p > 1 else np.ones((1, 1))
    errors = jax.vmap(lambda w: _settled_error(F, Q, H.T @ (w[:, None] * H)))(is_used / noise[None])
    rates = decay_rates(errors, dt=1.0)
    is_forgotten = (rates > _SLOWEST_DECAY) & jnp.isfinite(errors).all(axis=(1, 2))[:, None]
    slowest = jnp.where(is_forgotten, rates, jnp.inf).min(axis=1)
    modes = is_forgotten.sum(axis=1)
    spare = (modes[1:] >= modes[0]) & (slowest[1:] > SPARE_DECAY * slowest[0]) if p > 1 else None
    return CoastingLimit.of(jnp.where(modes[0] > 0, slowest[0] / dt, 0.0), spare)


def _settled_error(F: Array, Q: Array, information: Array) -> Float[Array, "n n"]:
    """F (I − KH), by doubling the Riccati recursion. Unlike `kalman_gain`, it takes any Q."""
    identity = jnp.eye(len(F))

    def double(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, G, P = state
        inverse = jnp.linalg.inv(identity + P @ G)
        return A @ inverse @ A, G + A.T @ G @ inverse @ A, P + A @ inverse @ P @ A.T

    P = jax.lax.fori_loop(0, _DOUBLINGS, double, (F, information, Q))[2]
    return F @ jnp.linalg.inv(identity + P @ information)
