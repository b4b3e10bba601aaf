"""Finding the column and the clock of each signal that was asked for.

A table may have several clocks. It may also be long: one column then names the signal whose value
each row holds.
"""

import collections
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, argument, message_of
from . import names
from .cells import decimal_mark, to_numbers
from .names import Column, matches, split_unit, words_of
from .table import Options, SampleClock, Table, note

_USUAL_TIMES = ("time", "t", "timestamp", names.MONITOR_STAMP)
_VALUES = ("value", "values", "val", "data", "reading")
# A column is judged to be a clock by this many rows.
FIRST_ROWS = 50


class LoggedSignal(NamedTuple):
    column: int
    clock: SampleClock
    # What messages and figures call the signal.
    name: str | int


def clocks_of_columns(
    headings: Sequence[str], first_cells: Callable[[int], list[str]]
) -> dict[int, SampleClock]:
    """Each column's clock, where rising time columns of one kind recur: the last to its left."""
    times = [k for k, heading in enumerate(headings[:-1]) if names.is_time_like(heading)]

    def kind(k: int) -> tuple[str, ...]:
        """A time column's unit and words, less numbers and the name of the signal beside it."""
        beside = set(words_of(split_unit(headings[k + 1])[0])) - {"time", "t"}
        name, unit = split_unit(headings[k])
        return unit, *(word for word in words_of(name) if word not in beside)

    def rises(k: int) -> bool:
        cells = first_cells(k)
        values = to_numbers(cells, decimal_mark(cells, "") or ",")
        steps = np.diff(values[~np.isnan(values)])
        return not len(steps) or bool((steps >= 0).all() and 2 * (steps > 0).sum() > len(steps))

    times = [k for k in times if k + 1 not in times]
    times = list(filter(rises, times)) if len(times) > 1 else []
    kinds = collections.Counter(map(kind, times))
    times = [k for k in times if kinds[kind(k)] > 1]
    signals = [k for k in range(times[0], len(headings)) if k not in times] if times else []
    return {k: SampleClock((max(time for time in times if time < k),)) for k in signals}


def chosen_signals(
    table: Table, time: list[Column], chosen: dict[str, list[Column]], options: Options
) -> dict[str, list[LoggedSignal]]:
    """The signals of each part of a log, such as "y", from the columns that the user chose."""
    every = [column for columns in chosen.values() for column in columns]
    labelled = {column: found for column in every if (found := _labelled(table, column))}
    columns = {column: _find(table, column) for column in every if column not in labelled}
    own = [table.own_clocks.get(k) for k in columns.values()]
    if time:
        common = _given_clock(table, time, own)
    elif options.rate:
        common = table.clock
    else:
        common = _usual_clock(table, list(columns.values()))
    if not chosen.get("y"):
        # The empty name stands for a column that the user did not choose.
        columns[""] = _only_other_column(table, [*common.columns, *columns.values()])
        chosen = {**chosen, "y": [""]}
        own.append(table.own_clocks.get(columns[""]))
    # A time that was given counts for all, unless it is just one signal's own.
    own_columns = [each.columns for each in own if each and each.columns]
    is_for_all = common.columns not in own_columns if time else not own_columns
    keeps_own = options.rate is None and not (common.columns and is_for_all)

    def signal(column: Column) -> LoggedSignal:
        if column in labelled:
            k, label = labelled[column]
            values = _value_column(table, common, k)
            return LoggedSignal(values, common._replace(only=(k, label)), label)
        k = columns[column]
        _check_is_one_signal(table, k)
        clock = table.own_clocks.get(k, common) if keeps_own else common
        return LoggedSignal(k, clock, table.name_of(k))

    return {part: list(map(signal, columns)) for part, columns in chosen.items() if columns}


