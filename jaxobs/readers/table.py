"""`Table`, which the reader of every format returns, and the `Options` that it is given."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..data.timelines import Stamps
from .faults import Faults
from .names import HERTZ, TIME_UNITS, Column, is_name, split_unit

_STEPS = re.compile(
    r"(?:x ?)?increment|delta ?[xt]|dt|ts|"
    r"(?:sampl(?:e|ing)|time) ?(?:interval|period|step)|sample ?time"
)
_RATES = re.compile(r"fs|rate|sampl(?:e|ing) ?(?:rate|frequency)")


class Options(NamedTuple):
    """The user's settings for what a file leaves ambiguous."""

    # Every column that was asked for, by which a header is recognised.
    wanted: list[Column]
    rate: float | None
    time_unit: str | None
    time_format: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    skip_rows: int
    sheet: str | int | None
    bad_rows: str
    repeats: str
    run: int | None
    hold_input: bool

    @property
    def names(self) -> list[str]:
        return [str(column) for column in self.wanted if is_name(column)]

    @property
    def numbers(self) -> list[int]:
        return [int(column) for column in self.wanted if not is_name(column)]


class SampleClock(NamedTuple):
    """Where some signals' times come from: columns, or a stated sample time."""

    # Two columns are a date and a time of day, or seconds and a fraction.
    columns: tuple[int, ...] = ()
    # The sample time and the first sample's time, where the file states them.
    step: float | None = None
    start: float = 0.0
    # In a long table, the column of names and the name whose rows are meant.
    only: tuple[int, str] | None = None


class TableData(NamedTuple):
    """The signals and times that `Table.read` was asked for."""

    # Each signal, shaped (rows,) or (rows, channels).
    columns: dict[int, np.ndarray]
    # Each time column in its own unit; or just one, in seconds, if they held dates.
    times: list[Stamps]
    are_dates: bool
    # The number by which messages call each row.
    numbers: np.ndarray
    faults: Faults
    # Whether it came from rows of text, which may end in empty ones.
    is_text: bool


class Table(NamedTuple):
    """A file's columns, of which only the headings have been read so far."""

    headings: list[str]
    units: list[str]
    # read(the columns of some signals, the clock that they share)
    read: Callable[[list[int], SampleClock], TableData]
    # The clock of signals with no time column, and the clocks that some have to themselves.
    clock: SampleClock = SampleClock()
    own_clocks: Mapping[int, SampleClock] = {}
    # Other names of columns, such as their whole paths.
    aliases: Mapping[str, set[int]] = {}
    # For each column of text, a function that lists its distinct values.
    labels: Mapping[int, Callable[[], list[str]]] = {}

    def name_of(self, column: int) -> str | int:
        return self.headings[column].strip() or column


def stated_timing(facts: Iterable[tuple[str, float]]) -> SampleClock:
    """The sample time and start among a file's labelled numbers."""
    steps = []
    start = 0.0
    for label, value in facts:
        name, unit = split_unit(label.strip().rstrip("=:"))
        name = name.replace("_", " ")
        if _STEPS.fullmatch(name) and value > 0 and (not unit or unit in TIME_UNITS):
            steps.append(value * TIME_UNITS.get(unit, 1.0))
        elif _RATES.fullmatch(name) and value > 0 and unit in HERTZ:
            steps.append(1 / (value * HERTZ[unit]))
        elif name in ("start", "x0", "t0") and (not unit or unit in TIME_UNITS):
            start = value * TIME_UNITS.get(unit, 1.0)
    # A file that contradicts itself states nothing.
    agreed = bool(steps) and max(steps) < 1.001 * min(steps)
    return SampleClock((), steps[0] if agreed else None, start)
