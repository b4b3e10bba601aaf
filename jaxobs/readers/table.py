"""What every file format is reduced to, and the limits on its size."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..numerics.arrays import Array
from .cells import Place
from .names import TIME_UNITS, Column, split_unit

MAX_BYTES = 8 * 1024**3
MAX_ROWS = 100_000_000

_STEPS = re.compile(
    r"(?:x ?)?increment|delta ?[xt]|dt|ts|"
    r"(?:sampl(?:e|ing)|time) ?(?:interval|period|step)|sample time"
)
_RATES = re.compile(r"fs|rate|sampl(?:e|ing) ?(?:rate|frequency)")
_HERTZ = {"": 1.0, "hz": 1.0, "sa/s": 1.0, "khz": 1e3, "mhz": 1e6}


class Options(NamedTuple):
    """The user's settings for what a file leaves ambiguous."""

    # Every column that was asked for, by which a header is recognised.
    wanted: list[Column]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    time_format: str | None
    skip_rows: int
    sheet: str | int | None


class Body(NamedTuple):
    # Each requested column, shaped (rows,) or (rows, channels).
    columns: dict[int, Array]
    # The time column, if it held dates: already in seconds.
    dates: Array | None
    # Where a row is, for messages: "line 12".
    place: Place


class Table(NamedTuple):
    headings: list[str]
    units: list[str]
    # The sample time and the first sample's time, where the file states them.
    step: float | None
    start: float
    # read(signal columns, time columns); several time columns are a date and a time of day.
    read: Callable[[list[int], list[int]], Body]


def stated_timing(facts: Iterable[tuple[str, float]]) -> tuple[float | None, float]:
    """The sample time and start among a file's labelled numbers."""
    steps, start = [], 0.0
    for label, value in facts:
        name, unit = split_unit(label.strip().rstrip("=:"))
        name = name.replace("_", " ")
        if _STEPS.fullmatch(name) and value > 0 and (not unit or unit in TIME_UNITS):
            steps.append(value * TIME_UNITS.get(unit, 1.0))
        elif _RATES.fullmatch(name) and value > 0 and unit in _HERTZ:
            steps.append(1 / (value * _HERTZ[unit]))
        elif name in ("start", "x0", "t0") and (not unit or unit in TIME_UNITS):
            start = value * TIME_UNITS.get(unit, 1.0)
    # A file that contradicts itself states nothing.
    agreed = bool(steps) and max(steps) < 1.001 * min(steps)
    return steps[0] if agreed else None, start


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"It holds {size:,} {unit}, and the limit is {limit:,}. Split or decimate it."
        )
