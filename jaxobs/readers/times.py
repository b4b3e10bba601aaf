"""From time columns, a rate or a header's time step, to seconds."""

import numpy as np

from ..data.timelines import NANOSECONDS, Stamps
from ..errors import InputError, argument
from .dates import compact_dates
from .faults import note
from .names import COUNTERS, DAY, TIME_UNITS, folded, split_unit, time_unit_in
from .table import Options, SampleClock, Table, TableData

# The years 2000 to 2100 as epoch seconds.
_RECENT = (9.46e8, 4.11e9)
# And 2000 to 2050 as a spreadsheet counts days.
_SPREADSHEET_DATES = (36526, 54789)
_NO_UNITS = ("", "-", "utc", "unix", "epoch")
_COUNTER_BITS = (8, 16, 24, 31, 32)
_TIME, _RATE, _TIME_UNIT = map(argument, ("time", "rate", "time_unit"))


def stamps_of(table: Table, clock: SampleClock, data: TableData, options: Options) -> Stamps:
    """The time of each row. Rows whose cell of time is empty must have been left out."""
    if not data.times:
        return _counted(clock, options, np.arange(len(data.numbers)))
    if data.are_dates and options.rate is None:
        return data.times[0]
    heading = table.headings[clock.columns[0]]
    name = split_unit(heading)[0]
    given = data.times[0]
    if given.seconds.ndim > 1:
        what = f"The time {name!r} has {given.seconds.shape[1]} columns."
        raise InputError(f"{what} Choose one, as " + argument("time", f"{heading}[0]") + ".")
    if len(data.times) > 1:
        return _with_fraction(table, clock, data.times, options)
    unit = unit_of(table, clock.columns[0], options.time_unit)
    given = _unwrapped(_with_ticks(given))
    if options.rate or unit in COUNTERS or (not unit and name in COUNTERS):
        if not data.are_dates and _is_whole(given) and (options.rate or clock.step):
            return _counted(clock, options, given.seconds)
        if options.rate:
            either = "Give either " + _TIME + " or " + _RATE
            raise InputError(either + "; both only if the column counts samples.")
        raise InputError(f"The column {name!r} counts samples. Set " + _RATE + " in Hz.")
    # Nobody counts twenty million days, so YYYYMMDD is a date under that unit too.
    if TIME_UNITS.get(unit, DAY) == DAY and _is_whole(given):
        dates = compact_dates(given.seconds)
        if dates is not None:
            return dates
    if unit not in TIME_UNITS:
        if options.time_unit or unit not in _NO_UNITS or name in ("date", "year", "month"):
            named = f": {unit!r}" if unit else ""
            what = f"The unit of time in {heading.strip()!r} is not known{named}."
            raise InputError(f"{what} Set " + _TIME_UNIT + " to ns, us, ms, s, min, h or d.")
        unit = _guessed_unit(given)
    return _in_seconds(given, TIME_UNITS[unit])


def unit_of(table: Table, column: int, given: str | None = None) -> str:
    """A time column's unit: the one given, or else the file's, or else its heading's."""
    stated = folded(given or table.units[column]).strip("()[]")
    return stated or time_unit_in(table.headings[column])


def _counted(clock: SampleClock, options: Options, counts: np.ndarray) -> Stamps:
    """The times of the samples with these numbers, by the given rate or the file's step."""
    step, start = (1 / options.rate, 0.0) if options.rate else (clock.step, clock.start)
    if step is None:
        remedy = "Set " + _TIME + " to their column, or " + _RATE + " in Hz."
        raise InputError("It gives no times. " + remedy)
    return Stamps(start + step * counts)


def _is_whole(given: Stamps) -> bool:
    return given.ticks is not None and given.per_second == 1


def _with_ticks(given: Stamps) -> Stamps:
    """Add exact ticks to times that are all whole numbers."""
    values = given.seconds
    if given.ticks is not None or (values[:9] % 1).any():
        return given
    # Past this size, every number of the type is whole.
    if max(values.max(), -values.min()) * given.rounding > 2:
        return given
    ticks = values.astype(np.int64)
    return given._replace(ticks=ticks, per_second=1) if (ticks == values).all() else given


