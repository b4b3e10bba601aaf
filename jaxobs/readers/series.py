"""From the rows that were read to samples in order of time, on one time line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.timelines import NANOSECONDS, Stamps
from ..errors import InputError
from .faults import note, places
from .names import TIME_UNITS
from .shapes import Signal
from .table import Body, Clock, Options, Table
from .times import stamps_of, unit_of

# Instruments write this for a reading beyond their range.
_OVERRANGE = 9.9e37
# Unless they are to be skipped, more damaged rows than this, and than this share, are refused.
_FEW, _FEW_SHARE = 2, 0.1
# If more stamps than this share repeat, they are too coarse for the samples.
_COARSE = 0.3
_FILL_IN = "Fill in the input that was applied, or set hold_input=True if it is logged on change."


class Series(NamedTuple):
    """The signals of one clock."""

    stamps: Stamps
    columns: dict[Signal, np.ndarray]
    # What messages call each row.
    numbers: np.ndarray
    noun: str
    # Those of the rows that were damaged, and stand as missing samples.
    damaged: frozenset[int] = frozenset()

    def at(self, rows: Any) -> "Series":
        columns = {signal: values[rows] for signal, values in self.columns.items()}
        return self._replace(
            stamps=self.stamps.at(rows), columns=columns, numbers=self.numbers[rows]
        )

    def place(self, row: Any) -> str:
        return f"{self.noun} {self.numbers[row]}"

    @property
    def order(self) -> np.ndarray:
        return self.stamps.seconds if self.stamps.ticks is None else self.stamps.ticks


def series_of(table: Table, clock: Clock, signals: list[Signal], options: Options) -> Series:
    body = _without_empty_rows(table.read(sorted({each.column for each in signals}), clock))
    _find_faults(body, signals)
    body = _without_faults(body, options)
    columns = {signal: body.columns[signal.column] for signal in signals}
    series = Series(stamps_of(table, clock, body, options), columns, body.numbers, body.faults.noun)
    if not (is_valid := np.isfinite(series.stamps.seconds)).all():
        for row in np.flatnonzero(~is_valid):
            body.faults.add(series.numbers[row], f"The time is invalid at {series.place(row)}.")
        series = series.at(is_valid)
    if (series.order[1:] <= series.order[:-1]).any() or options.run is not None:
        series = _one_run(_without_stray_stamps(series, body, options), options.run)
        series = _without_repeats(series, options.repeats, _remedy_for_coarse(table, clock))
    body.faults.report("skipped" if body.times else "taken for missing samples")
    return series if body.times else series._replace(damaged=frozenset(body.faults.numbers))


def _rows(body: Body, kept: Any) -> Body:
    columns = {k: values[kept] for k, values in body.columns.items()}
    times = [each.at(kept) for each in body.times]
    return body._replace(columns=columns, times=times, numbers=body.numbers[kept])


def _is_missing(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.ndim == 1 else np.asarray(np.isnan(values).all(axis=1))


def _without_empty_rows(body: Body) -> Body:
    """Editors pad a file, and a short column is padded to its neighbours' length."""
    untimed = [_is_missing(each.seconds) for each in body.times]
    if untimed and not untimed[0].any():
        return body
    if untimed and untimed[0].all() and not body.faults.numbers:
        # An instrument may leave the column of times empty, and state the step.
        body, untimed = body._replace(times=[]), []
    is_empty = np.logical_and.reduce([*untimed, *map(_is_missing, body.columns.values())])
    is_empty &= ~np.isin(body.numbers, list(body.faults.numbers))
    if untimed:
        return _rows(body, ~is_empty)
    return _rows(body, slice(len(is_empty) - int(is_empty[::-1].argmin()) * body.is_text))


def _find_faults(body: Body, signals: list[Signal]) -> None:
    faults, noun = body.faults, body.faults.noun
    for each in body.times:
        for number in body.numbers[np.nonzero(~np.isfinite(each.seconds))[0]]:
            if number not in faults.numbers:
                faults.add(number, f"The time is missing or invalid at {noun} {number}.")
    for signal in signals:
        values = body.columns[signal.column]
        for place in zip(
            *np.nonzero((values >= _OVERRANGE) | (values <= -_OVERRANGE)), strict=True
        ):
            number = int(body.numbers[place[0]])
            where = f"at {noun} {number}; a bad sample is blank or NaN"
            faults.add(number, f"Column {signal.name!r} is {values[place]:g} {where}.")


def _without_faults(body: Body, options: Options) -> Body:
    if not body.faults.numbers:
        return body
    is_bad = np.isin(body.numbers, list(body.faults.numbers))
    is_few = is_bad.sum() <= max(_FEW, _FEW_SHARE * len(is_bad))
    if is_bad.all() or not (is_few or options.bad_rows == "skip"):
        body.faults.refuse(bool(is_bad.all()))
    if body.times:
        return _rows(body, ~is_bad)
    for values in body.columns.values():
        values[is_bad] = np.nan
    return body


