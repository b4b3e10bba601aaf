"""The filter's two steps on its carry, and what is reported of a belief."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...data.estimates import Estimate
from ...data.innovations import Innovations
from ...interface.samples import Sample
from ...numerics.arrays import Array
from . import equations
from .diffuse import is_open
from .equations import Affine, Belief, Gain
from .models import LinearModel, Model
from .settling import is_unchanged, unless_settled
from .spread import Spread, root


class Design(NamedTuple):
    model: Model
    # For a diffuse start, each state's natural variance.
    units: Float[Array, " n"] | None


class Carry(NamedTuple):
    prior: Belief
    posterior: Belief
    # The posterior's, kept so that a settled filter need not compute them.
    variances: Float[Array, " rows"]
    gain: Gain
    innovations: Innovations
    # Whether the last sample had every channel, and whether such a one changes no covariance.
    was_complete: Bool[Array, ""]
    is_settled: Bool[Array, ""]

    @staticmethod
    def of(prior: Belief, outputs: int) -> "Carry":
        rows, zero, no = len(prior.means), jnp.zeros(outputs), jnp.asarray(False)
        spread = prior.spread.plus(Spread(jnp.zeros((0, outputs)), jnp.diag(zero)))
        gain = Gain(jnp.zeros((outputs + rows, outputs)), zero)
        posterior = Belief(prior.means, spread)
        return Carry(prior, posterior, jnp.zeros(rows), gain, Innovations(zero, zero), no, no)


def predicted(design: Design, carry: Carry, sample: Sample) -> Carry:
    (means, spread), n = carry.posterior, len(design.model.Q)
    motion = design.model.motion(means[:n, 0], spread.first(n), sample)
    can_settle = _can_settle(design, sample)

    def moved() -> tuple[Spread, Array]:
        prior = equations.predicted_spread(spread, motion)
        return prior, carry.was_complete & (can_settle and is_unchanged(prior, carry.prior.spread))

    known = carry.prior.spread, carry.is_settled
    prior, is_settled = unless_settled(can_settle and carry.is_settled, moved, known)
    prior = Belief(equations.predicted_means(means, motion), prior)
    return carry._replace(prior=prior, is_settled=is_settled)


def prediction(design: Design, carry: Carry, sample: Sample) -> Affine:
    (means, spread), n = carry.prior, len(design.model.Q)
    return design.model.sensor(means[:n, 0], spread.first(n), sample)


def corrected(design: Design, carry: Carry, sample: Sample) -> Carry:
    sensor, present = prediction(design, carry, sample), sample.present
    is_settled = carry.is_settled & present.all()

    def weighed() -> tuple[Gain, Spread, Array]:
        gain, spread = equations.gain(carry.prior.spread, sensor, present)
        return gain, spread, spread.variances

    known = carry.gain, carry.posterior.spread, carry.variances
    skips = _can_settle(design, sample) and is_settled
    gain, spread, variances = unless_settled(skips, weighed, known)
    y = jnp.where(present, sample.y, sensor.value)
    means, innovations = equations.corrected_means(carry.prior.means, sensor, y, gain)
    # A sample that was predicted with no uncertainty cannot be weighed, and ends the run.
    means = jnp.where((present & ~(gain.variances > 0)).any(), jnp.nan, means)
    counts = present & ~is_open(innovations, gain.variances)
    reported = Innovations(
        jnp.where(present, innovations[:, 0], 0.0), jnp.where(counts, root(gain.variances), jnp.inf)
    )
    posterior = Belief(means, spread)
    return Carry(carry.prior, posterior, variances, gain, reported, jnp.all(present), is_settled)


def _can_settle(design: Design, sample: Sample) -> bool:
    return sample.nominal and isinstance(design.model, LinearModel)


def estimate_of(
    design: Design, belief: Belief, variances: Array, states: int, full_covariance: bool
) -> Estimate:
    mean = belief.means[:, 0]
    unfixed = is_open(belief.means, variances + (0.0 if design.units is None else design.units))
    std, extra = jnp.where(unfixed, jnp.inf, root(variances)), {}
    if full_covariance:
        extra["covariance"] = jnp.where(jnp.diag(unfixed), jnp.inf, belief.spread.covariance)
    d, d_std = (mean[states:], std[states:]) if len(mean) > states else (None, None)
    return Estimate(
        mean[:states], d, x_std=std[:states], d_std=d_std, valid=~jnp.any(unfixed), extra=extra
    )
