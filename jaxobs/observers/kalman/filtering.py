"""The filter's predict and correct steps on its carry, which the smoother's forward pass shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...data.estimates import Estimate, Innovations
from ...interface.samples import Sample
from ...numerics.arrays import Array
from . import equations
from .diffuse import is_still_diffuse
from .equations import Affine, Belief, Gain
from .factored_covariance import FactoredCovariance, deviations
from .models import LinearModel, NonlinearModel
from .steady_state import is_unchanged, unless_settled


class Design(NamedTuple):
    model: LinearModel | NonlinearModel
    # For a diffuse start, each state's natural variance.
    units: Float[Array, " n"] | None


class Carry(NamedTuple):
    prior: Belief
    posterior: Belief
    # The posterior's variances, kept so that a settled filter need not compute them.
    variances: Float[Array, " rows"]
    gain: Gain
    innovations: Innovations
    # Whether the last sample had every channel, and whether such a one changes no covariance.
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
    n = len(design.model.Q)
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
    n = len(design.model.Q)
    return design.model.sensor(means[:n, 0], P.marginal(n), sample)


def corrected(design: Design, carry: Carry, sample: Sample) -> Carry:
    """The measurement update: the carry with its posterior after `sample`."""
    sensor = prediction(design, carry, sample)
    present = sample.present
    is_settled = carry.is_settled & present.all()

    def weighed() -> tuple[Gain, FactoredCovariance, Array]:
        gain, P = equations.gain(carry.prior.covariance, sensor, present)
        return gain, P, P.variances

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
    posterior = Belief(means, P)
    return Carry(carry.prior, posterior, variances, gain, reported, jnp.all(present), is_settled)


def _can_settle(design: Design, sample: Sample) -> bool:
    return sample.nominal and isinstance(design.model, LinearModel)


def estimate_of(
    design: Design, belief: Belief, variances: Array, states: int, full_covariance: bool
) -> Estimate:
    """The row that reports `belief`. A state that the samples have yet to fix has infinite std."""
    mean = belief.means[:, 0]
    unfixed = is_still_diffuse(
        belief.means, variances + (0.0 if design.units is None else design.units)
    )
    std = jnp.where(unfixed, jnp.inf, deviations(variances))
    extra = {}
    if full_covariance:
        extra["covariance"] = jnp.where(jnp.diag(unfixed), jnp.inf, belief.covariance.matrix)
    d, d_std = (mean[states:], std[states:]) if len(mean) > states else (None, None)
    return Estimate(
        mean[:states], d, x_std=std[:states], d_std=d_std, valid=~jnp.any(unfixed), extra=extra
    )
