"""From time columns, a rate or a header's time step, to seconds.

A column of text may hold dates, times of day, or numbers too long for a float.
"""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..data.timelines import NANOSECONDS, Stamps, as_numpy_times, has_times, stamps_of_times
from ..errors import InputError, argument
from .cells import MISSING, tidy
from .names import COUNTERS, DAY, TIME_UNITS, folded, split_unit, time_unit_in
from .table import Fault, Options, SampleClock, Table, TableData, note

# Hours, if any, minutes and seconds. Unlike those of "%H", these hours may pass 23.
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_NUMERIC_DATE = re.compile(
    r"(?:\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?P<year>\d{4}|\d\d))?(?P<gap>[ T,]*)"
    r"(?:(?P<hours>\d\d?):\d\d(?P<seconds>:\d\d)?(?P<fraction>\.\d+)?(?P<half> ?[AP]M)?)?",
    re.I,
)
# Too long for a float: nanoseconds since the epoch, and seconds to nine places.
_LONG_WHOLE = "[0-9]{16,19}"
_LONG_DECIMAL = "[0-9]{7,10}[.,][0-9]{9}"
# What pandas parses dates into. Arrow must do the same, or their seconds would round differently.
USUAL_UNIT = "ns" if int(pd.__version__.split(".")[0]) < 3 else "us"
# The years 2000 to 2100 as epoch seconds.
_RECENT = (9.46e8, 4.11e9)
# And 2000 to 2050 as a spreadsheet counts days.
_SPREADSHEET_DATES = (36526, 54789)
_NO_UNITS = ("", "-", "utc", "unix", "epoch")
_COUNTER_BITS = (8, 16, 24, 31, 32)
_TIME, _RATE, _TIME_UNIT, _TIME_FORMAT = map(argument, ("time", "rate", "time_unit", "time_format"))


def is_long_number(cell: str) -> bool:
    return bool(re.fullmatch(f"{_LONG_WHOLE}|{_LONG_DECIMAL}", cell.strip()))


def long_numbers(cells: Any, first: str) -> tuple[np.ndarray, float]:
    """The cells as ticks, and the ticks in one unit. A cell unlike the `first` gives -1."""
    text = pd.Series(cells, dtype=str).str.strip()
    is_whole = first.strip().isdecimal()
    digits = text.where(text.str.fullmatch(_LONG_WHOLE if is_whole else _LONG_DECIMAL), "-1")
    digits = digits.str.replace("[.,]", "", regex=True)
    digits = digits.mask((digits.str.len() == 19) & (digits >= str(2**63)), "-1")
    return digits.astype("int64[pyarrow]").to_numpy(np.int64), 1 if is_whole else NANOSECONDS


def joined(parts: Sequence[Stamps]) -> Stamps:
    ticks = [part.ticks for part in parts if part.ticks is not None]
    seconds = np.concatenate([part.seconds for part in parts])
    exact = np.concatenate(ticks) if len(ticks) == len(parts) else None
    return parts[0]._replace(seconds=seconds, ticks=exact)


class DateParser:
    """Reads dates a block at a time, under every format that has fitted them best so far."""

    def __init__(self, first: str, time_format: str | None) -> None:
        self._is_guessed = time_format is None
        formats = _possible_formats(tidy(first)) if self._is_guessed else [time_format or "ISO8601"]
        self._read: dict[str, list[Stamps]] = {form: [] for form in formats}

    def add(self, cells: Any, fault: Fault) -> None:
        if has_times(cells):
            for parts in self._read.values():
                parts.append(stamps_of_times(as_numpy_times(cells)))
            return
        text = pd.Series(cells, dtype=str).str.strip()
        text = text.mask(text.str.lower().isin(MISSING))
        readings = {form: _parsed(text, form) for form in self._read}
        given = text.notna().to_numpy()
        failed = {form: np.flatnonzero(np.isnan(t.seconds) & given) for form, t in readings.items()}
        fewest = min(failed.values(), key=len)
        for row in fewest:
            what = f"holds {text.iloc[row]!r:.60}, which is not a time in a format that fits the "
            remedy = "If none fits, set " + _TIME_FORMAT + ", such as '%d/%m/%Y %H:%M'."
            fault(row, what + "other rows. " + remedy)
        best = (form for form in self._read if len(failed[form]) == len(fewest))
        self._read = {form: [*self._read[form], readings[form]] for form in best}

    def stamps(self, fault: Fault) -> Stamps:
        """All the times, in the format under which they run backwards least."""
        readings = {form: joined(parts) for form, parts in self._read.items()}
        times_of_day = [form for form in readings if form.startswith(("clock", "%H", "%I"))]
        readings |= {form: _past_midnight(readings[form]) for form in times_of_day}
        with_short_years = (t for form, t in readings.items() if "%y" in form)
        if self._is_guessed and any(map(_skips_a_year, with_short_years)):
            what = "starts times that skip a year from one day to the next"
            remedy = "Set " + _TIME_FORMAT + ", such as '%y/%m/%d %H:%M:%S'."
            fault(0, f"{what}, unless the year is first.", remedy)
        if len(readings) == 1:
            return readings.popitem()[1]
        steps = {form: np.nan_to_num(np.diff(t.seconds)) for form, t in readings.items()}
        fewest = min((each < 0).sum() for each in steps.values())
        best = [form for form in steps if (steps[form] < 0).sum() == fewest]
        # Within one day, both readings give the same intervals.
        if any(not np.allclose(steps[form], steps[best[0]], atol=1e-5) for form in best[1:]):
            what = f"starts times that could be {' or '.join(map(repr, best))}."
            fault(0, what, "Set " + _TIME_FORMAT + " to the right one.")
        return readings[best[0]]


