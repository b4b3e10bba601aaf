"""Turning logs and scenarios into stacked runs, split into tuning and held-out data."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from ..data.logs import SIGNALS, Log
from ..data.timelines import Timeline, usual_spacing
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.samples import GAP, Sampling
from ..numerics.arrays import Array, is_traced
from ..numerics.loops import padded_length
from ..plants.delays import PlantDelays
from ..running.divergence import check_simulated
from ..running.validation import validate_log
from ..simulation.run import run
from ..simulation.scenario import Scenario
from ..simulation.simulate import validate_scenario

# After a gap, the observer is given this many times the gap's length to recover.
_RECOVERY = 3
# If gaps affect more than this share of the rows, they are what the observer must be tuned for.
_MOST_UNSETTLED = 0.5


class DefaultHoldout(float):
    """A `holdout` that the user did not choose, and that may therefore be given up."""


class Batch(eqx.Module):
    """Runs on one time line: recorded `signals`, or the `keys` of a closed-loop `scenario`."""

    sampling: Sampling
    # None on an even grid.
    intervals: Float[Array, " samples"] | None
    # The samples that count towards the loss.
    scored: Bool[Array, "runs samples"]
    signals: dict[str, Array] | None = None
    scenario: Scenario | None = None
    keys: PRNGKeyArray | None = None
    # Where each run's padding begins, if any has some.
    lengths: Int[Array, " runs"] | None = None
    # Only a user's loss needs these two. With them, each log is compiled anew.
    timeline: Timeline | None = None
    skipped: int = eqx.field(static=True, default=0)
    # Whether every run is known to have every channel in its first row.
    starts_at_once: bool = eqx.field(static=True, default=False)


class DataSplit(NamedTuple):
    """The batches to tune on, and those to validate on."""

    tuning: list[Batch]
    held_out: list[Batch]
    # The longest usual time between samples, which limits how fast the observer may be.
    dt: float


class Batcher(NamedTuple):
    """The settings by which data becomes batches, for tuning and for validation alike."""

    observer: AbstractObserver
    solver: diffrax.AbstractSolver | None
    skip: float | None
    runs: int
    # A user's loss is shown each log as it is: not padded, and with its times.
    whole_logs: bool
    # Whether the rows in a gap, and soon after it, count towards the loss.
    scores_gaps: bool = True
    # For some logs, the rows of steps and impacts, after which the observer is left to recover.
    breaks: Sequence[tuple[Log, list[int]]] = ()

    def split(self, data: Any, validation: Any, holdout: float, key: PRNGKeyArray) -> DataSplit:
        """Hold out `validation`, or else fresh runs of a random scenario, or each log's end."""
        is_simulated = isinstance(data, Scenario) or isinstance(validation, Scenario)
        tuning_key, fresh_key = jax.random.split(key) if is_simulated else (key, key)
        if validation is None and isinstance(data, Scenario) and data.is_random:
            validation = data
        if validation is None:
            return self._read(data, holdout, tuning_key)
        held_out = self._read(validation, 0.0, fresh_key).tuning
        return self._read(data, 0.0, tuning_key)._replace(held_out=held_out)

    def span(self, log: Log, holdout: float) -> tuple[int, int]:
        """The first row that is tuned on, and the first that is held out."""
        # The default skip counts from the row by which every channel has had a sample.
        start = self._skipped(log.timeline, int(np.isnan(log.y).argmin(0).max()))
        return start, start + math.ceil((1 - holdout) * (len(log) - start))

    def _read(self, data: Any, holdout: float, key: PRNGKeyArray) -> DataSplit:
        if isinstance(data, Scenario):
            batch = self._simulated(data, key)
            return DataSplit([batch], [], float(batch.sampling.dt))
        logs = [data] if isinstance(data, Log) else data
        if not isinstance(logs, Sequence) or not logs or not all(isinstance(g, Log) for g in logs):
            raise InputError(f"Expected a Log, a list of logs or a Scenario, not {data!r:.80}.")
        if is_traced(logs):
            raise InputError("tune runs its own loop on the host. Call it outside jit and vmap.")
        parts = [self._stacked(group, sampling, holdout) for group, sampling in self._groups(logs)]
        held_out = [batch for part in parts for batch in part.held_out if batch.scored.any()]
        return DataSplit([part.tuning[0] for part in parts], held_out, max(p.dt for p in parts))

    def _groups(self, logs: Sequence[Log]) -> list[tuple[list[Log], Sampling]]:
        """Group the logs that differ only in length, so that each group compiles once."""
        groups: dict[Any, tuple[list[Log], Sampling]] = {}
        for index, log in enumerate(logs):
            sampling = validate_log(self.observer, log, self.solver).sampling
            widths = tuple((name, value.shape[1]) for name, value in _signals(log).items())
            may_pad = log.timeline.even and not self.whole_logs
            kind = (jax.tree.structure(sampling), log.dt, widths) if may_pad else index
            members, _ = groups.setdefault(kind, ([], sampling))
            members.append(log)
        return list(groups.values())

    def _stacked(self, logs: list[Log], sampling: Sampling, holdout: float) -> DataSplit:
        """One group of logs as a batch to tune on, and a batch that scores their held-out ends."""
        timeline = max(logs, key=len).timeline
        ends = np.array([len(log) for log in logs])
        starts, splits = np.transpose([self.span(log, holdout) for log in logs])
        # Rounding the length up lets most logs of other lengths share the compilation.
        length = ends.max() if self.whole_logs else padded_length(int(ends.max()), 1, len(logs))
        rows = np.arange(length)
        is_padded = (splits < length).any() and not self.whole_logs
        runs = [_signals(log) for log in logs]

        def batch(firsts: np.ndarray, stops: np.ndarray) -> Batch:
            # Each log's last row before its stop is repeated, so that later ones have no effect.
            shown = np.minimum(rows, (ends if self.whole_logs else stops)[:, None] - 1)
            signals: dict[str, Array] = {
                name: np.stack([run[name][at] for run, at in zip(runs, shown, strict=True)])
                for name in runs[0]
            }
            scored = (rows >= firsts[:, None]) & (rows < stops[:, None])
            for mask, log, stop in zip(scored, logs, stops, strict=True):
                settled = mask[:stop] & ~self._recovering(log)[:stop]
                if not self.scores_gaps:
                    settled &= ~_unsettled_rows(np.isnan(log.y[:stop]))
                if settled.any():
                    mask[:stop] = settled
            return Batch(
                sampling,
                intervals=None if timeline.even else timeline.intervals[shown[0]],
                signals=signals,
                scored=scored,
                lengths=stops if is_padded else None,
                timeline=timeline if self.whole_logs else None,
                skipped=int(starts[0]) if self.whole_logs else 0,
                starts_at_once=not np.isnan(signals["y"][:, 0]).any(),
            )

        tuned = zip(logs, splits, strict=True)
        dt = max(usual_spacing(log.timeline, np.isnan(log.y[:stop])) for log, stop in tuned)
        return DataSplit([batch(starts, splits)], [batch(splits, ends)] if holdout else [], dt)

    def _recovering(self, log: Log) -> Bool[np.ndarray, " rows"]:
        """After each break, as many rows as are usually skipped, but at most half of those left."""
        is_recovering = np.zeros(len(log), bool)
        rows = next((rows for known, rows in self.breaks if known is log), [])
        for row, following in itertools.pairwise([*rows, len(log)]):
            is_recovering[row : row + min(len(log) // 10, (following - row + 1) // 2)] = True
        return is_recovering

    def _simulated(self, scenario: Scenario, key: PRNGKeyArray) -> Batch:
        """An open loop is simulated here, once. A closed one depends on the observer, and waits."""
        sampling = validate_scenario(self.observer, scenario, self.solver)
        timeline = scenario.timeline
        keys = jax.random.split(key, self.runs if scenario.is_random else 1)
        skipped = self._skipped(timeline, 0)
        scored = np.tile(np.arange(len(scenario.t)) >= skipped, (len(keys), 1))
        batch = Batch(sampling, timeline.uneven_intervals, scored)
        if self.whole_logs:
            batch = dataclasses.replace(batch, timeline=timeline, skipped=skipped)
        if scenario.controller is not None:
            return dataclasses.replace(batch, scenario=scenario, keys=keys)
        signals = _simulate_runs(scenario, keys)
        if "x" in signals:
            check_simulated(signals["x"], scenario.t)
        return dataclasses.replace(batch, signals=signals)

    def _skipped(self, timeline: Timeline, first: int) -> int:
        """The number of rows to skip. By default a tenth, or the observer's buffer, up to half."""
        if self.skip is not None:
            return timeline.samples_in(self.skip)
        start = timeline.elapsed[first]
        duration = timeline.elapsed[-1] - start
        buffer = (self.observer.max_delay or 0.0) + PlantDelays.of(self.observer.plant).span
        return timeline.samples_in(float(start + min(max(duration / 10, buffer), duration / 2)))


def _unsettled_rows(missing: Bool[np.ndarray, "rows channels"]) -> Bool[np.ndarray, " rows"]:
    """The rows in a gap or soon after it, whose large errors would decide a whole log's loss."""
    is_unsettled = np.zeros(len(missing), bool)
    may_have_gaps = missing.any(axis=0) & ((~missing).sum(axis=0) > 1)
    for channel in missing.T[may_have_gaps]:
        present = np.flatnonzero(~channel)
        spacings = np.diff(present)
        for k in np.flatnonzero(spacings > GAP * np.median(spacings)):
            is_unsettled[present[k] + 1 : present[k + 1] + _RECOVERY * spacings[k]] = True
    return is_unsettled & (is_unsettled.mean() <= _MOST_UNSETTLED)


def _signals(log: Log) -> dict[str, Array]:
    named = {name: getattr(log, name) for name in ("y", "y_std", "u", *SIGNALS)}
    return {name: value for name, value in named.items() if value is not None}


@eqx.filter_jit
def _simulate_runs(scenario: Scenario, keys: PRNGKeyArray) -> dict[str, Array]:
    return jax.vmap(lambda key: run(scenario, key).signals())(keys)
