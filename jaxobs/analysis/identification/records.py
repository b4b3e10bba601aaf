"""Logs made fit for identification: unwrapped, free of bad readings, and on one even grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...data.logs import Log
from ...data.shifting import held_later
from ...interface.samples import GAP
from ..diagnostics.survey import Survey, surveys, unwrapped

Signals = Float[np.ndarray, "samples channels"]
Rows = Bool[np.ndarray, " samples"]
# A hole of up to this many samples is bridged by a line, and harms no fit.
_BRIDGED = 5
# The start of a simulation is fitted to at most so many samples.
_MOST_FOR_START = 2000
# Errors under this share of y's spread are all alike.
NEGLIGIBLE = 1e-5


class Record(NamedTuple):
    """One log. u is held over each interval, and y is NaN where there is no sample near."""

    y: Signals
    u: Signals
    # y with its holes bridged by lines.
    filled: Signals
    # The first row that is held out.
    split: int
    # The first row that counts. Those before it answer inputs from before the log.
    start: int = 0

    @property
    def first_rows(self) -> slice:
        """Those to which a simulation's start is fitted."""
        return slice(min(self.split, self.start + _MOST_FOR_START))

    def rows(self, part: str) -> Rows:
        """The rows that are "fitted", "held out", or "all"."""
        rows = np.arange(len(self.y))
        first = self.split if part == "held out" else self.start
        return (rows >= first) & (rows < (self.split if part == "fitted" else len(rows)))

    def is_sound(self, before: int, after: int = 0) -> Rows:
        """The rows that have no long hole, and no end of the log, so near before and after."""
        missing = np.isnan(self.y)
        in_hole = np.zeros(len(missing), bool)
        for channel in missing.T[missing.any(axis=0)]:
            present = np.flatnonzero(~channel)
            spacings = np.diff(present, prepend=-1, append=len(channel))
            is_long = spacings > max(_BRIDGED + 1, GAP * np.median(spacings))
            in_hole |= channel & is_long[np.cumsum(~channel)]
        counts = np.cumsum(np.pad(in_hole, (before + 1, after), constant_values=True))
        return counts[before + after + 1 :] == counts[: len(in_hole)]

    def delayed(self, samples: Float[np.ndarray, " inputs"]) -> "Record":
        """With each input so much later. Before the log it is as at the start."""
        t = np.arange(len(self.u), dtype=float)
        columns = [
            held_later(t, u, lag) if lag else u for u, lag in zip(self.u.T, samples, strict=True)
        ]
        return self._replace(u=np.column_stack(columns))

    def coarser(self, factor: int) -> "Record":
        """With the mean of each `factor` rows as one."""
        rows = len(self.y) // factor
        u, filled, present = (
            signal[: rows * factor].reshape(rows, factor, -1).mean(axis=1)
            for signal in (self.u, self.filled, ~np.isnan(self.y))
        )
        y = np.where(present > 0, filled, np.nan)
        return Record(y, u, filled, self.split // factor, -(-self.start // factor))


class Records(NamedTuple):
    each: list[Record]
    dt: float
    # For each output, the variance of its white noise, and the modulus at which it wraps.
    noise: Float[np.ndarray, " outputs"]
    wrap: Float[np.ndarray, " outputs"]
    bad_readings: int

    @staticmethod
    def of(logs: Sequence[Log], holdout: float) -> "Records":
        surveyed = [surveys(log, log.y) for log in logs]
        moduli = [[s.wrapping.modulus if s.wrapping else np.inf for s in row] for row in surveyed]
        wrap = np.min(moduli, axis=0)
        if np.isfinite(wrap).any():
            surveyed = [surveys(log, unwrapped(log, wrap)) for log in logs]
        dt = max(map(_sample_time, logs, surveyed))
        each = [_resampled(*pair, dt, holdout) for pair in zip(logs, surveyed, strict=True)]
        noise = np.mean([[_white_noise(survey) for survey in row] for row in surveyed], axis=0)
        bad = sum(len(survey.spikes) + len(survey.held) for row in surveyed for survey in row)
        return Records(each, dt, noise, wrap, bad)

    @property
    def longest(self) -> int:
        """The rows of the longest record."""
        return max(len(record.y) for record in self.each)

    def starting_at(self, row: int) -> "Records":
        """With no row counted before this one."""
        return self._replace(each=[r._replace(start=max(r.start, row)) for r in self.each])

    def joined(self, name: str, part: str = "all") -> Signals:
        """One signal of all the records, one after another."""
        return np.vstack([getattr(record, name)[record.rows(part)] for record in self.each])

    def errors(self, simulated: Sequence[Signals], part: str) -> Float[np.ndarray, " p"]:
        """Each output's RMS error, over the rows of one `part` that have a y and a ŷ."""
        return self._sizes(simulated, part)[0]

    def relative_errors(self, simulated: Sequence[Signals], part: str) -> Float[np.ndarray, " p"]:
        """‖y − ŷ‖ / ‖y − mean y‖ over the same rows; one where there are none."""
        error, spread = self._sizes(simulated, part)
        return np.where(spread > 0, error / np.where(spread > 0, spread, 1.0), 1.0)

    def choice_error(self, simulated: Sequence[Signals]) -> float:
        """What models are chosen by. Fitted rows count too, as the others may be few or at rest."""
        errors = np.array([self.errors(simulated, part) for part in ("fitted", "held out")])
        spreads = np.nanstd(self.joined("y"), axis=0)
        relative = np.sqrt(np.mean(errors**2, axis=0)) / np.where(spreads > 0, spreads, 1.0)
        return float(relative.mean()) + NEGLIGIBLE

    def _sizes(self, simulated: Sequence[Signals], part: str) -> Float[np.ndarray, "2 p"]:
        y = self.joined("y", part)
        guess = np.vstack([s[r.rows(part)] for s, r in zip(simulated, self.each, strict=True)])
        counts = ~np.isnan(y) & ~np.isnan(guess)

        def mean(values: Signals) -> np.ndarray:
            return np.where(counts, values, 0.0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)

        return np.sqrt([mean((y - guess) ** 2), mean((y - mean(y)) ** 2)])


def _sample_time(log: Log, surveyed: Sequence[Survey]) -> float:
    """The log's own, unless even its fastest output is read only every few rows."""
    rows = min(np.median(np.diff(survey.kept)) for survey in surveyed)
    return float(log.timeline.intervals[0] * np.round(rows))


def _white_noise(survey: Survey) -> float:
    steps = 0.0 if survey.staircase is None else survey.staircase.variance
    return max(survey.noise.white, steps, (1e-9 * np.ptp(survey.y)) ** 2) or 1.0


def _resampled(log: Log, surveyed: Sequence[Survey], dt: float, holdout: float) -> Record:
    t, u = np.asarray(log.elapsed), np.asarray(log.u, float)
    is_ready = log.timeline.even and abs(log.timeline.intervals[0] / dt - 1) < 1e-9
    grid = t if is_ready else np.arange(int(t[-1] / dt + 1e-6) + 1) * dt
    filled = np.column_stack([np.interp(grid, survey.t, survey.y) for survey in surveyed])
    is_near = [_distances(grid, survey.t) < (0.5 if is_ready else 1.0) * dt for survey in surveyed]
    if log.smooth_input or not is_ready:
        u = np.column_stack([_means(t, column, grid, dt, log.smooth_input) for column in u.T])
    y = np.where(np.column_stack(is_near), filled, np.nan)
    return Record(y, u, filled, round((1 - holdout) * len(grid)))


def _distances(grid: np.ndarray, t: np.ndarray) -> np.ndarray:
    after = np.clip(np.searchsorted(t, grid), 1, len(t) - 1)
    return np.minimum(np.abs(t[after] - grid), np.abs(t[after - 1] - grid))


def _means(
    t: np.ndarray, u: np.ndarray, grid: np.ndarray, dt: float, is_smooth: bool
) -> np.ndarray:
    """The input's mean over each interval of the grid."""
    levels = np.append((u[:-1] + u[1:]) / 2 if is_smooth else u[:-1], u[-1]) - u[0]
    edges = np.append(t, t[-1] + 2 * dt)
    areas = np.append(0.0, np.cumsum(levels * np.diff(edges)))
    return u[0] + np.diff(np.interp(np.append(grid, grid[-1] + dt), edges, areas)) / dt
