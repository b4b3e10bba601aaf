"""Telling what a cell holds, and reading numbers as people and instruments write them."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import argument
from .table import Fault

_NANS = ("nan", "-nan", "nan(ind)", "-nan(ind)")
_DASHES = ("-", "--", "–", "—")
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", *_NANS, *_DASHES}
_TIDY = str.maketrans(
    {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\x1a": None}
)
# A number in any spelling, and one as Python spells it.
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d{1,3}(?:[ ']\d{3})+|[.,]?\d)[\d.,]*(?:[ed][-+]?\d+)?|inf(?:inity)?)", re.I
)
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]*)?(?:e[-+]?[0-9]+)?")
# The start of a date or a time of day, and what may follow it.
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?!\d)|\d+:\d\d|"
    r"\d{1,2}[- ][a-z]{3,9}[- ,]+\d\d|[a-z]{3,9}\.? \d{1,2},? \d{4}|\d{8}T\d",
    re.I,
)
_DATE_END = re.compile(r"(?:, )?[\dT :.]*(?:,\d+)? ?(?:[AP]M|Z|[A-Z]{3,4})? ?(?:[-+][\d:]+)?", re.I)


class NumericCell(str):
    """A spreadsheet's numeric cell. It has a decimal point, whatever the cells of text have."""


def tidy(cell: str) -> str:
    """The cell without padding or quotes, and with ASCII for typeset signs and blanks."""
    return cell.translate(_TIDY).strip().strip("\"'\0").strip()


def is_missing(cell: str) -> bool:
    return not cell[-1:].isdigit() and tidy(cell).lower() in MISSING


def is_flag(cell: str) -> bool:
    return tidy(cell).lower() in ("true", "false")


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date, in any spelling."""
    if _PLAIN.fullmatch(cell):
        return True
    cell = tidy(cell)
    return bool(_NUMBER.fullmatch(cell)) or is_date(cell)


def are_plain_numbers(cells: Iterable[str]) -> bool:
    return all(map(_PLAIN.fullmatch, cells))


def is_date(cell: str) -> bool:
    cell = tidy(cell)
    found = _DATE.match(cell)
    # 1.234.567 is a number with its thousands marked.
    return bool(found and _DATE_END.fullmatch(cell, found.end())) and not _has_thousands(cell, ".")


def _has_thousands(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+", cell))


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that the cells prove, or None if 1,234 could be either."""
    proved, doubtful = set(), set()
    has_whole = False
    texts = (tidy(cell) for cell in cells if not isinstance(cell, NumericCell))
    for cell in (c for c in texts if _NUMBER.fullmatch(c) and not is_date(c)):
        last = max(".,", key=cell.rfind)
        if last not in cell:
            has_whole = True
        elif not _has_thousands(cell, last):
            proved.add(last)
        else:
            doubtful.add(last)
    if proved:
        return "," if proved == {","} else "."
    return None if "," in doubtful or (doubtful and has_whole and delimiter == ";") else "."


def to_numbers(
    cells: Sequence[str], decimal: str | None, fault: Fault = lambda *_: None
) -> np.ndarray:
    """The cells as floats, with NaN where one is missing or is reported to `fault`."""
    joined = "".join(cells)
    plain = None
    if decimal == "," and "." not in joined:
        plain = [cell.replace(",", ".") or "nan" for cell in cells]
    elif decimal == ".":
        plain = [cell or "nan" for cell in cells]
    # NumPy is far faster, but it would take 1_000 for a number.
    if plain is not None and "_" not in joined:
        with contextlib.suppress(ValueError):
            return np.array(plain, dtype=float)
    return np.array([_number(cell, decimal, fault, k) for k, cell in enumerate(cells)], float)


def _number(cell: str, decimal: str | None, fault: Fault, row: int) -> float:
    if isinstance(cell, NumericCell) or (decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    text = tidy(cell)
    holds = f"holds {cell.strip()!r:.60}"
    if text.lower() in MISSING:
        return np.nan
    if is_flag(text):
        return float(text.lower() == "true")
    if not _NUMBER.fullmatch(text):
        fault(row, f"{holds}, which is not a number; a missing sample is blank or NaN.")
        return np.nan
    whole, mark, fraction = re.sub("[ ']", "", text).partition(decimal or "\0")
    other = [sign for sign in ".," if sign != decimal and sign in whole]
    if not other or (decimal and _has_thousands(whole, other[0])):
        digits = re.sub("[.,]", "", whole) + ("." if mark else "") + fraction
        with contextlib.suppress(ValueError):
            # Fortran writes its exponent with a D.
            return float(digits.lower().replace("d", "e"))
    remedy = "Set " + argument("decimal")
    if decimal is None:
        fault(row, f"{holds}, and its decimal mark is ambiguous.", remedy + " to '.' or ','.")
    fault(row, f"{holds}, but the decimal mark is {decimal!r}. " + remedy + " if that is wrong.")
    return np.nan