def _possible_formats(first: str) -> list[str]:
    """The formats that a column with this first cell may be in."""
    if re.match(r"\d{4}-?\d\d-?\d\d", first):
        return ["ISO8601"]
    found = _CLOCK.fullmatch(first)
    if found:
        # 12:30 may be hours and minutes, or minutes and seconds.
        return ["clock"] if found[1] or not found[3].isdigit() else ["%H:%M", "%M:%S"]
    found = _NUMERIC_DATE.fullmatch(first)
    if found and (found["mark"] or found["hours"]):
        return _numeric_formats(found)
    with warnings.catch_warnings(action="ignore"):
        guess = guess_datetime_format(first) or "ISO8601"
    # May is its own abbreviation.
    return [guess, guess.replace("%B", "%b"), guess.replace("%b", "%B")]


def _numeric_formats(found: re.Match[str]) -> list[str]:
    """Every order of day, month and year that a date written in numbers may be in."""
    clock = ""
    if found["hours"]:
        clock = "%I:%M" if found["half"] else "%H:%M"
        clock += ":%S" if found["seconds"] else ""
        clock += ".%f" if found["fraction"] else ""
        clock += found["half"][:-2] + "%p" if found["half"] else ""
    mark = found["mark"]
    if not mark:
        return [clock]
    year = "%Y" if len(found["year"]) == 4 else "%y"
    orders = [("%d", "%m", year)]
    # A dotted date starts with the day.
    if mark != ".":
        orders.append(("%m", "%d", year))
    if year == "%y" and mark == "-":
        orders.append((year, "%m", "%d"))
    return [mark.join(order) + found["gap"] + clock for order in orders]


def _skips_a_year(t: Stamps) -> bool:
    days = np.nan_to_num(np.diff(t.seconds)) / DAY
    return bool(((days > 364) & (days < 367)).any() and np.median(days) < 1)


def _past_midnight(t: Stamps) -> Stamps:
    """Add a day wherever a time of day falls back by over half a day."""
    seconds = pd.Series(t.seconds).ffill().bfill().to_numpy()
    if not np.ptp(seconds) < DAY:
        return t
    later = DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    ticks = None if t.ticks is None else t.ticks + later * NANOSECONDS
    return t._replace(seconds=t.seconds + later, ticks=ticks)


def _parsed(text: Any, form: str) -> Stamps:
    if form == "clock":
        parts = text.str.replace(",", ".").str.extract(f"^{_CLOCK.pattern}$").astype(float)
        seconds = (3600 * parts[0].fillna(0) + 60 * parts[1] + parts[2]).to_numpy()
        ticks = np.round(np.nan_to_num(seconds).clip(0, 1e9) * NANOSECONDS).astype(np.int64)
        return Stamps(seconds, ticks=ticks)
    if form == "ISO8601":
        text = text.str.replace(",", ".").str.removesuffix(" UTC")
    times = _times(text, form)
    if np.isnat(times).any() and "%S" in form:
        # Some writers leave out a fraction of a second that is zero.
        other = form.replace(".%f", "") if ".%f" in form else form.replace("%S", "%S.%f")
        times = np.where(np.isnat(times), _times(text, other), times)
    return stamps_of_times(times)


def _times(text: Any, form: str) -> np.ndarray:
    times: Any = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    return as_numpy_times(times.dt.tz_localize(None))


def _compact_dates(values: np.ndarray) -> Stamps | None:
    """The dates of whole numbers that spell YYYYMMDD or YYYYMMDDhhmmss, or else None."""
    for form, digits in (("%Y%m%d", 8), ("%Y%m%d%H%M%S", 14)):
        if values.min() >= 17 * 10 ** (digits - 2) and values.max() < 22 * 10 ** (digits - 2):
            times = _times(pd.Series(values.astype(np.int64)).astype(str), form)
            if np.isnat(times).mean() < 0.1:
                return stamps_of_times(times)
    return None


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
        return _with_fraction(table, clock, data, options)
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
        dates = _compact_dates(given.seconds)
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
    if given.ticks is None or given.per_second != 1 or (given.ticks[1:] >= given.ticks[:-1]).all():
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


def _with_fraction(table: Table, clock: SampleClock, data: TableData, options: Options) -> Stamps:
    """Times from a column of whole seconds and one of the part of a second, in a finer unit."""
    whole, part = (each.seconds for each in data.times[:2])
    whole_unit = unit_of(table, clock.columns[0]) or "s"
    part_unit = unit_of(table, clock.columns[1], options.time_unit)
    if not part_unit and part.max() >= 1e6:
        part_unit = "ns"
    size = TIME_UNITS.get(part_unit, 1.0)
    is_seconds = TIME_UNITS.get(whole_unit) == 1 and not (whole % 1).any()
    is_fraction = size < 1 and 0 <= part.min() <= part.max() <= 1 / size
    if len(data.times) > 2 or not is_seconds or not is_fraction:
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
