"""Judging exported code against `estimate` in float64."""

import dataclasses
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ...analysis.sensor.differences import Samples, detrended
from ...analysis.sensor.noise import find_noise
from ...data.estimates import Estimate
from ...data.logs import SIGNALS, Log
from ...errors import AccuracyWarning
from ...running.estimate import estimate
from .request import Request

# A difference is harmless under the first share of a signal, or the second of its own noise.
_OF_SIGNAL, _OF_NOISE = 0.01, 1 / 3
# A signal that is under this share of the difference is zero, but for float64's own rounding.
_ZERO = 1e-4
# A state grows if its trend over the log is this many times what is left about the trend.
_GROWS = 20.0
# Rounding may decide `valid` otherwise in this share of the rows.
_MOST_DISPUTED = 0.01
_UNITS = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "s": 1}


@dataclasses.dataclass(frozen=True, repr=False)
class CodeCheck:
    """How exported code compares with `estimate` on one log. Print it for the verdict in words.

    It is true if the code `agrees`.

    Attributes:
        agrees: Whether the exported code is as good as `estimate` on this log.
        float32_is_enough: Whether a float32 export is, which is tried if this one is float64.
        lasts: The seconds from the log's start after which float32 is expected to fall short,
            because a state keeps growing. It is infinite if none does.
        differences: By signal, such as "x[1]", the RMS difference from `estimate`.
    """

    agrees: bool
    float32_is_enough: bool
    lasts: float
    differences: dict[str, float]
    _verdict: str

    def __bool__(self) -> bool:
        return self.agrees

    def __repr__(self) -> str:
        return textwrap.fill(self._verdict, 100)


class _Signal(NamedTuple):
    """One channel, on the rows that are judged."""

    name: str
    expected: Samples
    difference: Samples
    # What more of the sensor's noise does to it.
    noise: Samples

    @property
    def size(self) -> float:
        """An offset or a ramp in y tells nothing of how well it is predicted."""
        return _rms(detrended(self.expected) if self.name.startswith("y") else self.expected)

    def excess(self, rows: slice = slice(None)) -> float:
        """The difference in units of what is harmless."""
        difference = _rms(self.difference[rows])
        if np.median(np.abs(self.expected)) <= _ZERO * np.median(np.abs(self.difference)):
            return 0.0
        harmless = max(_OF_SIGNAL * self.size, _OF_NOISE * _rms(self.noise))
        return difference / harmless if harmless else math.inf * bool(difference)


