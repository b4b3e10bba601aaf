"""Telling a file's rows apart: the header, the units, the data, and stray rows among the data.

A stray row holds no sample. It is a status line, or a line that a capture cut short.
"""

import collections
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...errors import InputError, argument
from ..cells import are_plain_numbers, is_date, is_flag, is_missing, is_value, to_numbers
from ..names import COUNTERS, HERTZ, TIME_UNITS, folded, matches, split_unit

Row = list[str]
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|#+$)|%|//)")
_SKIP_ROWS = argument("skip_rows")
_NO_NUMBERS = "No rows of numbers were found. Check that it is a table; if it is, set "
_NO_NUMBERS += argument("delimiter") + ", " + argument("encoding") + " or " + _SKIP_ROWS + "."
# A way of writing numbers is the file's own if this many other rows keep to it.
_FEWEST_ALIKE = 3
# A number that has lost digits is this many times further from the next than the others are.
_JUMP = 3
# Alone on a line, these stand for a reading.
_ERROR_CODES = ("ovf", "over", "overflow", "overload", "err", "error")


class GarbledRow(Row):
    """A line of a capture that is part data, and could not be split into its cells."""


class Layout(NamedTuple):
    headings: Row
    units: Row
    # The index of the first row of data.
    first: int
    # A data row has at least `least` cells, and none that is filled past `most`.
    least: int
    most: int
    # The columns of text.
    texts: frozenset[int]


def is_blank(row: Row) -> bool:
    return not "".join(row).strip(" \t\0\x1a\u00a0")


def is_comment(row: Row) -> bool:
    """Whether the row starts with #, % or //. A spreadsheet's #DIV/0! or #N/A is a cell."""
    return bool(row and _COMMENT.match(row[0]))


def filled_width(row: Row) -> int:
    return next((k for k in range(len(row), 0, -1) if row[k - 1].strip()), 0)


def usual_width(rows: list[Row]) -> int:
    return collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def mostly(conditions: Iterable[object]) -> bool:
    flags = list(map(bool, conditions))
    return 2 * sum(flags) > len(flags)


def find_layout(rows: list[Row], names: list[str]) -> Layout:
    """The layout. Its header is the row that has the `names`, or the words above the data."""
    kinds = _ColumnKinds(rows)
    # In a long table the names are in the rows of data.
    others = [k for k, row in enumerate(rows) if names and not kinds.is_data(row)]
    named = [k for k in others if all(matches(rows[k], name) for name in names)]
    candidates = range(min(named, default=0), len(rows))
    data = next((k for k in candidates if kinds.is_data(rows[k])), len(rows))
    header = max((k for k in named if k < data), default=None)
    if header is None:
        header, data = _unnamed_header(rows, data, kinds)
    elif sum(map(kinds.is_data, rows[:header])) > 3:
        what = f"There is data above the header in row {header + 1}."
        raise InputError(f"{what} Split the file there, or set " + _SKIP_ROWS + " to leave it out.")
    if header is None:
        return _without_header(rows, data, kinds)
    return _with_header(rows, header, data, kinds)


