"""From the rows that were read to samples in order of time, on one time line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.timelines import NANOSECONDS, Stamps
from ..errors import InputError, argument
from .names import TIME_UNITS
from .selection import LoggedSignal
from .table import Options, SampleClock, Table, TableData, note, places
from .times import stamps_of, unit_of

# Instruments write this for a reading beyond their range.
_OVERRANGE = 9.9e37
# Unless they are to be skipped, more damaged rows than this, and than this share, are refused.
_FEW = 2
_FEW_SHARE = 0.1
# If more stamps than this share repeat, they are too coarse for the samples.
_COARSE = 0.3
_FILL_IN = "Fill in the input that was applied, or set " + argument("hold_input", True)
_FILL_IN += " if it is logged on change."
_KEEP_ONE = argument("repeats") + " to 'first', 'last' or 'mean', for one sample at each time."


class Samples(NamedTuple):
    """The values of some signals, at times that they share."""

    stamps: Stamps
    columns: dict[LoggedSignal, np.ndarray]
    # What messages call each row.
    numbers: np.ndarray
    noun: str
    # The numbers of the rows that were damaged, and stand as missing samples.
    damaged: frozenset[int] = frozenset()

    def at(self, rows: Any) -> "Samples":
        columns = {signal: values[rows] for signal, values in self.columns.items()}
        return Samples(self.stamps.at(rows), columns, self.numbers[rows], self.noun, self.damaged)

    def place(self, row: Any) -> str:
        return f"{self.noun} {self.numbers[row]}"

    @property
    def order(self) -> np.ndarray:
        """The times in their most exact form, for comparing."""
        return self.stamps.seconds if self.stamps.ticks is None else self.stamps.ticks


def read_samples(
    table: Table, clock: SampleClock, signals: list[LoggedSignal], options: Options
) -> Samples:
    """Read the signals of one clock: a single run, in order, with one sample at each time."""
    data = _without_empty_rows(table.read(sorted({each.column for each in signals}), clock))
    _find_faults(data, signals)
    data = _without_faults(data, options)
    columns = {signal: data.columns[signal.column] for signal in signals}
    stamps = stamps_of(table, clock, data, options)
    samples = Samples(stamps, columns, data.numbers, data.faults.noun)
    is_valid = np.isfinite(stamps.seconds)
    if not is_valid.all():
        for row in np.flatnonzero(~is_valid):
            data.faults.add(samples.numbers[row], f"The time is invalid at {samples.place(row)}.")
        samples = samples.at(is_valid)
    if (samples.order[1:] <= samples.order[:-1]).any() or options.run is not None:
        samples = _one_run(_without_stray_stamps(samples, data, options), options.run)
        samples = _without_repeats(samples, options.repeats, _remedy_for_coarse(table, clock))
    data.faults.report("skipped" if data.times else "taken for missing samples")
    return samples if data.times else samples._replace(damaged=frozenset(data.faults.numbers))


def _rows(data: TableData, kept: Any) -> TableData:
    columns = {k: values[kept] for k, values in data.columns.items()}
    times = [each.at(kept) for each in data.times]
    return data._replace(columns=columns, times=times, numbers=data.numbers[kept])


def _is_missing(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.ndim == 1 else np.asarray(np.isnan(values).all(axis=1))


def _without_empty_rows(data: TableData) -> TableData:
    """Drop padding: editors add it to a file, and loggers to a column that ends early."""
    untimed = [_is_missing(each.seconds) for each in data.times]
    if untimed and not untimed[0].any():
        return data
    if untimed and untimed[0].all() and not data.faults.numbers:
        # An instrument may leave the column of times empty, and state the step.
        data = data._replace(times=[])
        untimed = []
    is_empty = np.logical_and.reduce([*untimed, *map(_is_missing, data.columns.values())])
    is_empty &= ~np.isin(data.numbers, list(data.faults.numbers))
    if untimed:
        return _rows(data, ~is_empty)
    # With no times an empty row is a missing sample, except at the end of text.
    padding = int(is_empty[::-1].argmin()) if data.is_text else 0
    return _rows(data, slice(len(is_empty) - padding))


def _find_faults(data: TableData, signals: list[LoggedSignal]) -> None:
    """Add the rows that have no valid time, or a reading beyond range, to the faults."""
    faults, noun = data.faults, data.faults.noun
    for each in data.times:
        for number in data.numbers[np.nonzero(~np.isfinite(each.seconds))[0]]:
            if number not in faults.numbers:
                faults.add(number, f"The time is missing or invalid at {noun} {number}.")
    for signal in signals:
        values = data.columns[signal.column]
        is_overrange = (values >= _OVERRANGE) | (values <= -_OVERRANGE)
        for place in zip(*np.nonzero(is_overrange), strict=True):
            number = int(data.numbers[place[0]])
            where = f"at {noun} {number}; a bad sample is blank or NaN"
            faults.add(number, f"Column {signal.name!r} is {values[place]:g} {where}.")


def _without_faults(data: TableData, options: Options) -> TableData:
    """Drop the damaged rows; or, where a row's place is its time, mark them as missing."""
    if not data.faults.numbers:
        return data
    is_bad = np.isin(data.numbers, list(data.faults.numbers))
    is_few = is_bad.sum() <= max(_FEW, _FEW_SHARE * len(is_bad))
    if is_bad.all() or not (is_few or options.bad_rows == "skip"):
        data.faults.refuse(bool(is_bad.all()))
    if data.times:
        return _rows(data, ~is_bad)
    for values in data.columns.values():
        values[is_bad] = np.nan
    return data


