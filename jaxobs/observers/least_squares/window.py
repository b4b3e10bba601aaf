"""Solving for the unforced state from the buffered samples, regular or not."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...interface.delay_line import NEVER, DelayLine
from ...interface.samples import Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant
from ..parts.linear_dynamics import ForcedResponse, LinearFlow
from .equations import SampledStack, is_inverse, is_square, left_inverse, looked_back, noise_gain
from .operators import Operators

# A window with holes is used unless it passes this many times the usual noise.
_NOISIER = 10.0
# An age is whole samples, parts of one, and a rest that is so short that a few terms are exact.
_PARTS, _TERMS = 128, 5


class PastOutputs(NamedTuple):
    """C e^{−A·age} from tables, with ages in nominal samples."""

    by_sample: Float[Array, "slots p n"]
    by_part: Float[Array, "parts n n"]
    # (−A)ᵏ/k!
    powers: Float[Array, "terms n n"]

    @staticmethod
    def of(plant: LinearPlant, sampling: Sampling) -> "PastOutputs":
        A = plant.A * sampling.dt
        lags = np.arange(sampling.slots + 1)
        by_part = looked_back(np.eye(len(A)), A / _PARTS, np.arange(_PARTS), _PARTS)
        powers: list[Array] = [jnp.eye(len(A))]
        for k in range(1, _TERMS):
            powers.append(product(powers[-1], -A / k))
        return PastOutputs(looked_back(plant.C, A, lags, len(lags)), by_part, jnp.stack(powers))

    def at(self, ages: Float[Array, " taps"]) -> Float[Array, "p n taps"]:
        """C e^{−A·age}. The ages come last, so that the processor works on several at once."""
        whole = jnp.floor(ages + 0.5 / _PARTS)
        part = jnp.clip(jnp.floor((ages - whole) * _PARTS + 0.5), 0, _PARTS - 1)
        rows, step = (
            jnp.moveaxis(jnp.take(table, index.astype(jnp.int32), axis=0, mode="clip"), 0, -1)
            for table, index in ((self.by_sample, whole), (self.by_part, part))
        )
        # Horner's rule, for the exponential over the rest of the age.
        rest = (ages - whole - part / _PARTS)[None, None]
        last = self.powers[-1][..., None]
        for k in reversed(range(_TERMS - 1)):
            last = self.powers[k][..., None] + rest * last
        return _each_product(_each_product(rows, step), last)


def _each_product(
    rows: Float[Array, "p n taps"], matrices: Float[Array, "n n taps"]
) -> Float[Array, "p n taps"]:
    terms = (rows[:, k, None] * each[None] for k, each in enumerate(matrices))
    return functools.reduce(jnp.add, terms)


class Design(NamedTuple):
    sampling: Sampling
    flow: LinearFlow
    stack: SampledStack
    inverse: Float[Array, "n stacked"]
    # The age in samples of the oldest tap, or NaN if the buffer cannot hold it.
    span: Float[Array, ""]
    # Each state's noise gain on regular samples.
    noise: Float[Array, " n"]
    # None on regular samples.
    past: PastOutputs | None


class Window(NamedTuple):
    """The samples that can have a tap."""

    lags: Int[Array, " taps"]
    ages: Float[Array, " taps"]
    # y, with the response to the input taken out.
    residuals: Float[Array, "p taps"]
    usable: Bool[Array, "p taps"]


def read_window(
    operators: Operators, sampling: Sampling, line: DelayLine, forced: ForcedResponse, limit: Array
) -> Window:
    """The window now. It uses no sample older than `limit`, or than z's last reset."""
    lags = _lags_to_read(operators, sampling, line)
    ages = jnp.where(lags < 0, NEVER, line.ages(lags))
    *residuals, present = jnp.moveaxis(line.at(lags), 0, -1)
    held = (ages < jnp.minimum(limit, sampling.slots)) & (ages <= forced.age + 1e-3)
    return Window(jnp.asarray(lags), ages, forced.oldest(residuals), held[None] & (present > 0))


def window_taps(
    plant: LinearPlant, operators: Operators, lags: Array, ages: Array, dt: Array
) -> Float[Array, "rows taps"]:
    divided = is_square(plant, operators)
    return jnp.concatenate([op.taps(lags[None], ages[None], dt, divided) for op in operators])


def solve_regular(design: Design, line: DelayLine, forced: ForcedResponse) -> Float[Array, " n"]:
    """The unforced state, from the design's fixed taps and W⁺."""
    filtered = []
    for lags, taps in zip(design.stack.lags, design.stack.taps, strict=True):
        window = forced.oldest(list(jnp.moveaxis(line.at(lags), 2, 0))[: len(forced.copies)])
        filtered.append((taps[:, :, None] * window).sum(axis=1).ravel())
    return product(design.inverse, jnp.concatenate(filtered))


def solve_irregular(
    plant: LinearPlant, operators: Operators, design: Design, window: Window
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The unforced state, and whether it is usable. W is rebuilt from the samples' true ages."""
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
    """The lags that can have a tap, each just once, with -1 for none."""
    every = np.arange(sampling.slots, dtype=np.int32)
    # Stamps that may crowd together need the whole buffer.
    if sampling._stamps == "unknown":
        return every
    lags = jnp.concatenate([operator._steady_lags(line, sampling.dt) for operator in operators])
    if len(lags) >= sampling.slots:
        return every
    is_repeat = ((lags[:, None] == lags[None]) & np.tri(len(lags), k=-1, dtype=bool)).any(axis=1)
    return jnp.where(is_repeat | (lags < 0) | (lags >= sampling.slots), -1, lags)