class _ColumnKinds:
    """Which columns hold values and which text, judged by the last rows that hold values."""

    def __init__(self, rows: list[Row]) -> None:
        valued = [row for row in rows[-400:] if any(map(is_value, row)) and not is_comment(row)]
        if not valued:
            raise InputError(_NO_NUMBERS)
        last = valued[-max(len(valued) // 3, 3) :]
        cells = [(k, cell) for row in last for k, cell in enumerate(row) if not is_missing(cell)]
        values = collections.Counter(k for k, cell in cells if is_value(cell))
        words = collections.Counter(k for k, cell in cells if not is_value(cell))
        # A stray extra cell in one row does not make a column.
        width = usual_width(last)
        self.numeric = {k for k in values if values[k] >= words[k] and k < width} or set(values)
        self.texts = frozenset(k for k in words if k not in self.numeric and words[k] > 1)
        self.least = max(self.numeric) + 1

    def count_values(self, row: Row) -> int:
        return sum(k < len(row) and is_value(row[k]) for k in self.numeric)

    def is_data(self, row: Row) -> bool:
        if len(row) < self.least:
            return False
        if are_plain_numbers(row):
            return True
        fits = all(k in self.texts or is_value(c) or is_missing(c) for k, c in enumerate(row))
        return fits and self.count_values(row) > 0 and not is_comment(row)

    def is_faulty_data(self, row: Row, widest: int) -> bool:
        shaped = self.least <= len(row) and filled_width(row) <= max(widest, self.least)
        return shaped and self.count_values(row) >= len(self.numeric) / 2 and not is_comment(row)

    def is_label(self, row: Row) -> bool:
        """Whether the row has words, and no value, where the data has its numbers."""
        is_filled = any(k < len(row) and not is_missing(row[k]) for k in self.numeric)
        return is_filled and not self.count_values(row)


def _unnamed_header(rows: list[Row], data: int, kinds: _ColumnKinds) -> tuple[int | None, int]:
    """The index of the header, if the rows above `data` have one, and that of the first data."""
    above = [k for k in range(data) if not is_blank(rows[k])]
    widest = max(map(filled_width, rows[data:]), default=len(rows[-1]))
    # A faulty first row is data all the same, and is reported when it is read.
    while above and kinds.is_faulty_data(rows[above[-1]], widest):
        data = above.pop()
    # A board may say that it is ready, under a header that is just as wide as its data.
    full = [k for k in above if len(rows[k]) >= kinds.least or kinds.count_values(rows[k])]
    if full and filled_width(rows[full[-1]]) == widest and kinds.is_label(rows[full[-1]]):
        above = above[: above.index(full[-1]) + 1]
    labels = [k for k in above[-2:] if len(rows[k]) >= kinds.least and kinds.is_label(rows[k])]
    if not labels or labels[-1] != above[-1]:
        return None, data
    header = labels[0] if _looks_like_units(rows[labels[-1]]) else labels[-1]
    return header, data


def _without_header(rows: list[Row], data: int, kinds: _ColumnKinds) -> Layout:
    if data == len(rows):
        raise InputError(_NO_NUMBERS)
    widest = max(map(filled_width, [rows[data], *filter(kinds.is_data, rows[data:])]))
    most = max(kinds.least, *(k + 1 for k in kinds.texts), min(widest, len(rows[data])))
    return Layout([""] * most, [""] * most, data, kinds.least, most, kinds.texts)


def _with_header(rows: list[Row], header: int, data: int, kinds: _ColumnKinds) -> Layout:
    """The layout under a header, which units, rules, comments and descriptions may follow."""
    units = []
    first = header + 1
    between = range(header + 1, data)
    for k in between:
        row = rows[k]
        if (is_blank(row) and len(row) <= 1) or is_comment(row) or _is_rule(row):
            first = k + 1
        elif kinds.is_label(row) and (not units or not _looks_like_units(units)):
            first = k + 1
            # A short row of other words is a status line.
            if len(row) >= kinds.least or _looks_like_units(row):
                units = row
        elif not is_blank(row):
            break
    # Several rows that each start with a word of their own describe the columns.
    described = [k for k in between if re.match(r"\s*[A-Za-z]", "".join(rows[k][:1]))]
    if 0 in kinds.numeric and len({rows[k][0] for k in described}) == len(described) > 1:
        first = max(first, described[-1] + 1)
        while first < data and is_blank(rows[first]):
            first += 1
    headings = rows[header]
    if headings[0].strip() in ("#", "%") and len(headings) > kinds.least:
        headings = headings[1:]
    most = max(filled_width(headings), kinds.least if len(headings) >= kinds.least else 1)
    headings, units = ((row + [""] * most)[:most] for row in (headings, units))
    return Layout(headings, units, first, min(kinds.least, most), most, kinds.texts)


def labelled_numbers(rows: list[Row], decimal: str | None) -> list[tuple[str, float, int]]:
    """Each label above the data, with the number after it or else under it, and the next column."""
    facts = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        if filled_width(row) == 1:
            row = re.split(r"[=:,;]\s*(?=[-\d])", row[0], maxsplit=1)
        for k, label in enumerate(row):
            beside = [cell for cell in (*row[k + 1 : k + 2], *below[k : k + 1]) if is_value(cell)]
            if beside and not is_value(label) and not is_date(beside[0]):
                value = float(to_numbers(beside[:1], decimal)[0])
                after = row[k + 2 : k + 3] if beside[:1] == row[k + 1 : k + 2] else []
                unit = folded("".join(after)).strip("()[]")
                if unit and unit in (*TIME_UNITS, *HERTZ) and not split_unit(label)[1]:
                    label = f"{label.strip().rstrip('=:')} ({unit})"
                if math.isfinite(value):
                    facts.append((label, value, k + 1))
    return facts


def _is_rule(row: Row) -> bool:
    """Whether the row is a line under the header, or of units that are all dashes."""
    text = "".join(row).replace(" ", "")
    return bool(text) and set(text) <= set("-–—=_+:")


def _looks_like_units(row: Row) -> bool:
    cells = [folded(cell) for cell in row if cell.strip()]
    bracketed = all(cell[:1] in "([" for cell in cells)
    units = (*TIME_UNITS, *COUNTERS)
    return bracketed or any(cell.strip("()[]") in units for cell in cells[:2] if cell != "d")


def is_status(row: Row, layout: Layout) -> bool:
    """Whether the row is words from the logger, which unlike a damaged row take up no time."""
    text = " ".join(row).strip()
    width = filled_width(row)
    if text and _names(row) == _names(layout.headings):
        return True
    if text.lower() in _ERROR_CODES or is_flag(text):
        return False
    if isinstance(row, GarbledRow) or not re.match(r"[\W_]*[^\W\d_]{2}|[-=*_.]{3}", text, re.ASCII):
        return False
    values = sum(map(is_value, row))
    words = [cell.strip() for cell in row if not is_value(cell) and not is_missing(cell)]
    if values:
        is_sentence = 0 not in layout.texts and not is_value(row[0]) and not is_missing(row[0])
        is_wordy = len(words) > values or (len(words) == values and width != layout.most)
        return is_sentence and is_wordy
    # An error code in every column is a sample.
    return bool(words) and not (width == layout.most > 1 and len(set(words)) == 1)


def is_another_header(row: Row, layout: Layout) -> bool:
    """Whether the row has some of the header's names in other places."""
    names, headings = _names(row), _names(layout.headings)
    is_moved = any(n in headings and headings[k : k + 1] != [n] for k, n in enumerate(names))
    return is_moved and len(set(names) & set(headings)) > 1 and not any(map(is_value, row))


def _names(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def lost_its_start(row: Row, later: list[Row], is_time: bool) -> bool:
    """Whether a first row was cut, judged by its first cell against those of later rows."""
    if isinstance(row, GarbledRow):
        return True
    others = [other[0] for other in later if other and is_value(other[0])]
    if not _is_shorter(row[0], others, r"^[-+]?(?:(\d*)([.,]?))"):
        return False
    return is_time if is_missing(row[0]) else _jumps(row[0], others)


def lost_its_end(row: Row, earlier: list[Row]) -> bool:
    """Whether a last row was cut, judged by its last cell against those of earlier rows."""
    k = len(row) - 1
    others = [other[k] for other in earlier if len(other) > k]
    if not row[k].strip():
        return len(others) >= _FEWEST_ALIKE and all(map(str.strip, others))
    others = [cell for cell in others if is_value(cell)]
    if not is_value(row[k]):
        return bool(re.fullmatch(r"\s*(?:[-+]?[\d.,]+[eE])?[-+]?\s*", row[k]) and others)
    if any(re.search("[.,eE]", cell) for cell in others):
        return _is_shorter(row[k], others, r"(?:([.,]\d*))?([eE][-+]?\d*)?\s*$")
    return _is_shorter(row[k], others, r"(\d*)\s*$") and _jumps(row[k], others[::-1])


def _is_shorter(cell: str, others: list[str], pattern: str) -> bool:
    """Whether the pattern's groups are shorter in this cell than they are in all the others."""

    def form(cell: str) -> tuple[int, ...]:
        found = re.search(pattern, cell.strip())
        return tuple(map(len, found.groups(""))) if found else ()

    forms = set(map(form, others))
    if len(others) < _FEWEST_ALIKE or len(forms) != 1:
        return False
    own, usual = form(cell), forms.pop()
    return sum(own) < sum(usual) or own[-1:] < usual[-1:]


def _jumps(cell: str, others: list[str]) -> bool:
    """Whether a value is far from the next. 0 before 10 and 20 is shorter too, but is whole."""
    if len(set(others)) == 1:
        whole, cell = others[0].strip(), cell.strip()
        # A lone 0 after 100 is none of its beginnings, and 0.00 before 10.00 is a step.
        is_part = whole.startswith(cell) or (whole.endswith(cell) and cell[0] != "0")
        return is_part and cell != whole
    mark = "," if "," in others[0] and "." not in others[0] else "."
    first, *rest = to_numbers([cell, *others], mark)
    with np.errstate(all="ignore"):
        return bool(abs(first - rest[0]) > _JUMP * np.abs(np.diff(rest)).max())