def _without_stray_stamps(samples: Samples, data: TableData, options: Options) -> Samples:
    """Refuse or skip each row that is out of order between two that are in order."""
    if options.run is not None and options.bad_rows != "skip":
        return samples
    t = samples.order
    is_stray = np.zeros(len(t), bool)
    is_stray[1:-1] = (t[:-2] < t[2:]) & ((t[1:-1] < t[:-2]) | (t[1:-1] > t[2:]))
    # Of two neighbours that have changed places, one is enough.
    is_stray[1:] &= ~is_stray[:-1]
    for row in np.flatnonzero(is_stray):
        fall = row + 1 if t[row] > t[row + 1] else row
        what = f"{samples.place(fall)}: {samples.place(row)} is out of order."
        data.faults.add(samples.numbers[row], f"Time runs backwards at {what}")
    return samples.at(~is_stray) if options.bad_rows == "skip" else samples


def _one_run(samples: Samples, run: int | None) -> Samples:
    """The samples of one run, where each fall of the time starts another."""
    t = samples.order
    starts = [0, *(np.flatnonzero(t[1:] < t[:-1]) + 1)]
    if run is None and len(starts) > 1:
        remedy = "Sort the rows by time."
        if len(starts) < len(t) / 2 or len(starts) == 2:
            remedy = "If the clock restarts, set " + argument("run")
            remedy += f" to one of its {len(starts):,} runs, from 0. Otherwise sort the rows."
        where = places(samples.noun, samples.numbers[starts[1:]])
        raise InputError(f"Time runs backwards at {where}. " + remedy)
    run = run or 0
    if run >= len(starts):
        raise InputError(f"There is no run {run}: they go from 0 to {len(starts) - 1}.")
    ends = [*starts[1:], None]
    return samples.at(slice(starts[run], ends[run]))


def _remedy_for_coarse(table: Table, clock: SampleClock) -> str | None:
    """Advice to use the next column too, if it may hold the part of a second that stamps lack."""
    if len(clock.columns) != 1 or clock.columns[0] + 1 >= len(table.headings):
        return None
    both = (clock.columns[0], clock.columns[0] + 1)
    own, beside = (TIME_UNITS.get(unit_of(table, k), 1.0) for k in both)
    if own == 1 and beside < 1:
        return "Set " + argument("time") + f" to both columns, {list(map(table.name_of, both))}."
    return None