def _without_stray_stamps(series: Series, body: Body, options: Options) -> Series:
    """One row that is out of order between two that are in order has a damaged stamp."""
    t = series.order
    is_stray = np.zeros(len(t), bool)
    is_stray[1:-1] = (t[:-2] < t[2:]) & ((t[1:-1] < t[:-2]) | (t[1:-1] > t[2:]))
    # Of two neighbours that have changed places, one is enough.
    is_stray[1:] &= ~is_stray[:-1]
    for row in (
        np.flatnonzero(is_stray) if options.run is None or options.bad_rows == "skip" else ()
    ):
        fall = row + (t[row] > t[row + 1])
        what = f"Time runs backwards at {series.place(fall)}: {series.place(row)} is out of order."
        body.faults.add(series.numbers[row], what)
    return series.at(~is_stray) if options.bad_rows == "skip" else series


def _one_run(series: Series, run: int | None) -> Series:
    t = series.order
    starts = [0, *(np.flatnonzero(t[1:] < t[:-1]) + 1)]
    if run is None and len(starts) > 1:
        remedy = (
            f"If the clock restarts, set run to one of its {len(starts):,} runs, from 0. Otherwise "
            "sort the rows."
            if len(starts) < len(t) / 2 or len(starts) == 2
            else "Sort the rows by time."
        )
        raise InputError(
            f"Time runs backwards at {places(series.noun, series.numbers[starts[1:]])}. {remedy}"
        )
    if (run or 0) >= len(starts):
        raise InputError(f"There is no run {run}: they go from 0 to {len(starts) - 1}.")
    return series.at(slice(*list(zip(starts, [*starts[1:], None], strict=True))[run or 0]))


def _remedy_for_coarse(table: Table, clock: Clock) -> str | None:
    """The next column may hold the part of a second that these stamps lack."""
    if len(clock.columns) == 1 and (k := clock.columns[0]) + 1 < len(table.headings):
        own, beside = (TIME_UNITS.get(unit_of(table, each), 1.0) for each in (k, k + 1))
        if beside < own == 1:
            return f"Set time to both columns, {[table.name_of(k), table.name_of(k + 1)]}."
    return None


def _without_repeats(series: Series, repeats: str, remedy: str | None) -> Series:
    is_repeat = np.append(False, series.order[1:] == series.order[:-1])
    if not is_repeat.any():
        return series
    if repeats == "error":
        keep_one = "repeats to 'first', 'last' or 'mean', for one sample at each time"
        coarse = f"If the stamps are too coarse, set rate in place of time; or else set {keep_one}."
        remedy = remedy or (coarse if is_repeat.mean() > _COARSE else f"Set {keep_one}.")
        raise InputError(
            f"Time repeats at {places(series.noun, series.numbers[is_repeat])}. {remedy}"
        )

    def one_each(values: np.ndarray) -> np.ndarray:
        """Missing values are passed over."""
        groups = pd.DataFrame(values).groupby(np.cumsum(~is_repeat))
        return getattr(groups, repeats)().to_numpy().reshape(-1, *values.shape[1:])

    columns = {signal: one_each(values) for signal, values in series.columns.items()}
    return series.at(~is_repeat)._replace(columns=columns)


def merged(parts: Sequence[Series]) -> Series:
    """On all their times together. A signal is missing at the times of the others."""
    if len(parts) == 1:
        return parts[0]
    stamps = [part.stamps for part in parts]
    seconds = np.concatenate([each.seconds for each in stamps])
    is_exact = len({each.per_second for each in stamps}) == 1 and all(
        each.ticks is not None for each in stamps
    )
    if max(each.seconds[0] for each in stamps) > min(each.seconds[-1] for each in stamps):
        raise InputError("The signals' own times do not overlap. Choose signals of one recording.")
    keys = (
        np.concatenate([part.order for part in parts])
        if is_exact
        else np.round((seconds - seconds.min()) * NANOSECONDS)
    )
    keys, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    columns, ends = {}, np.cumsum([len(part.numbers) for part in parts])
    for part, own in zip(parts, np.split(rows, ends[:-1]), strict=True):
        for signal, values in part.columns.items():
            columns[signal] = np.full((len(keys), *values.shape[1:]), np.nan)
            columns[signal][own] = values
    rounding = max(each.rounding for each in stamps)
    together = Stamps(seconds[firsts], rounding, keys if is_exact else None, stamps[0].per_second)
    numbers = np.concatenate([part.numbers for part in parts])[firsts]
    return Series(together, columns, numbers, parts[0].noun)


def with_held_inputs(series: Series, inputs: list[Signal], options: Options) -> Series:
    """An input keeps its value until the next, and what comes before its first is left out."""
    if not any(np.isnan(series.columns[signal]).any() for signal in inputs):
        return series
    columns, first = dict(series.columns), 0
    # A damaged row has lost its input too.
    is_excused = np.isin(series.numbers, list(series.damaged))
    for signal in inputs:
        values = columns[signal].reshape(len(is_excused), -1)
        if not (is_absent := np.isnan(values).any(axis=1)).any():
            continue
        if is_absent.all() or (not options.hold_input and (is_absent & ~is_excused).any()):
            where = series.place((is_absent & ~is_excused).argmax())
            what = "has no value" if is_absent.all() else f"is nan at {where}"
            raise InputError(f"Column {signal.name!r} {what}. {_FILL_IN}")
        columns[signal] = pd.DataFrame(values).ffill().to_numpy()
        first = max(first, int(np.isnan(columns[signal]).any(axis=1).argmin()))
    if first:
        note(f"{first:,} sample(s) before the first known input were left out.")
    return series._replace(columns=columns).at(slice(first, None))
