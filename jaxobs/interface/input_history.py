"""The inputs of the recent past, and what a plant with a delay has felt of them.

A delay of a fraction of a sample moves the input's steps into the middle of an interval. An
observer is given the ramp with the same mean and first moment, which moves a double integrator
exactly as the steps do. Times here are in nominal samples, and an age counts back from now.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..numerics.arrays import Array, epsilon
from ..numerics.loops import in_any_run, replaced_if
from .delay_line import NEVER, DelayLine
from .samples import Sample, Sampling

# On uneven stamps a window is first sought in this many intervals, and then in all.
_USUAL_REACH = 4
# A window has a mean only if it has a length.
_SHORTEST = 1e-4


def in_samples(seconds: Array, dt: Array | float) -> Array:
    """`seconds` / `dt`, and a whole number if only rounding keeps it from being one."""
    samples = seconds / dt
    off = jnp.round(samples) - samples
    is_whole = jnp.abs(off) <= rounding_of(samples)
    return samples + jax.lax.stop_gradient(jnp.where(is_whole, off, 0.0))


def rounding_of(samples: Array) -> Array:
    """How far apart two times of this size may be, and still be the same."""
    return max(1e-9, 4 * epsilon()) * (1 + jnp.abs(jax.lax.stop_gradient(samples)))


def whole_part(samples: Array) -> Int[Array, "..."]:
    return jnp.floor(samples).astype(jnp.int32)


class Ramp(NamedTuple):
    """An input over one interval."""

    start: Float[Array, " m"]
    end: Float[Array, " m"]


class Taps(NamedTuple):
    """A delayed input, as weights on a few recorded intervals."""

    lags: Int[Array, " taps #m"]
    # To the ramp's start, to its end, and to the value at the window's last instant. Each has a
    # weight for a recorded interval's start and, if inputs are not held, one for its end.
    weights: Float[Array, "3 taps ends #m"]

    @staticmethod
    def over(lags: Array, near: Array, far: Array, length: Array, ends: int) -> "Taps":
        """For intervals whose edges are `near` and `far`, counted back from the window's end."""

        def within(age: Array) -> Array:
            # Unlike `clip`, at an edge this has the slope for a delay that grows.
            return jnp.where(age <= 0, 0.0, jnp.where(age > length, length, age))

        first, last = within(near), within(far)
        share, middle = (last - first) / length, (first + last) / 2
        tilt = 6 * share * (middle / length - 0.5)
        # An interval's input holds from its first instant, and so not at its last.
        slack = rounding_of(lags)
        holds_the_end = (near < -slack) & (far >= -slack)
        whole = jnp.stack([share + tilt, share - tilt, holds_the_end * 1.0])
        if ends == 1:
            return Taps(lags, whole[:, :, None])
        width = jnp.maximum(far - near, _SHORTEST)
        older, curve = (middle - near) / width, share**2 * (last - first) / (2 * width)
        of_start = whole * jnp.stack([older, older, -near / width])
        of_start += jnp.stack([curve, -curve, 0 * curve])
        return Taps(lags, jnp.stack([of_start, whole - of_start], axis=2))

    @staticmethod
    def on_even_stamps(age: Float[Array, " #m"], length: Array | float, ends: int) -> "Taps":
        """For the window from `age` back, of a `length` up to one."""
        lags = whole_part(age)[None] + np.arange(-1, 2, dtype=np.int32)[:, None]
        near = lags - age[None]
        return Taps.over(lags, near, near + 1, jnp.maximum(length, _SHORTEST), ends)

    @staticmethod
    def interpolating(first: Float[Array, " #m"], second: Array, ends: int) -> "Taps":
        """For a discrete plant: two delays in series, each interpolated between samples."""
        f, g = first - jnp.floor(first), second - jnp.floor(second)
        shares = jnp.stack([0 * f, (1 - f) * (1 - g), f + g - 2 * f * g, f * g])
        lags = (whole_part(first) + whole_part(second))[None] + np.arange(-1, 3)[:, None]
        weights = jnp.stack([shares, shares, jnp.roll(shares, -1, axis=0)])[:, :, None]
        weights = jnp.pad(weights, ((0, 0), (0, 0), (0, ends - 1), (0, 0)))
        return Taps(lags.astype(jnp.int32), weights)


