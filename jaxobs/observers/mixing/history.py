"""Remembering the residual r, and reading it a period later, between samples.

With `zero_mean` the history also holds r's running integral, whose change over a period gives its
mean. The axis `kinds` runs over r and that integral.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...interface.delay_line import HALF_WIDTH, NEIGHBOURS, DelayLine, cubic, gaussian
from ...interface.samples import GAP, Sample, Sampling
from ...numerics.arrays import OFF_ROUND, Array, smoothstep
from ...numerics.matrices import product
from ..parts.linear_dynamics import ForcedResponse

# The terms of the Taylor series that makes up for what a kernel misses.
_TERMS = 8
# A line across under about a twentieth of the period barely moves the mean. Not exactly that,
# since a round hole would sit on it.
_HOLES_TO_A_PERIOD = 19.7
# The cubic reads this many samples past the period.
_CUBIC_REACH = 2


class Tap(NamedTuple):
    """Two kernels over the same lags: one that interpolates, and one that smooths.

    The first cancels the disturbance. The second predicts it, with the same noise at any
    period. `errors` is what each kernel misses, per unit of the plant's unforced state.
    """

    lags: Int[Array, " taps"]
    weights: Float[Array, "2 taps"]
    errors: Float[Array, "2 kinds n"]
    usable: Bool[Array, ""]
    # How far to believe the prediction. It fades into a hole, to keep the period's loss smooth.
    trust: Float[Array, ""]


def taylor_rows(
    delayed: Float[Array, "p n"], A: Float[Array, "n n"], dt: Array, zero_mean: bool
) -> Float[Array, "p terms kinds n"]:
    """How r, and minus its integral, change per power of an offset in samples from the period."""
    rows = [delayed]
    for _ in range(_TERMS):
        rows.append(-rows[-1] @ A * dt)
    of_r, of_integral = jnp.stack(rows[1:], axis=1), -dt * jnp.stack(rows[:-1], axis=1)
    kinds = [of_r, of_integral] if zero_mean else [of_r]
    factorials = np.array([float(math.factorial(k + 1)) for k in range(_TERMS)])
    return jnp.stack(kinds, axis=2) / factorials[None, :, None, None]


def regular_tap(delay: Float[Array, ""], rows: Array) -> Tap:
    """The tap on regular samples, for a line that does not hold the present sample yet."""
    lags = jnp.floor(delay).astype(jnp.int32) - 1 + NEIGHBOURS
    return _tap(lags, lags + 1 - delay, jnp.ones(len(lags), bool), rows)


def irregular_tap(line: DelayLine, delay: Array, age: Array, rows: Array) -> tuple[DelayLine, Tap]:
    """The tap on a line with stamps, using no sample older than `age`."""
    line, overrun = line.seek(delay)
    lags = line.cursor + NEIGHBOURS
    ages = line.ages(lags)
    exists = (lags >= 0) & (ages <= age + 1e-3)
    # A sample that is not there counts as so far away that it has no weight.
    tap = _tap(lags, jnp.where(exists, ages - delay, 1e9 * (NEIGHBOURS - 0.5)), exists, rows)
    return line, tap._replace(weights=jnp.where(overrun, jnp.nan, tap.weights))


def _tap(lags: Array, offsets: Array, exists: Array, rows: Array) -> Tap:
    """The tap for the samples at `lags`, which are `offsets` older than the period."""
    middle = slice(HALF_WIDTH - 2, HALF_WIDTH + 2)
    exact, usable = cubic(offsets[middle])
    exact = jnp.pad(exact, HALF_WIDTH - 2) * exists
    # Where samples are too sparse for the Gaussian, the cubic takes over.
    smooth = gaussian(offsets) + 1e-3 * exact
    weights = jnp.stack([exact, smooth / jnp.maximum(smooth.sum(), 1e-6)])
    near = jnp.where(exists & (jnp.abs(offsets) < 1e3), offsets, 0.0)
    missed = near[None, None] * _polynomial(list(rows[..., None]), near[None, None])
    errors = (weights[:, None, None] * missed[None]).sum(axis=-1)
    usable &= exists[HALF_WIDTH - 1] & exists[HALF_WIDTH]
    cover = jnp.minimum(smooth.sum() + usable, 1.0)
    return Tap(lags, weights, errors, usable, smoothstep(cover))


def _polynomial(coefficients: list[Array], x: Array) -> Array:
    """A polynomial of 2ⁿ coefficients, by Estrin's scheme, whose products can run side by side."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=True)
        coefficients = [low + high * x for low, high in pairs]
        x = x * x
    return coefficients[0]


