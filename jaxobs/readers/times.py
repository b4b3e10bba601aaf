"""From time columns, a rate or a header's time step, to seconds."""

import numpy as np

from ..data.timelines import NANOSECONDS, Stamps
from ..errors import InputError
from .dates import compact_dates
from .faults import note
from .names import COUNTERS, TIME_UNITS, folded, split_unit, time_unit_in
from .table import Body, Clock, Options, Table

# The years 2000 to 2100 as epoch seconds.
_RECENT = (9.46e8, 4.11e9)
# And 2000 to 2050 as a spreadsheet counts days.
_SPREADSHEET_DATES = (36526, 54789)
_NO_UNITS = ("", "-", "utc", "unix", "epoch")
_COUNTER_BITS = (8, 16, 24, 31, 32)


def stamps_of(table: Table, clock: Clock, body: Body, options: Options) -> Stamps:
    """Of rows that all have a time, if the clock has a column."""
    if not body.times:
        return _counted(clock, options, np.arange(len(body.numbers)))
    if body.are_dates and options.rate is None:
        return body.times[0]
    heading, given = table.headings[clock.columns[0]], body.times[0]
    name = split_unit(heading)[0]
    if given.seconds.ndim > 1:
        raise InputError(
            f"The time {name!r} has {given.seconds.shape[1]} columns. Choose one, as "
            f"time='{heading}[0]'."
        )
    if len(body.times) > 1:
        return _with_fraction(table, clock, body.times, options)
    unit, given = (
        unit_of(table, clock.columns[0], options.time_unit),
        _unwrapped(_with_ticks(given)),
    )
    if options.rate or unit in COUNTERS or (not unit and name in COUNTERS):
        if body.are_dates or not _is_whole(given) or not (options.rate or clock.step):
            raise InputError(
                "Give either time or rate; both only if the column counts samples."
                if options.rate
                else f"The column {name!r} counts samples. Set rate in Hz."
            )
        return _counted(clock, options, given.seconds)
    # Nobody counts twenty million days, so YYYYMMDD is a date under that unit too.
    may_be_dates = TIME_UNITS.get(unit, 86400) == 86400 and _is_whole(given)
    if may_be_dates and (dates := compact_dates(given.seconds)) is not None:
        return dates
    if unit not in TIME_UNITS:
        if options.time_unit or unit not in _NO_UNITS or name in ("date", "year", "month"):
            raise InputError(
                f"The unit of time in {heading.strip()!r} is not known"
                f"{f': {unit!r}' * bool(unit)}. Set time_unit to ns, us, ms, s, min, h or d."
            )
        unit = _guessed_unit(given)
    return _in_seconds(given, TIME_UNITS[unit])


def unit_of(table: Table, column: int, given: str | None = None) -> str:
    return folded(given or table.units[column]).strip("()[]") or time_unit_in(
        table.headings[column]
    )


def _counted(clock: Clock, options: Options, counts: np.ndarray) -> Stamps:
    step, start = (1 / options.rate, 0.0) if options.rate else (clock.step, clock.start)
    if step is None:
        raise InputError("It gives no times. Set time to their column, or rate in Hz.")
    return Stamps(start + step * counts)


def _is_whole(given: Stamps) -> bool:
    return given.ticks is not None and given.per_second == 1


def _with_ticks(given: Stamps) -> Stamps:
    values = given.seconds
    # Past this size, every number of the type is whole.
    if (
        given.ticks is not None
        or (values[:9] % 1).any()
        or max(values.max(), -values.min()) * given.rounding > 2
    ):
        return given
    ticks = values.astype(np.int64)
    return given._replace(ticks=ticks, per_second=1) if (ticks == values).all() else given


def _in_seconds(given: Stamps, unit: float) -> Stamps:
    per_unit = round(1 / unit) if unit < 1 else 1 / unit
    seconds = given.seconds if unit == 1 else given.seconds * unit
    return given._replace(seconds=seconds, per_second=given.per_second * per_unit)


def _unwrapped(given: Stamps) -> Stamps:
    """A counter has wrapped if a power of two turns its fall into an ordinary step."""
    if given.ticks is None or not _is_whole(given):
        return given
    if not (given.ticks[1:] < given.ticks[:-1]).any():
        return given
    steps = np.diff(given.ticks)
    falls, rises = np.flatnonzero(steps < 0), steps[steps > 0]
    for bits in _COUNTER_BITS if len(rises) else ():
        # A short counter's wrap could be a restart by chance, so its step must be like the others.
        low, usual, high = np.quantile(rises, [0.02, 0.5, 0.98], method="nearest")
        slack = min(high - low, 2 * usual) if bits <= 16 else 2 * usual
        across = steps[falls] + 2**bits
        wraps = falls[(across >= max(low - slack, 0)) & (across <= min(high, 3 * usual) + slack)]
        if len(wraps) and np.ptp(given.ticks) < 2**bits and 8 * usual < 2**bits:
            ticks = given.ticks + 2**bits * np.searchsorted(wraps, np.arange(len(given.ticks)))
            return given._replace(seconds=ticks.astype(float), ticks=ticks)
    return given


def _with_fraction(table: Table, clock: Clock, times: list[Stamps], options: Options) -> Stamps:
    """Whole seconds, and the part of a second in a finer unit."""
    whole, part = (each.seconds for each in times[:2])
    first, unit = (
        unit_of(table, clock.columns[0]),
        unit_of(table, clock.columns[1], options.time_unit),
    )
    size = TIME_UNITS.get(unit or "ns" * bool(part.max() >= 1e6), 1.0)
    is_seconds = TIME_UNITS.get(first or "s") == 1 and not (whole % 1).any()
    if (
        len(times) > 2
        or not is_seconds
        or size >= 1
        or not 0 <= part.min() <= part.max() <= 1 / size
    ):
        raise InputError(
            "Two time columns must be a date and a time of day, or whole seconds and a part of a "
            "second. Give one column, or set time_unit to the unit of the second."
        )
    ticks = whole.astype(np.int64) * NANOSECONDS + np.round(part * size * NANOSECONDS).astype(
        np.int64
    )
    return Stamps(whole + part * size, ticks=ticks if np.abs(whole).max() < 9e9 else None)


def _guessed_unit(given: Stamps) -> str:
    values = given.seconds
    steps = np.diff(values[:10_000]) if len(values) > 1 else np.zeros(1)
    step = float(np.median(steps))
    for guess in ("ms", "us", "ns"):
        if _RECENT[0] < values.min() * TIME_UNITS[guess] < _RECENT[1]:
            if guess == "ms" and _are_no_calendar_steps(steps / 1000):
                note("The times look like ns since a start; set time_unit if not.")
                return "ns"
            note(f"The times look like epoch {guess}; set time_unit if not.")
            return guess
    if _SPREADSHEET_DATES[0] < values.min() and values.max() < _SPREADSHEET_DATES[1]:
        note("The times are taken as seconds; if they are spreadsheet dates, set time_unit to d.")
    if step >= 2 and _is_whole(given):
        note(
            f"The times have no unit, and are taken as seconds, {step:g} apart. If they count "
            "ms, us or ns, set time_unit."
        )
    return "s"


def _are_no_calendar_steps(seconds: np.ndarray) -> bool:
    """What is logged steadily every so many hours is logged on the minute."""
    low, usual, high = np.quantile(seconds, [0.25, 0.5, 0.75])
    return bool(usual >= 1000 and high - low < usual / 5 and 2 < usual % 60 < 58)