def _in_seconds(given: Stamps, unit: float) -> Stamps:
    per_unit = round(1 / unit) if unit < 1 else 1 / unit
    seconds = given.seconds if unit == 1 else given.seconds * unit
    return given._replace(seconds=seconds, per_second=given.per_second * per_unit)


def _unwrapped(given: Stamps) -> Stamps:
    """Undo a counter's overflows: the falls that a power of two turns into ordinary steps."""
    if given.ticks is None or not _is_whole(given):
        return given
    if not (given.ticks[1:] < given.ticks[:-1]).any():
        return given
    steps = np.diff(given.ticks)
    falls = np.flatnonzero(steps < 0)
    rises = steps[steps > 0]
    if not len(rises):
        return given
    low, usual, high = np.quantile(rises, [0.02, 0.5, 0.98], method="nearest")
    for bits in _COUNTER_BITS:
        # A short counter's wrap could be a restart by chance, so its step must be like the others.
        slack = min(high - low, 2 * usual) if bits <= 16 else 2 * usual
        across = steps[falls] + 2**bits
        wraps = falls[(across >= max(low - slack, 0)) & (across <= min(high, 3 * usual) + slack)]
        if len(wraps) and np.ptp(given.ticks) < 2**bits and 8 * usual < 2**bits:
            ticks = given.ticks + 2**bits * np.searchsorted(wraps, np.arange(len(given.ticks)))
            return given._replace(seconds=ticks.astype(float), ticks=ticks)
    return given


def _with_fraction(
    table: Table, clock: SampleClock, times: list[Stamps], options: Options
) -> Stamps:
    """Times from a column of whole seconds and one of the part of a second, in a finer unit."""
    whole, part = (each.seconds for each in times[:2])
    whole_unit = unit_of(table, clock.columns[0]) or "s"
    part_unit = unit_of(table, clock.columns[1], options.time_unit)
    if not part_unit and part.max() >= 1e6:
        part_unit = "ns"
    size = TIME_UNITS.get(part_unit, 1.0)
    is_seconds = TIME_UNITS.get(whole_unit) == 1 and not (whole % 1).any()
    is_fraction = size < 1 and 0 <= part.min() <= part.max() <= 1 / size
    if len(times) > 2 or not is_seconds or not is_fraction:
        raise InputError(
            "Two time columns must be a date and a time of day, or whole seconds and a part of a "
            "second. Give one column, or set " + _TIME_UNIT + " to the unit of the second."
        )
    nanoseconds = np.round(part * size * NANOSECONDS).astype(np.int64)
    ticks = whole.astype(np.int64) * NANOSECONDS + nanoseconds
    # Later ticks overflow 64 bits.
    return Stamps(whole + part * size, ticks=ticks if np.abs(whole).max() < 9e9 else None)


def _guessed_unit(given: Stamps) -> str:
    """The unit of times that state none. It warns wherever the guess may be wrong."""
    values = given.seconds
    steps = np.diff(values[:10_000]) if len(values) > 1 else np.zeros(1)
    step = float(np.median(steps))
    set_unit = "set " + _TIME_UNIT
    for guess in ("ms", "us", "ns"):
        if _RECENT[0] < values.min() * TIME_UNITS[guess] < _RECENT[1]:
            if guess == "ms" and _are_no_calendar_steps(steps / 1000):
                note("The times look like ns since a start; " + set_unit + " if not.")
                return "ns"
            note(f"The times look like epoch {guess}; " + set_unit + " if not.")
            return guess
    if _SPREADSHEET_DATES[0] < values.min() and values.max() < _SPREADSHEET_DATES[1]:
        taken = "The times are taken as seconds"
        note(f"{taken}; if they are spreadsheet dates, " + set_unit + " to d.")
    if step >= 2 and _is_whole(given):
        taken = f"The times have no unit, and are taken as seconds, {step:g} apart."
        note(f"{taken} If they count ms, us or ns, " + set_unit + ".")
    return "s"


def _are_no_calendar_steps(seconds: np.ndarray) -> bool:
    """Whether steps are long and steady, but off the minute, on which slow loggers sample."""
    low, usual, high = np.quantile(seconds, [0.25, 0.5, 0.75])
    return bool(usual >= 1000 and high - low < usual / 5 and 2 < usual % 60 < 58)
