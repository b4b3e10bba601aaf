"""`CodeCheck`: how far exported code is from `estimate`, and how long float32 will keep up."""

import dataclasses
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...analysis.diagnostics.diagnose import diagnose
from ...analysis.diagnostics.findings import Finding, Findings
from ...analysis.sensor.noise import Samples, find_noise, resolution
from ...data.estimates import Estimate
from ...data.logs import SIGNALS, Log
from ...data.timelines import Timeline
from ...errors import AccuracyWarning, InputError, argument, message_of, with_options
from ...interface.observer import AbstractObserver
from ...running.estimate import estimate
from ...running.validation import require_log
from .settings import ExportSettings

# A difference is harmless under the first share of a signal, or the second of its own noise.
_OF_SIGNAL, _OF_NOISE = 0.01, 1 / 3
# A signal that is under this share of the difference is zero, but for float64's own rounding.
_ZERO = 1e-4
# A y with less noise than the first share of its range is made up, and is given the second share.
_NOISELESS, _FINE_SENSOR = 1e-10, 1e-5
# Each stretch is judged by itself, so that a large move does not excuse the rest after it.
_STRETCHES, _SHORTEST_STRETCH = 8, 50
# A state grows if it has kept to one direction for this share of its range,
_ONE_WAY = 0.9
# and its trend is this many times the scatter about it, over one of these last shares of the log.
_STEADY, _LAST_SHARES = 20.0, (0.5, 0.25)
# An unwrapped angle that has gained this many turns will go on, however unsteadily.
_FEWEST_TURNS = 2
# A user's own carry is looked at this many times, in those of its arrays that are this short.
_SNAPSHOTS, _MOST_ENTRIES = 32, 16
# A log is taken for even if its usual interval is within this share of the exported one.
_NEARLY_EVEN = 0.02
# Rounding may make `valid` differ from Python's in this share of the rows.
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
        findings: The reasons not to believe the observer itself on this log, as from `diagnose`.
    """

    agrees: bool
    float32_is_enough: bool
    lasts: float
    differences: dict[str, float]
    findings: Sequence[Finding]
    _verdict: str

    def __bool__(self) -> bool:
        return self.agrees

    def __repr__(self) -> str:
        return "\n".join([textwrap.fill(self._verdict, 100), *Findings(self.findings).lines()])


def report_with_options(check: CodeCheck) -> str:
    """What a check prints, with the command line's options in place of Python's arguments."""
    findings = [
        dataclasses.replace(each, cause=with_options(each.cause), remedy=with_options(each.remedy))
        for each in check.findings
    ]
    verdict = with_options(check._verdict)
    return repr(dataclasses.replace(check, findings=findings, _verdict=verdict))


class CompiledRun(NamedTuple):
    estimate: Estimate
    # The members of the C state, after each of some numbers of samples.
    states: Callable[[Sequence[int]], np.ndarray]


class _Stretch(NamedTuple):
    """The comparison of one channel over one stretch of the log. The figures are RMS values."""

    name: str
    start: float
    difference: float
    # The largest difference that would do no harm.
    harmless: float
    # The difference in units of `harmless`.
    excess: float


class _Reference:
    """Python's estimate in float64, and a second one with more noise, to show what noise does."""

    def __init__(self, settings: ExportSettings, log: Log) -> None:
        self.log = log
        self.elapsed = np.asarray(log.elapsed)
        y = np.column_stack([self._noisier(channel) for channel in np.asarray(log.y).T])
        noisier = log._with(y=y)
        with jax.enable_x64(True):
            self.expected = jax.device_get(estimate(settings.observer, log, settings.x0))
            noisy = jax.device_get(estimate(settings.observer, noisier, settings.x0, throw=False))
        # A run that diverged tells nothing of the noise, which then counts as zero.
        self._noisy = self.expected if noisy.diverged else noisy
        # The start's transient would pass for signal.
        self.rows = np.flatnonzero(self.expected.valid & (np.arange(len(log)) >= len(log) // 10))
        if len(self.rows) < 4:
            raise InputError("Too few rows of the estimate are valid to compare. Use a longer log.")

    def _noisier(self, y: Samples) -> Samples:
        """One channel of y, with as much of the sensor's noise again."""
        t, given = self.elapsed[~np.isnan(y)], y[~np.isnan(y)]
        size = find_noise(t, given, None).white ** 0.5
        if size < _NOISELESS * np.ptp(given):
            # A coarse sensor shows no noise between its steps.
            is_coarse = np.mean(np.diff(given) == 0) > 0.5 or not (given % 1).any()
            step = resolution(given) / 12**0.5 if is_coarse else 0.0
            size = step if step > _NOISELESS * np.ptp(given) else _FINE_SENSOR * np.ptp(given)
        return y + np.random.default_rng(0).normal(0, size, len(y))

    def channels(self, found: Estimate) -> Iterator[tuple[str, Samples, Samples, Samples]]:
        """Each channel's name, expected values, difference from them, and change with noise."""
        for name in (*SIGNALS, "y"):
            if getattr(self.expected, name) is None:
                continue
            each = (getattr(e, name)[self.rows].T for e in (self.expected, found, self._noisy))
            for k, (expected, own, noisy) in enumerate(zip(*each, strict=True)):
                yield f"{name}[{k}]", expected, own - expected, np.nan_to_num(noisy - expected)

    def stretches(self, found: Estimate) -> Iterator[_Stretch]:
        count = max(min(_STRETCHES, len(self.rows) // _SHORTEST_STRETCH), 1)
        for name, expected, difference, noise in self.channels(found):
            # An offset tells nothing of how well y is predicted.
            is_y = name.startswith("y")
            if is_y and np.ptp(expected) <= _NOISELESS * np.abs(expected).max():
                continue
            for rows in np.array_split(np.arange(len(self.rows)), count):
                size = float(np.std(expected) if is_y else _rms(expected[rows]))
                harmless = max(_OF_SIGNAL * size, _OF_NOISE * _rms(noise[rows]))
                own = _rms(difference[rows])
                excess = _excess(own, harmless)
                usual_size = np.median(np.abs(expected[rows]))
                if usual_size <= _ZERO * np.median(np.abs(difference[rows])):
                    harmless, excess = max(harmless, own), 0.0
                start = float(self.elapsed[self.rows[rows[0]]])
                yield _Stretch(name, start, own, harmless, excess)


def _excess(difference: float, harmless: float) -> float:
    if difference == 0:
        return 0.0
    return math.inf if math.isnan(difference) or harmless == 0 else difference / harmless


def _rms(values: Samples) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class _Growth(NamedTuple):
    """A signal that grows without bound, and the seconds from the log's start that it `lasts`."""

    lasts: float
    name: str
    is_integer: bool


def _first_to_fail(
    observer: AbstractObserver, reference: _Reference, run: CompiledRun, stretches: list[_Stretch]
) -> _Growth | None:
    """The growing signal that float32 will fail on first, if any signal grows."""
    t = reference.elapsed[reference.rows]
    signals = [(name, t, expected) for name, expected, *_ in reference.channels(run.estimate)]
    # The built-in families keep no clock or count whose growth does harm.
    if not type(getattr(observer, "observer", observer)).__module__.startswith("jaxobs."):
        signals += _carry_histories(reference.elapsed, run)
    # How much of the harmless difference the last stretch uses up. It grows with the signal.
    last = max(each.start for each in stretches)
    excess = max(each.excess for each in stretches if each.start == last) or np.finfo(float).eps
    found = []
    wrap = observer._traits.assumes.wrap
    moduli = np.broadcast_to(np.inf if wrap is None else wrap, reference.log.y.shape[1])
    turns = {f"y[{k}]": _FEWEST_TURNS * modulus for k, modulus in enumerate(moduli)}
    for name, times, values in signals:
        slope = _steady_slope(times, values.astype(float))
        advance = float(values[-1]) - values[0]
        if slope is None and abs(advance) > turns.get(name, np.inf):
            slope = float(advance / np.ptp(times))
        if slope is None:
            continue
        # Rounding is in proportion to a number's size, and integers end at 2³¹.
        is_integer = values.dtype.kind in "iu"
        limit = 2.0**31 if is_integer else _rms(values[times >= last]) / excess
        now = float(values[-1]) * np.sign(slope)
        lasts = float(times[-1] + (limit - now) / abs(slope))
        found.append(_Growth(max(lasts, 0), name, is_integer))
    # Of signals that fail at about the same time, the first is named.
    return min(found, key=lambda each: float(f"{each.lasts:.1g}"), default=None)


def _carry_histories(t: Samples, run: CompiledRun) -> Iterator[tuple[str, Samples, np.ndarray]]:
    """The name, times and values of each number in the C state's short arrays."""
    stops = np.unique(np.linspace(1, len(t), _SNAPSHOTS).astype(int))
    states = run.states(stops.tolist())
    for name in states.dtype.names or ():
        if not name.startswith("work_") and states[name].shape[1] <= _MOST_ENTRIES:
            for values in states[name].T:
                yield f"The carry's {name}", t[stops - 1], values


def _steady_slope(t: Samples, values: Samples) -> float | None:
    """The slope at which the values keep growing, or None if they do not."""
    if not abs(values[-1] - values[0]) > _ONE_WAY * np.ptp(values) > 1e-9 * np.abs(values).max():
        return None
    for share in _LAST_SHARES:
        rows = slice(-max(int(share * len(t)), 4), None)
        before_end = t[rows] - t[-1]
        slope, end = np.polyfit(before_end, values[rows], 1)
        scatter = np.std(values[rows] - slope * before_end - end)
        if abs(slope) * np.ptp(t[rows]) > _STEADY * scatter:
            # A response that dies away has a trend too, but a slighter one than before.
            is_lasting = abs(slope) * np.ptp(t) > np.ptp(values) / 2
            return float(slope) if is_lasting else None
    return None


class _Agreement:
    """Whether one estimate from C `agrees` with the reference, and the `reason` in words."""

    def __init__(self, reference: _Reference, found: Estimate) -> None:
        self.stretches = list(reference.stretches(found))
        worst = max(self.stretches, key=lambda each: each.excess, default=None)
        disputed = float(np.mean(found.valid != reference.expected.valid))
        is_harmed = worst is not None and worst.excess > 1
        self.agrees = not (found.diverged or is_harmed or disputed > _MOST_DISPUTED)
        if found.diverged:
            self.reason = (
                f"the C code diverges at t = {float(found.diverged_at or 0):.12g}, as it does in "
                "float32 for any signal past 1e16"
            )
        elif worst is None or (disputed > _MOST_DISPUTED and worst.excess <= 1):
            self.reason = f"`valid` differs in {disputed:.0%} of the rows"
        else:
            self.reason = (
                f"at worst, {worst.name} differs from Python's by {worst.difference:.2g} RMS, "
                f"where up to {worst.harmless:.2g} is harmless, in the stretch that starts "
                f"{worst.start:.3g} s into the log"
            )


def check_code(
    settings: ExportSettings, log: Log, run: Callable[[np.dtype], CompiledRun], remark: str
) -> CodeCheck:
    """Compare the code with `estimate`. `run` gives the code's estimate in either precision."""
    no_warnings = warnings.catch_warnings(action="ignore", category=AccuracyWarning)
    with no_warnings, np.errstate(all="ignore"):
        reference = _Reference(settings, log)
        exported = run(settings.dtype)
        own = _Agreement(reference, exported.estimate)
        verdict = ""
        if not settings.is_float32:
            agreement = "agrees" if own.agrees else "does not agree"
            verdict = f"The float64 code {agreement} with estimate: {own.reason}. "
        growth = None
        try:
            in_float32 = exported if settings.is_float32 else run(np.dtype("float32"))
        except ValueError as error:
            is_enough = False
            verdict += "float32 is not enough. " + message_of(error)
        else:
            single = _Agreement(reference, in_float32.estimate)
            if single.stretches and not in_float32.estimate.diverged:
                growth = _first_to_fail(settings.observer, reference, in_float32, single.stretches)
            is_enough = single.agrees
            verdict += _float32_verdict(single, growth, settings.is_float32)
        channels = reference.channels(exported.estimate)
        differences = {name: _rms(difference) for name, _, difference, _ in channels}
    lasts = growth.lasts if growth else math.inf
    findings = diagnose(reference.expected, log)
    return CodeCheck(own.agrees, is_enough, lasts, differences, findings, verdict + remark)


def _float32_verdict(single: _Agreement, growth: _Growth | None, is_exported: bool) -> str:
    enough = "enough" if single.agrees else "not enough"
    text = f"float32 is {enough} for this observer on this log: {single.reason}."
    if growth is not None:
        unit = next((unit for unit, size in _UNITS.items() if growth.lasts >= 2 * size), "s")
        rounded = float(f"{growth.lasts / _UNITS[unit]:.2g}")
        harm = "has only 32 bits" if growth.is_integer else "its rounding grows with it"
        text += (
            f" {growth.name} keeps growing, and {harm}. At this pace float32 lasts for about "
            f"{rounded:g} {unit} from the log's start."
        )
    if not is_exported:
        return "For comparison, " + text
    float64 = argument("dtype", "float64")
    if growth is not None:
        text += " For longer runs use " + float64 + ", or start again near zero."
    elif not single.agrees:
        text += " Use " + float64 + ", or shift and scale y to be of ordinary size."
    return text


def on_exported_grid(log: Log, settings: ExportSettings) -> tuple[Log, str]:
    """The log as the code would be given it, and sentences on what changed, each after a blank.

    Code for a fixed sample time gets even times, since a logger's jitter is not the user's loop's.
    """
    require_log(log)
    timeline, y, u, y_std = log.timeline, np.asarray(log.y), log.u, log.y_std
    remark = ""
    if settings.uneven:
        timeline = timeline.with_nominal(settings.dt)
    elif not timeline.even or log.dt != settings.dt:
        if abs((log.dt or 0) / settings.dt - 1) >= _NEARLY_EVEN:
            settings.check_interval(log.dt or 0)
        # A row that was lost becomes a missing sample, which is how the code must be told of it.
        intervals = np.asarray(timeline.intervals[1:]) / settings.dt
        spans = np.maximum(np.round(intervals), 1).astype(int)
        rows = np.repeat(np.arange(len(log)), np.append(np.minimum(spans, len(log)), 1))
        is_lost = np.append(False, np.diff(rows) == 0)
        y = np.where(is_lost[:, None], np.nan, y[rows])
        u, y_std = (a if a is None else np.asarray(a)[rows] for a in (u, y_std))
        even = Timeline(np.arange(len(rows)) * settings.dt)
        timeline = eqx.tree_at(lambda each: each.t, even, even.t + log.t[0])
        remark += f" Both took the samples to be exactly {settings.dt:.12g} s apart."
        use_uneven = "use " + argument("uneven", True) + "."
        jitter = np.std(intervals - spans)
        if jitter > _NEARLY_EVEN:
            remark += (
                f" The log's intervals vary by {jitter:.0%}, whose cost this check does not show. "
                "If your loop's vary too, " + use_uneven
            )
        if is_lost.any():
            remark += (
                f" The log lacks {is_lost.sum():,} of them, which were given as NAN: your loop "
                "must do the same, or " + use_uneven
            )
    if settings.inputs and log.smooth_input != settings.smooth_input:
        remark += f" Both took smooth_input to be {settings.smooth_input}, as it was exported."
    return Log(timeline, y, u, smooth_input=settings.smooth_input, y_std=y_std), remark
