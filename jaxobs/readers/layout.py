"""Finding the header, the units and the first data row among a file's first rows."""

import collections
import contextlib
import re
from typing import NamedTuple

from .cells import is_date, is_missing, is_value, to_numbers
from .names import COUNTERS, TIME_UNITS, Column, folded, matches

Row = list[str]


class Layout(NamedTuple):
    headings: Row
    units: Row
    # The index of the first row of data.
    first: int
    # A data row has at least `least` cells, and none that is filled past `most`.
    least: int
    most: int


def is_blank(row: Row) -> bool:
    return not "".join(row).strip(" \t\0\x1a\u00a0")


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! or #N/A is a cell, and hides no row."""
    return bool(row) and bool(re.match(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|#+$)|%|//)", row[0]))


def filled_width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def find_layout(rows: list[Row], wanted: list[Column]) -> Layout:
    numeric, texts = _column_kinds(rows)
    least = max(numeric) + 1

    def values(row: Row) -> int:
        return sum(k < len(row) and is_value(row[k]) for k in numeric)

    def is_data(row: Row) -> bool:
        fits = all(k in texts or is_value(c) or is_missing(c) for k, c in enumerate(row))
        return fits and len(row) >= least and values(row) > 0 and not is_comment(row)

    def is_faulty_data(row: Row, widest: int) -> bool:
        shaped = least <= len(row) and filled_width(row) <= max(widest, least)
        return shaped and values(row) >= len(numeric) / 2 and not is_comment(row)

    def is_label(row: Row) -> bool:
        """Words, and no value, where the data has its numbers."""
        return not values(row) and any(k < len(row) and not is_missing(row[k]) for k in numeric)

    names = [name for name in wanted if isinstance(name, str) and not name.strip().isdecimal()]
    named = [k for k, row in enumerate(rows) if names and all(matches(row, n) for n in names)]
    data = next(
        (k for k, row in enumerate(rows) if k >= min(named, default=0) and is_data(row)), len(rows)
    )
    header = max((k for k in named if k < data), default=None)
    if header is not None and sum(map(is_data, rows[:header])) > 3:
        raise ValueError(
            f"There is data above the header in row {header + 1}. Split the file there, or set "
            "skip_rows to leave it out."
        )
    if header is None:
        above = [k for k in range(data) if not is_blank(rows[k])]
        widest = max(map(filled_width, rows[data:]), default=len(rows[-1]))
        # A faulty first row is data all the same, and is reported when it is read.
        while above and is_faulty_data(rows[above[-1]], widest):
            data = above.pop()
        labels = [k for k in above[-2:] if len(rows[k]) >= least and is_label(rows[k])]
        if not labels or labels[-1] != above[-1]:
            most = max(
                filled_width(row) for row in rows[data:] if is_data(row) or row is rows[data]
            )
            most = max(least, *(k + 1 for k in texts), min(most, len(rows[data])))
            return Layout([""] * most, [""] * most, data, least, most)
        header = labels[0] if _looks_like_units(rows[labels[-1]]) else labels[-1]

    headings, units, first = rows[header], [], header + 1
    for k in range(header + 1, data):
        if is_blank(rows[k]) and len(rows[k]) <= 1 or is_comment(rows[k]) or _is_rule(rows[k]):
            first = k + 1
        elif is_label(rows[k]) and (not units or not _looks_like_units(units)):
            units, first = rows[k], k + 1
        elif not is_blank(rows[k]):
            break
    if headings[0].strip() in ("#", "%") and len(headings) > least:
        headings = headings[1:]
    most = max(filled_width(headings), least if len(headings) >= least else 1)
    padding = [""] * most
    return Layout(
        (headings + padding)[:most], (units + padding)[:most], first, min(least, most), most
    )


def labelled_numbers(rows: list[Row], decimal: str | None) -> list[tuple[str, float]]:
    """Each label above the data with the number after it, or else the number under it."""
    facts = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        if filled_width(row) == 1:
            row = re.split(r"[=:,;]\s*(?=[-\d])", row[0], maxsplit=1)
        for k, label in enumerate(row):
            beside = [cell for cell in (*row[k + 1 : k + 2], *below[k : k + 1]) if is_value(cell)]
            if beside and not is_value(label) and not is_date(beside[0]):
                with contextlib.suppress(ValueError):
                    facts.append((label, float(to_numbers(beside[:1], decimal, str)[0])))
    return facts


def _column_kinds(rows: list[Row]) -> tuple[set[int], set[int]]:
    """The columns of values and those of text, judged by the last rows that hold values."""
    valued = [row for row in rows[-400:] if any(map(is_value, row)) and not is_comment(row)]
    if not valued:
        raise ValueError(
            "No rows of numbers were found. Check that it is a table; if it is, set delimiter, "
            "encoding or skip_rows."
        )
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