def _find(table: Table, column: Column) -> int:
    if isinstance(column, str) and not matches(table.headings, column):
        found = names.by_alias(table.aliases, column)
        if len(found) == 1:
            return found.pop()
        if found:
            fitting = ", ".join(repr(table.headings[k]) for k in sorted(found))
            raise InputError(f"{column!r} fits {fitting}. Give one of those.")
    try:
        return names.find_column(table.headings, column)
    except ValueError as error:
        labels = [label for k in _name_columns(table) for label in table.labels[k]()[:40]]
        if not labels or not names.is_name(column):
            raise
        listed = ", ".join(map(repr, labels))
        raise InputError(message_of(error) + f" Its rows name {listed}.") from None


def _usual_clock(table: Table, signals: list[int]) -> SampleClock:
    """The clock of a column with a usual name. A capital T may be a temperature, so it is last."""
    named = (matches(table.headings, name) for name in _USUAL_TIMES)
    found = [columns[0] for columns in named if len(columns) == 1]

    def is_sure(k: int) -> bool:
        unit = split_unit(table.headings[k])[1] or table.units[k]
        return names.is_time_like(table.headings[k]) or unit in names.TIME_UNITS

    ranked = [*filter(is_sure, found), *(k for k in found if k not in signals)]
    return table.clock._replace(columns=tuple(ranked[:1]))


def _given_clock(table: Table, time: list[Column], own: list[SampleClock | None]) -> SampleClock:
    try:
        return table.clock._replace(columns=tuple(_find(table, column) for column in time))
    except ValueError:
        # A name that every signal's own time has means that one.
        clocks = [each for each in own if each and each.columns]
        tails = [re.split(r"[./:]", table.headings[each.columns[0]])[-1] for each in clocks]
        is_common = all(matches([tail], str(time[0])) for tail in tails)
        if len(time) > 1 or not 0 < len(own) == len(clocks) or not is_common:
            raise
        return clocks[0]


def _only_other_column(table: Table, taken: list[int]) -> int:
    others = [k for k in range(len(table.headings)) if k not in taken]
    if len(others) != 1:
        listed = ", ".join(repr(table.name_of(k)) for k in others[:30])
        raise InputError("Set " + argument("y") + f" to the measured column(s), from: {listed}.")
    return others[0]


def _name_columns(table: Table) -> list[int]:
    """The columns that may say whose value a row holds."""
    values = {k for name in _VALUES for k in matches(table.headings, name)}
    is_long = bool(values) or len(table.headings) - len(table.labels) == 2
    return [k for k in table.labels if k not in values] if is_long else []


def _labelled(table: Table, column: Column) -> tuple[int, str] | None:
    """In a long table, the column of names that holds this name, and its spelling there."""
    if not names.is_name(column) or matches([*table.headings, *table.aliases], str(column)):
        return None
    for k in _name_columns(table):
        labels = table.labels[k]()
        if matches(labels, str(column)):
            return k, labels[names.find_column(labels, column)]
    return None


def _value_column(table: Table, clock: SampleClock, name_column: int) -> int:
    others = [k for k in range(len(table.headings)) if k not in (*clock.columns, *table.labels)]
    found = [k for name in _VALUES for k in matches(table.headings, name)] or others
    if len(found) != 1:
        what = f"Column {table.name_of(name_column)!r} names the signals, but it is not clear which"
        remedy = "Set " + argument("time") + ", or head that column 'value'."
        raise InputError(f"{what} holds their values. " + remedy)
    return found[0]


def _check_is_one_signal(table: Table, column: int) -> None:
    """Warn if the column of values of a long table was chosen, in place of one of its names."""
    if not any(matches([table.headings[column]], name) for name in _VALUES):
        return
    for k in _name_columns(table)[:1]:
        labels = table.labels[k]()
        if 1 < len(labels) < 1000:
            what = f"{table.name_of(column)!r} may hold several signals by turns"
            remedy = f"For one of them, give its name, such as {labels[0]!r}."
            note(f"{what}, which {table.name_of(k)!r} names. {remedy}")
