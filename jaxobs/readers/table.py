"""`Table`, which every format's reader returns, the `Options` it is given, and its `Faults`."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..data.timelines import Stamps
from ..errors import InputError, argument, warn
from .names import HERTZ, TIME_UNITS, Column, is_name, split_unit

# fault(row, what is wrong with it). A third argument is a remedy for which skipping is no cure.
Fault = Callable[..., None]
_STEPS = re.compile(
    r"(?:x ?)?increment|delta ?[xt]|dt|ts|"
    r"(?:sampl(?:e|ing)|time) ?(?:interval|period|step)|sample ?time"
)
_RATES = re.compile(r"fs|rate|sampl(?:e|ing) ?(?:rate|frequency)")
_LISTED = 5
CORRECT_OR_SKIP = "Correct or delete it, or set " + argument("bad_rows", "skip") + "."
_CHECK_COLUMNS = "That is all of them: check the columns that were chosen."


def note(message: str) -> None:
    """Tell the user of a guess that was made, or of something that was left out."""
    warn(message, UserWarning)


def places(noun: str, numbers: Sequence[int] | np.ndarray) -> str:
    """Rows as a message lists them: "line 5", or "lines 1, 2, 3, 4, 5 and 20 more"."""
    plural = "s" if len(numbers) > 1 else ""
    more = f" and {len(numbers) - _LISTED:,} more" if len(numbers) > _LISTED else ""
    return f"{noun}{plural} {', '.join(map(str, numbers[:_LISTED]))}{more}"


class Faults:
    """The damaged rows of one reading: counted for a warning if tolerant, and else refused."""

    def __init__(self, noun: str, is_tolerant: bool) -> None:
        self.noun = noun
        self.numbers: set[int] = set()
        self._is_tolerant = is_tolerant
        self._first = ""

    def add(self, number: int, message: str, remedy: str | None = None) -> None:
        if remedy or not self._is_tolerant:
            raise InputError(message + " " + (remedy or CORRECT_OR_SKIP))
        self.numbers.add(int(number))
        self._first = self._first or message

    def in_column(self, name: str | int, numbers: Sequence[int] | np.ndarray) -> Fault:
        """A function that adds the fault of a cell, given its index in this column."""

        def fault(row: int, what: str, remedy: str | None = None) -> None:
            where = f"{self.noun.capitalize()} {numbers[row]}, column {name!r}, "
            self.add(numbers[row], where + what, remedy)

        return fault

    def refuse(self, are_all: bool) -> None:
        remedy = _CHECK_COLUMNS if are_all else CORRECT_OR_SKIP
        raise InputError(self._first + f" {len(self.numbers):,} rows are damaged. " + remedy)

    def report(self, outcome: str) -> None:
        if self.numbers:
            where = places(self.noun, sorted(self.numbers))
            note(f"{len(self.numbers):,} bad row(s) {outcome}, at {where}. " + self._first)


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
