"""Solving for the unforced state from the buffered samples, regular or not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import expm_with, product
from ...plants.linear import LinearPlant
from ..parts.delay_line import DelayLine
from ..parts.forced import ForcedResponse
from ..parts.linear_flow import LinearFlow
from .equations import Stack, is_inverse, is_square, left_inverse, noise_gain
from .operators import Operators

# A window with holes is used unless it passes this many times the usual noise.
_NOISIER = 10.0


class Design(NamedTuple):
    sampling: Sampling
    flow: LinearFlow
    stack: Stack
    inverse: Float[Array, "n stacked"]
    # The age in samples of the oldest tap, or NaN if the buffer cannot hold it.
    span: Float[Array, ""]
    noise: Float[Array, " n"]
    step_back: Float[Array, "n n"]


def window_taps(
    plant: LinearPlant, operators: Operators, ages: Float[Array, " slots"], dt: Array
) -> Float[Array, "rows slots"]:
    lags, divided = jnp.arange(len(ages))[None], is_square(plant, operators)
    return jnp.concatenate([operator.taps(lags, ages[None], dt, divided) for operator in operators])


def solve_regular(design: Design, line: DelayLine, forced: ForcedResponse) -> Float[Array, " n"]:
    filtered = []
    for lags, taps in zip(design.stack.lags, design.stack.taps, strict=True):
        window = forced.oldest(list(jnp.moveaxis(line.at(lags), 2, 0)))
        filtered.append((taps[:, :, None] * window).sum(axis=1).ravel())
    return product(design.inverse, jnp.concatenate(filtered))


def moved_back(
    plant: LinearPlant, design: Design, past: Array, line: DelayLine, sample: Sample, horizon: Array
) -> Float[Array, "slots p n"]:
    """C e^{−A·age} for each lag, one interval later."""
    step = design.step_back
    if not sample.nominal:
        # Rows past the horizon are dropped, so a long gap need not overflow.
        reach = jnp.minimum(sample.dt, horizon * sample.sampling.dt)
        step = expm_with(-plant.A * reach, design.flow.scale)
    past = jnp.concatenate([plant.C[None], jnp.tensordot(past[:-1], step, 1, precision="highest")])
    return jnp.where((line.ages(jnp.arange(len(past))) < horizon)[:, None, None], past, 0.0)


def solve_irregular(
    plant: LinearPlant,
    operators: Operators,
    design: Design,
    line: DelayLine,
    forced: ForcedResponse,
    past: Float[Array, "slots p n"],
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Rebuild W from the samples that are there, at their true ages: still exact."""
    lags = jnp.arange(len(past))
    ages, (*residuals, present) = line.ages(lags), jnp.moveaxis(line.at(lags), 1, 0)
    held = past.any(axis=(1, 2)) & (ages <= forced.age + 1e-3)
    taps = window_taps(plant, operators, ages, design.sampling.dt)
    taps = jnp.where(held[None], taps, 0.0)[:, :, None] * present[None]
    W = (taps[..., None] * past[None]).sum(axis=1).reshape(-1, plant.states)
    filtered = (taps * forced.oldest(residuals)[None]).sum(axis=1).ravel()
    trial = jax.lax.stop_gradient(W)
    inverse = left_inverse(trial)
    noise = noise_gain(inverse, taps)
    usable = (noise < _NOISIER * design.noise).all() & is_inverse(inverse, trial, noise)
    return left_inverse(jnp.where(usable, W, design.stack.W)) @ filtered, usable
