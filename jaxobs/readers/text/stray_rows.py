"""Rows among the data that are none: status lines, and lines that a capture cut short."""

import re

import numpy as np

from ..cells import is_flag, is_missing, is_value, to_numbers
from .layout import Layout, Row, filled_width

# A form counts if this many other rows keep it.
_FEWEST_WITNESSES = 3
# A number that has lost digits is this many times further from the next than the others are.
_LEAP = 3
# Alone on a line, these stand for a reading.
_ERROR_CODES = ("ovf", "over", "overflow", "overload", "err", "error")


class Garbled(Row):
    """A line of a capture that is part data, and could not be split into its cells."""


def is_status(row: Row, layout: Layout) -> bool:
    """Words from the logger, which unlike a damaged row stand for no sample."""
    text, width = " ".join(row).strip(), filled_width(row)
    if _names(row) == _names(layout.headings) != []:
        return True
    if text.lower() in _ERROR_CODES or is_flag(text):
        return False
    if isinstance(row, Garbled) or not re.match(r"[\W_]*[^\W\d_]{2}|[-=*_.]{3}", text, re.ASCII):
        return False
    values = sum(map(is_value, row))
    words = [cell.strip() for cell in row if not is_value(cell) and not is_missing(cell)]
    if values:
        is_sentence = 0 not in layout.texts and not is_value(row[0]) and not is_missing(row[0])
        return is_sentence and (
            len(words) > values or len(words) == values and width != layout.most
        )
    # An error code in every column is a sample.
    return bool(words) and not (width == layout.most > 1 and len(set(words)) == 1)


def is_another_header(row: Row, layout: Layout) -> bool:
    """Whether it has some of the header's names in other places."""
    names, headings = _names(row), _names(layout.headings)
    is_moved = any(
        name in headings and headings[k : k + 1] != [name] for k, name in enumerate(names)
    )
    return is_moved and len(set(names) & set(headings)) > 1 and not any(map(is_value, row))


def _names(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def lost_its_start(row: Row, later: list[Row], is_time: bool) -> bool:
    """Judged by the first cell."""
    if isinstance(row, Garbled):
        return True
    others = [other[0] for other in later if other and is_value(other[0])]
    if not _breaks_the_form(row[0], others, r"^[-+]?(?:(\d*)([.,]?))"):
        return False
    return is_time if is_missing(row[0]) else _leaps(row[0], others)


def lost_its_end(row: Row, earlier: list[Row]) -> bool:
    """Judged by the last cell, which must be shorter than the form of the others."""
    k = len(row) - 1
    others = [other[k] for other in earlier if len(other) > k]
    if not row[k].strip():
        return len(others) >= _FEWEST_WITNESSES and all(map(str.strip, others))
    others = [cell for cell in others if is_value(cell)]
    if not is_value(row[k]):
        return bool(re.fullmatch(r"\s*(?:[-+]?[\d.,]+[eE])?[-+]?\s*", row[k]) and others)
    if any(re.search("[.,eE]", cell) for cell in others):
        return _breaks_the_form(row[k], others, r"(?:([.,]\d*))?([eE][-+]?\d*)?\s*$")
    return _breaks_the_form(row[k], others, r"(\d*)\s*$") and _leaps(row[k], others[::-1])


def _breaks_the_form(cell: str, others: list[str], pattern: str) -> bool:
    """A form is the lengths of the pattern's groups."""

    def form(cell: str) -> tuple[int, ...]:
        found = re.search(pattern, cell.strip())
        return tuple(map(len, found.groups(""))) if found else ()

    forms = set(map(form, others))
    return len(others) >= _FEWEST_WITNESSES and len(forms) == 1 and _is_less(form(cell), *forms)


def _is_less(own: tuple[int, ...], usual: tuple[int, ...]) -> bool:
    return own != usual and (sum(own) < sum(usual) or own[-1:] < usual[-1:])


def _leaps(cell: str, others: list[str]) -> bool:
    """0 before 10 and 20 has fewer digits too, and is whole."""
    if len(set(others)) == 1:
        whole, cell = others[0].strip(), cell.strip()
        # A lone 0 after 100 is none of its beginnings, and 0.00 before 10.00 is a step.
        return cell != whole and (whole.startswith(cell) or whole.endswith(cell) and cell[0] != "0")
    mark = "," if "," in others[0] and "." not in others[0] else "."
    first, *rest = to_numbers([cell, *others], mark, lambda *_: None)
    with np.errstate(all="ignore"):
        return bool(abs(first - rest[0]) > _LEAP * np.abs(np.diff(rest)).max())