def _without_repeats(samples: Samples, repeats: str, remedy: str | None) -> Samples:
    is_repeat = np.append(False, samples.order[1:] == samples.order[:-1])
    if not is_repeat.any():
        return samples
    if repeats == "error":
        if remedy is None and is_repeat.mean() > _COARSE:
            use_rate = argument("rate") + " in place of " + argument("time")
            remedy = "If the stamps are too coarse, set " + use_rate + "; or else set " + _KEEP_ONE
        where = places(samples.noun, samples.numbers[is_repeat])
        raise InputError(f"Time repeats at {where}. " + (remedy or "Set " + _KEEP_ONE))

    def one_each(values: np.ndarray) -> np.ndarray:
        """The first, last or mean value at each time, passing over those that are missing."""
        groups = pd.DataFrame(values).groupby(np.cumsum(~is_repeat))
        return getattr(groups, repeats)().to_numpy().reshape(-1, *values.shape[1:])

    columns = {signal: one_each(values) for signal, values in samples.columns.items()}
    return samples.at(~is_repeat)._replace(columns=columns)


def merged(parts: Sequence[Samples]) -> Samples:
    """Samples at the times of all the clocks. A signal is missing at the times of the others."""
    if len(parts) == 1:
        return parts[0]
    stamps = [part.stamps for part in parts]
    seconds = np.concatenate([each.seconds for each in stamps])
    is_exact = all(t.ticks is not None and t.per_second == stamps[0].per_second for t in stamps)
    if max(each.seconds[0] for each in stamps) > min(each.seconds[-1] for each in stamps):
        raise InputError("The signals' own times do not overlap. Choose signals of one recording.")
    if is_exact:
        keys = np.concatenate([part.order for part in parts])
    else:
        keys = np.round((seconds - seconds.min()) * NANOSECONDS)
    keys, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    columns = {}
    ends = np.cumsum([len(part.numbers) for part in parts])
    for part, own in zip(parts, np.split(rows, ends[:-1]), strict=True):
        for signal, values in part.columns.items():
            columns[signal] = np.full((len(keys), *values.shape[1:]), np.nan)
            columns[signal][own] = values
    rounding = max(each.rounding for each in stamps)
    together = Stamps(seconds[firsts], rounding, keys if is_exact else None, stamps[0].per_second)
    numbers = np.concatenate([part.numbers for part in parts])[firsts]
    return Samples(together, columns, numbers, parts[0].noun)


def with_held_inputs(samples: Samples, inputs: list[LoggedSignal], options: Options) -> Samples:
    """Fill the inputs' gaps by a zero-order hold, and drop the samples before their first."""
    if not any(np.isnan(samples.columns[signal]).any() for signal in inputs):
        return samples
    columns = dict(samples.columns)
    first = 0
    # A damaged row has lost its input too.
    is_excused = np.isin(samples.numbers, list(samples.damaged))
    for signal in inputs:
        values = columns[signal].reshape(len(is_excused), -1)
        is_absent = np.isnan(values).any(axis=1)
        if not is_absent.any():
            continue
        if is_absent.all() or (not options.hold_input and (is_absent & ~is_excused).any()):
            where = samples.place((is_absent & ~is_excused).argmax())
            what = "has no value" if is_absent.all() else f"is nan at {where}"
            raise InputError(f"Column {signal.name!r} {what}. " + _FILL_IN)
        columns[signal] = pd.DataFrame(values).ffill().to_numpy()
        first = max(first, int(np.isnan(columns[signal]).any(axis=1).argmin()))
    if first:
        note(f"{first:,} sample(s) before the first known input were left out.")
    return samples._replace(columns=columns).at(slice(first, None))