class _Reference:
    def __init__(self, request: Request, log: Log) -> None:
        self.log, self.elapsed = log, np.asarray(log.timeline.elapsed)
        with jax.enable_x64(True):
            self.expected = jax.device_get(estimate(request.observer, log, request.x0))
            noisier = Log(log.timeline, self._noisier(), log.u, smooth_input=log.smooth_input)
            self.noisier = jax.device_get(
                estimate(request.observer, noisier, request.x0, throw=False)
            )
        # The start's transient would pass for signal.
        self.rows = np.flatnonzero(self.expected.valid & (np.arange(len(log)) >= len(log) // 10))
        if len(self.rows) < 4:
            raise ValueError("Too few rows of the estimate are valid to compare. Use a longer log.")

    def _noisier(self) -> np.ndarray:
        y = np.asarray(self.log.y)
        pairs = zip(y.T, ~np.isnan(y.T), strict=True)
        variances = [find_noise(self.elapsed[kept], own[kept], None).white for own, kept in pairs]
        return y + np.sqrt(variances) * np.random.default_rng(0).normal(size=y.shape)

    def signals(self, found: Estimate) -> Iterator[_Signal]:
        for name in (*SIGNALS, "y"):
            if getattr(self.expected, name) is not None:
                each = (getattr(e, name)[self.rows].T for e in (self.expected, found, self.noisier))
                for k, (expected, own, noisier) in enumerate(zip(*each, strict=True)):
                    noise = np.nan_to_num(noisier - expected) * (not self.noisier.diverged)
                    yield _Signal(f"{name}[{k}]", expected, own - expected, noise)


class _Comparison:
    def __init__(self, reference: _Reference, found: Estimate) -> None:
        self._found, self._elapsed = found, reference.elapsed[reference.rows]
        self.signals = list(reference.signals(found))
        self._disputed = float(np.mean(found.valid != reference.expected.valid))
        self._worst = max(self.signals, key=_Signal.excess, default=None)

    def fault(self) -> str | None:
        if self._found.diverged:
            return f"the C code diverges at t = {float(self._found.diverged_at or 0):.12g}"
        if self._worst is not None and not self._worst.excess() <= 1:
            return self.largest_difference()
        if self._disputed > _MOST_DISPUTED:
            return f"`valid` differs in {self._disputed:.0%} of the rows"
        return None

    def largest_difference(self) -> str:
        if (worst := self._worst) is None:
            return "there is no signal to compare"
        return (
            f"{worst.name} differs most from estimate's, by {_rms(worst.difference):.2g} RMS where "
            f"its own size is {worst.size:.2g}"
        )

    def growth(self) -> tuple[str, float] | None:
        """A state that grows steadily, and when the rounding that grows with it does harm."""
        t, late = self._elapsed, slice(len(self._elapsed) // 2, None)
        found = []
        for signal in self.signals if not self._found.diverged else ():
            slope, start = np.polyfit(t, signal.expected, 1)
            if abs(slope) * np.ptp(t) > _GROWS * np.std(signal.expected - slope * t - start) > -1:
                excess = max(each.excess(late) for each in self.signals) or np.finfo(float).eps
                limit = _rms(signal.expected[late]) / excess
                found.append((max((limit - start * np.sign(slope)) / abs(slope), 0), signal.name))
        return (min(found)[1], float(min(found)[0])) if found else None


def checked(
    request: Request, log: Log, run: Callable[[np.dtype], Estimate], remark: str
) -> CodeCheck:
    """`run` gives the C code's estimate of `log` in either precision."""
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        np.errstate(all="ignore"),
    ):
        reference = _Reference(request, log)
        own = _Comparison(reference, run(request.dtype))
        sentences = [] if request.is_single else [_of_double(own)]
        try:
            single = own if request.is_single else _Comparison(reference, run(np.dtype("float32")))
            is_enough, growth = single.fault() is None, single.growth()
            sentences += [_of_single(single), *([_of_growth(*growth)] if growth else [])]
        except ValueError as error:
            is_enough, growth = False, None
            sentences.append(f"float32 is not enough. {error}")
        differences = {signal.name: _rms(signal.difference) for signal in own.signals}
        lasts, verdict = growth[1] if growth else math.inf, " ".join([*sentences, remark]).strip()
        return CodeCheck(own.fault() is None, is_enough, lasts, differences, verdict)


def _of_double(double: _Comparison) -> str:
    if fault := double.fault():
        return f"The float64 code does not agree with estimate: {fault}."
    return f"The float64 code agrees with estimate: {double.largest_difference()}."


def _of_single(single: _Comparison) -> str:
    if fault := single.fault():
        return (
            f"float32 is not enough for this observer on this log: {fault}. Export it with "
            "dtype='float64', or take any large offset off y."
        )
    return f"float32 is enough for this observer on this log: {single.largest_difference()}."


def _of_growth(name: str, lasts: float) -> str:
    unit = next((unit for unit, size in _UNITS.items() if lasts >= 2 * size), "s")
    duration = f"{float(f'{lasts / _UNITS[unit]:.2g}'):g} {unit}"
    return (
        f"{name} keeps growing, and rounding grows with it. At this pace float32 lasts for about "
        f"{duration} from the log's start. For longer runs use dtype='float64', or start again "
        "near zero."
    )


def _rms(values: Samples) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
