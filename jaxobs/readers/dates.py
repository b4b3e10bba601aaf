"""Time columns that are written as text: dates, times of day, and numbers too long for a float."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..data.timelines import NANOSECONDS, Stamps, as_numpy_times, has_times, stamps_of_times
from ..errors import argument
from .cells import MISSING, tidy
from .faults import Fault
from .names import DAY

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
_TIME_FORMAT = argument("time_format")
# What pandas parses dates into. Arrow must do the same, or their seconds would round differently.
USUAL_UNIT = "ns" if int(pd.__version__.split(".")[0]) < 3 else "us"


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
        is_given = text.notna().to_numpy()
        failed = {
            form: np.flatnonzero(np.isnan(t.seconds) & is_given) for form, t in readings.items()
        }
        fewest = min(failed.values(), key=len)
        for row in fewest:
            what = f"holds {text.iloc[row]!r:.60}, which is not a time in a format that fits the "
            remedy = "If none fits, set " + _TIME_FORMAT + ", such as '%d/%m/%Y %H:%M'."
            fault(row, what + "other rows. " + remedy)
        best = (form for form in self._read if len(failed[form]) == len(fewest))
        self._read = {form: [*self._read[form], readings[form]] for form in best}

    def stamps(self, fault: Fault) -> Stamps:
        """All the times, in the format under which they run backwards least."""
        readings = {}
        for form, parts in self._read.items():
            t = joined(parts)
            is_time_of_day = form.startswith(("clock", "%H", "%I"))
            readings[form] = _past_midnight(t) if is_time_of_day else t
        with_short_years = (t for form, t in readings.items() if "%y" in form)
        if self._is_guessed and any(map(_skips_a_year, with_short_years)):
            what = (
                "starts times that skip a year from one day to the next, unless the year is first."
            )
            fault(0, what, "Set " + _TIME_FORMAT + ", such as '%y/%m/%d %H:%M:%S'.")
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


def compact_dates(values: np.ndarray) -> Stamps | None:
    """The dates of whole numbers that spell YYYYMMDD or YYYYMMDDhhmmss, or else None."""
    for form, digits in (("%Y%m%d", 8), ("%Y%m%d%H%M%S", 14)):
        if values.min() >= 17 * 10 ** (digits - 2) and values.max() < 22 * 10 ** (digits - 2):
            times = _times(pd.Series(values.astype(np.int64)).astype(str), form)
            if np.isnat(times).mean() < 0.1:
                return stamps_of_times(times)
    return None
