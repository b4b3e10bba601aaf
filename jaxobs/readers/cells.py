"""Numbers and dates as people and instruments write them."""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..numerics.arrays import Array

MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nat",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
}
_TIDY = str.maketrans(
    {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\x1a": None}
)
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d{1,3}(?:[ ']\d{3})+|[.,]?\d)[\d.,]*(?:[ed][-+]?\d+)?|inf(?:inity)?)", re.I
)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?!\d)|\d+:\d\d|"
    r"\d{1,2}[- ][a-z]{3,9}[- ,]+\d\d|[a-z]{3,9}\.? \d{1,2},? \d{4}|\d{8}T\d",
    re.I,
)
_DATE_END = re.compile(r"(?:, )?[\dT :.]*(?:,\d+)? ?(?:[AP]M|Z|[A-Z]{3,4})? ?(?:[-+][\d:]+)?", re.I)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")
_NUMERIC_DATE = re.compile(
    r"(?:\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(?P<year>\d{4}|\d\d))?(?P<gap>[ T,]*)"
    r"(?:(?P<hours>\d\d?):\d\d(?P<seconds>:\d\d)?(?P<fraction>\.\d+)?(?P<half> ?[AP]M)?)?",
    re.I,
)
Place = Callable[[int], str]


def tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().strip("\"'\0").strip()


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def is_value(cell: str) -> bool:
    """Whether it is a number or a date, in any spelling."""
    cell = tidy(cell)
    return bool(_NUMBER.fullmatch(cell)) or is_date(cell)


def is_date(cell: str) -> bool:
    cell = tidy(cell)
    found = _DATE.match(cell)
    # 1.234.567 is a number with its thousands marked.
    return bool(found and _DATE_END.fullmatch(cell, found.end())) and not _grouped(cell, ".")


