"""Rows among the data that hold no sample: status lines, and lines that a capture cut short."""

import re

import numpy as np

from ..cells import is_flag, is_missing, is_value, to_numbers
from .layout import Layout, Row, filled_width

# A way of writing numbers is the file's own if this many other rows keep to it.
_FEWEST_ALIKE = 3
# A number that has lost digits is this many times further from the next than the others are.
_JUMP = 3
# Alone on a line, these stand for a reading.
_ERROR_CODES = ("ovf", "over", "overflow", "overload", "err", "error")


class GarbledRow(Row):
    """A line of a capture that is part data, and could not be split into its cells."""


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
    is_moved = any(
        name in headings and headings[k : k + 1] != [name] for k, name in enumerate(names)
    )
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
