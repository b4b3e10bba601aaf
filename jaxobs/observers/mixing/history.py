"""Remembering r, and recalling it a period later."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...numerics.precision import OFF_ROUND
from ..parts.delay_line import HALF_WIDTH, DelayLine
from ..parts.forced import ForcedResponse
from .tap import Tap, sought_tap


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
        self,
        sample: Sample,
        forced: ForcedResponse,
        delay: Array,
        rows: Array,
        fixed: list[Tap] | None,
    ) -> tuple["History", Recalled]:
        """Read `delay` samples back, through the `fixed` taps if the samples are regular."""
        lines, taps, readings = [], [], []
        for k, line in enumerate(self.lines):
            line = line.push(self.unwritten[..., k], self.present[k]).aged(sample)
            line, tap = (line, fixed[k]) if fixed else sought_tap(line, delay, forced.age, rows[k])
            read = functools.partial(line.at, tap.lags)
            copies = read() if sample.sampling.regular else line.read_if(True, read)
            window = forced.oldest(list(copies.swapaxes(0, 1)))
            lines.append(line)
            taps.append(tap)
            readings.append(product(tap.weights, window))
        past, errors = jnp.stack(readings, -1), jnp.stack([tap.errors for tap in taps], axis=2)
        filled = forced.age > delay + HALF_WIDTH + OFF_ROUND
        usable = filled & jnp.stack([tap.usable for tap in taps])
        trust = filled * jnp.stack([tap.trust for tap in taps])
        recalled = Recalled(past[0], errors[0], past[1, 0], errors[1, 0], usable, trust)
        return self._replace(lines=tuple(lines)), recalled
