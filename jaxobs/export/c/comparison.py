"""How far exported code is from `estimate` in float64, in units of what is harmless."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...analysis.sensor.differences import Samples, resolution
from ...analysis.sensor.noise import find_noise
from ...data.estimates import Estimate
from ...data.logs import SIGNALS, Log
from ...errors import InputError
from ...running.estimate import estimate
from .request import Request

# A difference is harmless under the first share of a signal, or the second of its own noise.
_OF_SIGNAL, _OF_NOISE = 0.01, 1 / 3
# A signal that is under this share of the difference is zero, but for float64's own rounding.
_ZERO = 1e-4
# With less noise than the first share of its range y is made up, and is given the second.
_NOISELESS, _FINE_SENSOR = 1e-10, 1e-5
# Each is judged by itself, so that a large move does not excuse the rest after it.
_STRETCHES, _SHORTEST_STRETCH = 8, 50


class Run(NamedTuple):
    estimate: Estimate
    # The members of the C state, after each of some numbers of samples.
    states: Callable[[Sequence[int]], np.ndarray]


class Stretch(NamedTuple):
    """Of one channel. The figures are RMS values."""

    name: str
    start: float
    difference: float
    # The most that it may be.
    harmless: float
    # The difference in units of that.
    excess: float


class Reference:
    def __init__(self, request: Request, log: Log) -> None:
        self.log, self.elapsed = log, np.asarray(log.elapsed)
        y = np.column_stack([self._noisier(channel) for channel in np.asarray(log.y).T])
        noisier = Log(log.timeline, y, log.u, smooth_input=log.smooth_input)
        with jax.enable_x64(True):
            self.expected = jax.device_get(estimate(request.observer, log, request.x0))
            self._noisy = jax.device_get(
                estimate(request.observer, noisier, request.x0, throw=False)
            )
        # The start's transient would pass for signal.
        self.rows = np.flatnonzero(self.expected.valid & (np.arange(len(log)) >= len(log) // 10))
        if len(self.rows) < 4:
            raise InputError("Too few rows of the estimate are valid to compare. Use a longer log.")

    def _noisier(self, y: Samples) -> Samples:
        """With as much of the sensor's noise again."""
        t, given = self.elapsed[~np.isnan(y)], y[~np.isnan(y)]
        size = find_noise(t, given, None).white ** 0.5
        if size < _NOISELESS * np.ptp(given):
            # A coarse sensor shows no noise between its steps.
            is_coarse = np.mean(np.diff(given) == 0) > 0.5 or not (given % 1).any()
            step = resolution(given) / 12**0.5 * is_coarse
            size = step if step > _NOISELESS * np.ptp(given) else _FINE_SENSOR * np.ptp(given)
        return y + np.random.default_rng(0).normal(0, size, len(y))

    def channels(self, found: Estimate) -> Iterator[tuple[str, Samples, Samples, Samples]]:
        """Each one's name, its expected values, their difference, and what noise does to them."""
        for name in (*SIGNALS, "y"):
            if getattr(self.expected, name) is not None:
                each = (getattr(e, name)[self.rows].T for e in (self.expected, found, self._noisy))
                for k, (expected, own, noisy) in enumerate(zip(*each, strict=True)):
                    noise = np.nan_to_num(noisy - expected) * (not self._noisy.diverged)
                    yield f"{name}[{k}]", expected, own - expected, noise

    def stretches(self, found: Estimate) -> Iterator[Stretch]:
        count = max(min(_STRETCHES, len(self.rows) // _SHORTEST_STRETCH), 1)
        for name, expected, difference, noise in self.channels(found):
            # An offset tells nothing of how well y is predicted.
            is_y = name.startswith("y")
            if is_y and np.ptp(expected) <= _NOISELESS * np.abs(expected).max():
                continue
            for rows in np.array_split(np.arange(len(self.rows)), count):
                size = float(np.std(expected) if is_y else rms(expected[rows]))
                own, harmless = (
                    rms(difference[rows]),
                    max(_OF_SIGNAL * size, _OF_NOISE * rms(noise[rows])),
                )
                is_zero = np.median(np.abs(expected[rows])) <= _ZERO * np.median(
                    np.abs(difference[rows])
                )
                excess = 0.0 if is_zero or not own else own / harmless if harmless else math.inf
                start = float(self.elapsed[self.rows[rows[0]]])
                excess = math.inf if math.isnan(own) else excess
                yield Stretch(name, start, own, max(harmless, own * is_zero), excess)


def rms(values: Samples) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