class InputHistory(NamedTuple):
    """The input over each past interval. It is zero before the first sample."""

    line: DelayLine

    @staticmethod
    def empty(sampling: Sampling, slots: int, inputs: int, is_even: bool) -> "InputHistory":
        sized = dataclasses.replace(sampling, slots=slots, regular=is_even)
        return InputHistory(DelayLine.empty(sized, 1 + sampling.smooth_input, inputs))

    @property
    def ends(self) -> int:
        return self.line.values.shape[1]

    def after(self, sample: Sample, has_begun: Bool[Array, ""]) -> "InputHistory":
        """The history with the interval that led up to `sample`, unless that is the very first."""
        record = jnp.stack([sample.u, sample.u_end][: self.ends])
        return InputHistory(self.line.aged(sample).push(jnp.where(has_begun, record, 0.0)))

    def read(self, taps: Taps, u_now: Float[Array, " m"]) -> Float[Array, "3 m"]:
        """What `taps` give. The first may have lag −1: the interval to come, at `u_now`."""
        if len(taps.lags) > _USUAL_REACH:
            recorded = jnp.asarray(jax.vmap(self._at)(taps.lags)).at[0].set(u_now[None])
            return (taps.weights * recorded[None]).sum(axis=(1, 2))
        # Tap by tap, XLA fuses the reads into whatever uses them.
        first, *others = map(self._at, taps.lags)
        recorded = [jnp.where(taps.lags[:1] < 0, u_now[None], first), *others]
        places = itertools.product(range(len(recorded)), range(self.ends))
        terms = (taps.weights[:, k, end] * recorded[k][end][None] for k, end in places)
        return functools.reduce(jnp.add, terms)

    def response(self, lags: Int[Array, " taps #m"], weights: Array) -> Float[Array, " n"]:
        """The sum of the intervals at `lags`, under `weights` of shape (taps, ends, m, n)."""
        recorded = list(map(self._at, lags))
        places = itertools.product(*map(range, weights.shape[:3]))
        terms = (weights[k, end, channel] * recorded[k][end, channel] for k, end, channel in places)
        return functools.reduce(jnp.add, terms)

    def _at(self, lags: Int[Array, " #m"]) -> Float[Array, "ends m"]:
        if len(lags) == 1:
            return self.line.one_at(lags[0])
        return jnp.stack([self.line.one_at(lag)[:, k] for k, lag in enumerate(lags)], axis=1)

    def read_uneven(
        self, age: Float[Array, " #m"], length: Array, u_now: Float[Array, " m"]
    ) -> Float[Array, "3 m"]:
        """`read` for the window from `age` back, found by the intervals' stamps."""
        length = jnp.maximum(length, _SHORTEST)

        def within(lags: Array) -> Array:
            near, far = self.ages(lags) - age[None], self.ages(lags + 1) - age[None]
            return self.read(Taps.over(lags, near, far, length, self.ends), u_now)

        newest = self.line.lags_at(age) - 1
        usual = newest[None] + np.arange(_USUAL_REACH, dtype=np.int32)[:, None]
        is_wider = jnp.any(self.ages(usual[-1] + 1) < age + length)
        every = np.arange(-1, len(self.line.values), dtype=np.int32)[:, None]
        return replaced_if(in_any_run(is_wider), lambda _: within(every), within(usual))

    def ages(self, lags: Int[Array, "*taps"]) -> Float[Array, "*taps"]:
        """How long ago the intervals at `lags` ended. The oldest reaches back for ever."""
        beyond = jnp.where(lags < 0, -NEVER, NEVER + lags)
        is_kept = (lags >= 0) & (lags < len(self.line.values))
        return jnp.where(is_kept, self.line.ages(lags), beyond)
