"""Solving for the unforced state from the buffered samples, regular or not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...interface.samples import Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant
from ..parts.delay_line import NEVER, DelayLine
from ..parts.forced import ForcedResponse
from ..parts.linear_flow import LinearFlow
from .equations import Stack, is_inverse, is_square, left_inverse, noise_gain
from .operators import Operators
from .past import PastOutputs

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
    # None on regular samples.
    past: PastOutputs | None


class Window(NamedTuple):
    """The samples that can have a tap."""

    lags: Int[Array, " taps"]
    ages: Float[Array, " taps"]
    # With the response to the input taken out.
    residuals: Float[Array, "p taps"]
    usable: Bool[Array, "p taps"]

    @staticmethod
    def read(
        operators: Operators,
        sampling: Sampling,
        line: DelayLine,
        forced: ForcedResponse,
        horizon: Array,
    ) -> "Window":
        lags = _lags_to_read(operators, sampling, line)
        ages = jnp.where(lags < 0, NEVER, line.ages(lags))
        *residuals, present = jnp.moveaxis(line.at(lags), 0, -1)
        held = (ages < jnp.minimum(horizon, sampling.slots)) & (ages <= forced.age + 1e-3)
        return Window(jnp.asarray(lags), ages, forced.oldest(residuals), held[None] & (present > 0))


def window_taps(
    plant: LinearPlant, operators: Operators, lags: Array, ages: Array, dt: Array
) -> Float[Array, "rows taps"]:
    divided = is_square(plant, operators)
    return jnp.concatenate([op.taps(lags[None], ages[None], dt, divided) for op in operators])


def solve_regular(design: Design, line: DelayLine, forced: ForcedResponse) -> Float[Array, " n"]:
    filtered = []
    for lags, taps in zip(design.stack.lags, design.stack.taps, strict=True):
        window = forced.oldest(list(jnp.moveaxis(line.at(lags), 2, 0))[: len(forced.copies)])
        filtered.append((taps[:, :, None] * window).sum(axis=1).ravel())
    return product(design.inverse, jnp.concatenate(filtered))


def solve_irregular(
    plant: LinearPlant, operators: Operators, design: Design, window: Window
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Rebuild W from the samples that are there, at their true ages: still exact."""
    assert design.past is not None
    taps = window_taps(plant, operators, window.lags, window.ages, design.sampling.dt)
    taps = jnp.where(window.usable[None], taps[:, None], 0.0)
    # The row of a sample with no tap might overflow.
    past = design.past.at(jnp.where((taps != 0).any(axis=(0, 1)), window.ages, 0.0))
    W = (taps[:, :, None] * past[None]).sum(axis=-1).reshape(-1, plant.states)
    filtered = (taps * window.residuals[None]).sum(axis=-1).ravel()
    trial = jax.lax.stop_gradient(W)
    inverse = left_inverse(trial)
    noise = noise_gain(inverse, taps)
    usable = (noise < _NOISIER * design.noise).all() & is_inverse(inverse, trial, noise)
    return product(left_inverse(jnp.where(usable, W, design.stack.W)), filtered), usable


def _lags_to_read(operators: Operators, sampling: Sampling, line: DelayLine) -> Int[Array, " taps"]:
    """Each just once, with -1 for none. Stamps that may crowd together need the whole buffer."""
    every = np.arange(sampling.slots, dtype=np.int32)
    if sampling._stamps == "unknown":
        return every
    lags = jnp.concatenate([operator._steady_lags(line, sampling.dt) for operator in operators])
    if len(lags) >= sampling.slots:
        return every
    is_repeat = ((lags[:, None] == lags[None]) & np.tri(len(lags), k=-1, dtype=bool)).any(axis=1)
    return jnp.where(is_repeat | (lags < 0) | (lags >= sampling.slots), -1, lags)