def _grouped(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+", cell))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that the cells prove, or None if 1,234 could be either."""
    proved, doubtful, whole = set(), set(), False
    for cell in (c for c in map(tidy, cells) if _NUMBER.fullmatch(c) and not is_date(c)):
        last = max(".,", key=cell.rfind)
        if last not in cell:
            whole = True
        elif not _grouped(cell, last):
            proved.add(last)
        else:
            doubtful.add(last)
    if proved:
        return "," if proved == {","} else "."
    return None if "," in doubtful or (doubtful and whole and delimiter == ";") else "."


def to_numbers(cells: Sequence[str], decimal: str | None, place: Place) -> Array:
    joined = "".join(cells)
    if decimal == "," and "." not in joined:
        plain = [cell.replace(",", ".") or "nan" for cell in cells]
    else:
        plain = [cell or "nan" for cell in cells] if decimal == "." else None
    if plain is not None and "_" not in joined:
        try:
            return np.array(plain, dtype=float)
        except ValueError:
            pass
    return np.array([_number(cell, decimal, place, k) for k, cell in enumerate(cells)])


def _number(cell: str, decimal: str | None, place: Place, row: int) -> float:
    text = tidy(cell)
    if text.lower() in MISSING:
        return np.nan
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    if not _NUMBER.fullmatch(text):
        raise ValueError(
            f"{place(row)} holds {cell.strip()!r:.60}, which is not a number. Correct it or delete "
            "the row; a missing sample is blank or NaN."
        )
    whole, mark, fraction = re.sub("[ ']", "", text).partition(decimal or "\0")
    other = [sign for sign in ".," if sign != decimal and sign in whole]
    if not other or (decimal and _grouped(whole, other[0])):
        digits = re.sub("[.,]", "", whole) + "." * bool(mark) + fraction
        try:
            return float(digits.lower().replace("d", "e"))
        except ValueError:
            pass
    raise ValueError(
        f"{place(row)} holds {cell.strip()!r}, and its decimal mark is ambiguous or differs from "
        "that of other cells. Set decimal to '.' or ',', or correct the cell."
    )


class Dates:
    """Reads dates a block at a time, under every format that has fitted them all so far."""

    def __init__(self, first: str, time_format: str | None) -> None:
        first = tidy(first)
        if time_format is not None or re.match(r"\d{4}-?\d\d-?\d\d", first):
            formats = [time_format or "ISO8601"]
        elif found := _CLOCK.fullmatch(first):
            # 12:30 may be hours and minutes, or minutes and seconds.
            formats = ["clock"] if found[1] or not found[3].isdigit() else ["%H:%M", "%M:%S"]
        elif (found := _NUMERIC_DATE.fullmatch(first)) and (found["mark"] or found["hours"]):
            formats = _numeric_formats(found)
        else:
            with warnings.catch_warnings(action="ignore"):
                formats = [guess_datetime_format(first)]
        self._read: dict[str, list[Array]] = {form: [] for form in formats if form}

    def add(self, cells: Sequence[str], place: Place) -> None:
        text = pd.Series(cells, dtype=str).str.strip()
        text, furthest = text.mask(text.str.lower().isin(MISSING)), 0
        for form in list(self._read):
            seconds = _seconds(text, form)
            if (failed := np.isnan(seconds) & text.notna().to_numpy()).any():
                furthest = max(furthest, int(failed.argmax()))
                del self._read[form]
            else:
                self._read[form].append(seconds)
        if not self._read:
            raise ValueError(
                f"{place(furthest)} holds {cells[furthest].strip()!r:.60}, which is not a time in "
                "a format that fits all rows. Correct it, or set time_format, "
                "such as '%d/%m/%Y %H:%M'."
            )

    def seconds(self, place: Place) -> Array:
        readings = {form: np.concatenate(parts) for form, parts in self._read.items()}
        readings = {
            form: _past_midnight(t) if form[:2] in ("cl", "%H", "%I") else t
            for form, t in readings.items()
        }
        ordered = {form: t for form, t in readings.items() if not (np.diff(t) <= 0).any()}
        first, *others = (ordered or readings).values()
        # Within one day, both readings give the same intervals.
        if ordered and any(not np.allclose(np.diff(t), np.diff(first), atol=1e-5) for t in others):
            raise ValueError(
                f"{place(0)} starts times that could be {' or '.join(map(repr, ordered))}. "
                "Set time_format to the right one."
            )
        return first


def _numeric_formats(found: re.Match[str]) -> list[str]:
    """Every order of day, month and year that such a date may be in."""
    clock = ""
    if found["hours"]:
        clock = ("%I:%M" if found["half"] else "%H:%M") + ":%S" * bool(found["seconds"])
        clock += ".%f" * bool(found["fraction"]) + (
            found["half"][:-2] + "%p" if found["half"] else ""
        )
    if not (mark := found["mark"]):
        return [clock]
    year = "%Y" if len(found["year"]) == 4 else "%y"
    # A dotted date starts with the day.
    orders = [("%d", "%m", year)] + [("%m", "%d", year)] * (mark != ".")
    orders += [(year, "%m", "%d")] * (year == "%y" and mark == "-")
    return [mark.join(order) + found["gap"] + clock for order in orders]


def _past_midnight(seconds: Array) -> Array:
    """A time of day that falls back by over half a day has started the next."""
    if np.nanmax(seconds) - np.nanmin(seconds) >= 86400:
        return seconds
    return seconds + 86400 * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43200)


def _seconds(text: Any, form: str) -> Array:
    if form == "clock":
        parts = text.str.replace(",", ".").str.extract(f"^{_CLOCK.pattern}$").astype(float)
        return (3600 * parts[0].fillna(0) + 60 * parts[1] + parts[2]).to_numpy()
    if form == "ISO8601":
        text = text.str.replace(",", ".").str.removesuffix(" UTC")
    stamps: Any = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    if stamps.isna().any() and "%S" in form:
        # Some writers leave out a fraction of a second that is zero.
        other = form.replace(".%f", "") if ".%f" in form else form.replace("%S", "%S.%f")
        rest: Any = pd.to_datetime(text, format=other, errors="coerce", utc=True)
        return np.fmax(epoch_seconds(stamps), epoch_seconds(rest))
    return epoch_seconds(stamps)


def epoch_seconds(stamps: Any) -> Array:
    return (stamps - pd.Timestamp(0, unit="s", tz=stamps.dt.tz)).dt.total_seconds().to_numpy(float)