class Recalled(NamedTuple):
    """r a period ago. Each kernel's reading is off by its `errors` times the unforced state."""

    interpolated: Float[Array, "kinds p"]
    interpolation_errors: Float[Array, "kinds p n"]
    smoothed: Float[Array, " p"]
    smoothing_errors: Float[Array, "p n"]
    # Whether there were samples to interpolate, and how far to believe the smoothed value.
    usable: Bool[Array, " p"]
    trust: Float[Array, " p"]


class History(NamedTuple):
    """A delay line for each output, holding r for each copy of z."""

    lines: tuple[DelayLine, ...]
    # The last sample is written just ahead of the next read. The other way round, XLA would copy
    # the whole ring at every step.
    unwritten: Float[Array, "copies kinds p"]
    present: Bool[Array, " p"]

    @staticmethod
    def empty(sampling: Sampling, copies: int, kinds: int, outputs: int) -> "History":
        lines = (DelayLine.empty(sampling, copies, kinds),) * outputs
        return History(lines, jnp.zeros((copies, kinds, outputs)), jnp.zeros(outputs, bool))

    def recall(
        self, sample: Sample, forced: ForcedResponse, delay: Array, rows: Array, fixed: list[Tap]
    ) -> tuple["History", Recalled]:
        """Read `delay` samples back, through the `fixed` taps if the samples are regular."""
        lines, taps, readings = [], [], []
        for k, line in enumerate(self.lines):
            line = line.push(self.unwritten[..., k], self.present[k]).aged(sample)
            if fixed:
                tap = fixed[k]
            else:
                line, tap = irregular_tap(line, delay, forced.age, rows[k])
            read = functools.partial(line.at, tap.lags)
            copies = read() if sample.sampling.regular else line.read_if(True, read)
            window = forced.oldest(list(copies.swapaxes(0, 1)))
            lines.append(line)
            taps.append(tap)
            readings.append(product(tap.weights, window))
        past = jnp.stack(readings, -1)
        errors = jnp.stack([tap.errors for tap in taps], axis=2)
        filled = forced.age > delay + HALF_WIDTH + OFF_ROUND
        usable = filled & jnp.stack([tap.usable for tap in taps])
        trust = filled * jnp.stack([tap.trust for tap in taps])
        recalled = Recalled(past[0], errors[0], past[1, 0], errors[1, 0], usable, trust)
        return self._replace(lines=tuple(lines)), recalled


class OutputIntegral(NamedTuple):
    """The trapezoid rule's state: each output's last reading, and its times in samples."""

    value: Float[Array, " p"]
    # The age of that reading, the spacing before it, and the age of the last hole.
    age: Float[Array, " p"]
    spacing: Float[Array, " p"]
    hole_age: Float[Array, " p"]

    def subtracted_from(
        self, forced: ForcedResponse, measured: Float[Array, " p"], sample: Sample, period: Array
    ) -> tuple[ForcedResponse, "OutputIntegral"]:
        """Subtract the new area under y − Du from the integral of Cz, which ends each copy."""
        present = sample.present
        age = self.age + sample.samples
        area = jnp.where(present, (self.value + measured) / 2 * age * sample.sampling.dt, 0.0)
        area = jnp.pad(area, (len(forced.copies[0]) - len(area), 0))
        bridged = jnp.maximum(GAP * jnp.maximum(self.spacing, 1.0), period / _HOLES_TO_A_PERIOD)
        hole = present & (age > bridged)
        new_age, spacing = jnp.where(present, 0.0, age), jnp.where(present, age, self.spacing)
        hole_age = jnp.where(hole, 0.0, self.hole_age + sample.samples)
        updated = OutputIntegral(self.value, new_age, spacing, hole_age)
        return forced._replace(copies=tuple(z - area for z in forced.copies)), updated

    def covers(self, period: Array) -> Bool[Array, " p"]:
        """Whether the last period is free of holes."""
        return self.hole_age > period + _CUBIC_REACH + OFF_ROUND
