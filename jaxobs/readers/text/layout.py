"""Finding the header, the units and the first data row among a file's first rows."""

import collections
import math
import re
from typing import NamedTuple

from ...errors import InputError
from ..cells import are_plain_numbers, is_date, is_missing, is_value, to_numbers
from ..names import COUNTERS, HERTZ, TIME_UNITS, folded, matches, split_unit

Row = list[str]
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|#+$)|%|//)")
_NO_NUMBERS = (
    "No rows of numbers were found. Check that it is a table; if it is, set delimiter, encoding "
    "or skip_rows."
)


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
    """A spreadsheet's #DIV/0! or #N/A is a cell, and hides no row."""
    return bool(row and _COMMENT.match(row[0]))


def filled_width(row: Row) -> int:
    return next((k for k in range(len(row), 0, -1) if row[k - 1].strip()), 0)


def find_layout(rows: list[Row], names: list[str]) -> Layout:
    numeric, texts = _column_kinds(rows)
    least = max(numeric) + 1

    def values(row: Row) -> int:
        return sum(k < len(row) and is_value(row[k]) for k in numeric)

    def is_data(row: Row) -> bool:
        if len(row) >= least and are_plain_numbers(row):
            return True
        fits = all(k in texts or is_value(c) or is_missing(c) for k, c in enumerate(row))
        return fits and len(row) >= least and values(row) > 0 and not is_comment(row)

    def is_faulty_data(row: Row, widest: int) -> bool:
        shaped = least <= len(row) and filled_width(row) <= max(widest, least)
        return shaped and values(row) >= len(numeric) / 2 and not is_comment(row)

    def is_label(row: Row) -> bool:
        """Words, and no value, where the data has its numbers."""
        return not values(row) and any(k < len(row) and not is_missing(row[k]) for k in numeric)

    # In a long table the names are in the rows of data.
    named = [
        k
        for k, row in enumerate(rows)
        if names and not is_data(row) and all(matches(row, name) for name in names)
    ]
    data = next(
        (k for k, row in enumerate(rows) if k >= min(named, default=0) and is_data(row)), len(rows)
    )
    header = max((k for k in named if k < data), default=None)
    if header is not None and sum(map(is_data, rows[:header])) > 3:
        raise InputError(
            f"There is data above the header in row {header + 1}. Split the file there, or set "
            "skip_rows to leave it out."
        )
    if header is None:
        above = [k for k in range(data) if not is_blank(rows[k])]
        widest = max(map(filled_width, rows[data:]), default=len(rows[-1]))
        # A faulty first row is data all the same, and is reported when it is read.
        while above and is_faulty_data(rows[above[-1]], widest):
            data = above.pop()
        # A board may say that it is ready, under a header that is just as wide as its data.
        full = [k for k in above if len(rows[k]) >= least or values(rows[k])]
        if full and filled_width(rows[full[-1]]) == widest and is_label(rows[full[-1]]):
            above = above[: above.index(full[-1]) + 1]
        labels = [k for k in above[-2:] if len(rows[k]) >= least and is_label(rows[k])]
        if not labels or labels[-1] != above[-1]:
            if data == len(rows):
                raise InputError(_NO_NUMBERS)
            most = max(
                filled_width(row) for row in rows[data:] if is_data(row) or row is rows[data]
            )
            most = max(least, *(k + 1 for k in texts), min(most, len(rows[data])))
            return Layout([""] * most, [""] * most, data, least, most, frozenset(texts))
        header = labels[0] if _looks_like_units(rows[labels[-1]]) else labels[-1]

    headings, units, first = rows[header], [], header + 1
    for k in range(header + 1, data):
        if is_blank(rows[k]) and len(rows[k]) <= 1 or is_comment(rows[k]) or _is_rule(rows[k]):
            first = k + 1
        elif is_label(rows[k]) and (not units or not _looks_like_units(units)):
            is_status = len(rows[k]) < least and not _looks_like_units(rows[k])
            units, first = units if is_status else rows[k], k + 1
        elif not is_blank(rows[k]):
            break
    # Several rows that each start with a word of their own describe the columns.
    described = [
        k for k in range(header + 1, data) if re.match(r"\s*[A-Za-z]", "".join(rows[k][:1]))
    ]
    if 0 in numeric and len({rows[k][0] for k in described}) == len(described) > 1:
        first = max(first, described[-1] + 1)
        while first < data and is_blank(rows[first]):
            first += 1
    if headings[0].strip() in ("#", "%") and len(headings) > least:
        headings = headings[1:]
    most = max(filled_width(headings), least if len(headings) >= least else 1)
    padding = [""] * most
    headings, units = ((row + padding)[:most] for row in (headings, units))
    return Layout(headings, units, first, min(least, most), most, frozenset(texts))


def labelled_numbers(rows: list[Row], decimal: str | None) -> list[tuple[str, float, int]]:
    """Each label above the data, with the number after it or else under it, and the next column."""
    facts = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        if filled_width(row) == 1:
            row = re.split(r"[=:,;]\s*(?=[-\d])", row[0], maxsplit=1)
        for k, label in enumerate(row):
            beside = [cell for cell in (*row[k + 1 : k + 2], *below[k : k + 1]) if is_value(cell)]
            if beside and not is_value(label) and not is_date(beside[0]):
                value = float(to_numbers(beside[:1], decimal, lambda *_: None)[0])
                after = row[k + 2 : k + 3] if beside[:1] == row[k + 1 : k + 2] else []
                unit = folded("".join(after)).strip("()[]")
                if unit and unit in (*TIME_UNITS, *HERTZ) and not split_unit(label)[1]:
                    label = f"{label.strip().rstrip('=:')} ({unit})"
                facts += [(label, value, k + 1)] * math.isfinite(value)
    return facts


def _column_kinds(rows: list[Row]) -> tuple[set[int], set[int]]:
    """The columns of values and those of text, judged by the last rows that hold values."""
    valued = [row for row in rows[-400:] if any(map(is_value, row)) and not is_comment(row)]
    if not valued:
        raise InputError(_NO_NUMBERS)
    values, words = collections.Counter(), collections.Counter()
    for row in valued[-max(len(valued) // 3, 3) :]:
        values.update(k for k, cell in enumerate(row) if is_value(cell))
        words.update(k for k, cell in enumerate(row) if not is_value(cell) and not is_missing(cell))
    # A stray extra cell in one row does not make a column.
    width = collections.Counter(
        len(row) for row in valued[-max(len(valued) // 3, 3) :]
    ).most_common(1)[0][0]
    numeric = {k for k in values if values[k] >= words[k] and k < width} or set(values)
    return numeric, {k for k in words if k not in numeric and words[k] > 1}


def _is_rule(row: Row) -> bool:
    """A line under the header, or a row of units that are all dashes."""
    text = "".join(row).replace(" ", "")
    return bool(text) and set(text) <= set("-–—=_+:")


def _looks_like_units(row: Row) -> bool:
    cells = [folded(cell) for cell in row if cell.strip()]
    bracketed = all(cell[:1] in "([" for cell in cells)
    return bracketed or any(
        cell.strip("()[]") in (*TIME_UNITS, *COUNTERS) for cell in cells[:2] if cell != "d"
    )
