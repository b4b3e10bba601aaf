"""Splitting lines into cells, and finding the delimiter."""

import contextlib
import csv
import itertools
import re
import shlex
from collections.abc import Iterator

from ...errors import InputError, argument
from ..cells import is_missing, is_value
from ..table import CORRECT_OR_SKIP, Options
from .layout import Row, is_comment, mostly, usual_width
from .rows import NumberedRows

# In order of preference, where several fit equally well. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
# A line of data starts with a number.
_DATA = re.compile(r"\W*\d")
_ONE_NUMBER = re.compile(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?\s*", re.I)


def split_singly(lines: Iterator[str], delimiter: str, before: int = 0) -> NumberedRows:
    """Split each line by itself, so that a stray quote harms only its own."""
    for number, line in enumerate(lines, before + 1):
        yield next(split(iter([line]), delimiter, number - 1), ([], number))


def split(lines: Iterator[str], delimiter: str, before: int = 0) -> NumberedRows:
    """Split lines into rows, which quotes may continue. The first is line `before` + 1."""
    if delimiter == " ":
        yield from zip(map(_words, lines), itertools.count(before + 1))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 0
    try:
        for row in reader:
            # A stray quote would swallow the rows up to the next one.
            is_long = reader.line_num > number + 1
            if is_long and re.search(rf"\n[-\d][^\n]*{re.escape(delimiter)}", "".join(row)):
                raise csv.Error("a quote is never closed")
            number = reader.line_num
            yield row, before + number
    except csv.Error as error:
        what = f"Line {before + number + 1} is malformed: {error}. "
        raise InputError(what + CORRECT_OR_SKIP) from None


def _words(line: str) -> Row:
    if '"' in line and line.count('"') % 2 == 0:
        with contextlib.suppress(ValueError):
            return shlex.split(line.replace("'", ""))
    # A unit in brackets belongs to the name before it.
    return re.split(r"\s+(?![(\[])", line.strip()) if "(" in line or "[" in line else line.split()


def find_delimiter(head: list[str], options: Options) -> str:
    """The delimiter that splits the last lines into the most numbers, with least left over."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.I) if head else None
    if declared:
        return declared[1]
    lines = [line for line in head if line.strip() and not is_comment([line])]
    # Status lines at the end say nothing of the delimiter.
    while len(lines) > 2 and not _DATA.match(lines[-1]) and mostly(map(_DATA.match, lines[-20:])):
        lines.pop()
    tail = lines[-max(min(len(lines) // 3, 40), 2) :]

    def fit(delimiter: str) -> tuple[bool, float]:
        """Whether a delimiter gives columns of values, and the share of values in its cells."""
        rows = [row for line in tail for row, _ in split(iter([line]), delimiter)]
        cells = [cell for row in rows for cell in row if not is_missing(cell)]
        # A cell that still holds a strong delimiter was split in the wrong place.
        good = sum(is_value(cell) and not re.search("[\t;|]", cell.strip()) for cell in cells)
        return usual_width(rows) > 1 and good > 0, good / max(len(cells), 1)

    candidates = [d for d in _DELIMITERS if d != options.decimal or '"' in "".join(tail)]
    fits = {d: fit(d) for d in candidates}
    # Blanks also occur inside dates and text, so they delimit only if nothing else does.
    strong = [d for d in candidates if d != " " and fits[d][0] and fits[d][1] >= fits[" "][1] / 2]
    best = max(strong or [" "], key=lambda d: fits[d])
    if best == "," and fits[" "][0] and fits[" "][1] == 1 > fits[","][1]:
        return " "
    if not fits[best][0]:
        # There is one column, and a tab leaves its cells whole.
        return "\t"
    if best == "," and all(map(_ONE_NUMBER.fullmatch, tail)):
        return _one_column_or_two(lines, options)
    return best


def _one_column_or_two(lines: list[str], options: Options) -> str:
    """The delimiter of lines such as 1,5: two whole numbers, or one with a decimal comma."""
    words = [line for line in lines if not is_value(line)]
    if words:
        return "," if "," in words[-1] else "\t"
    if len(options.wanted) > 1 or options.decimal == ".":
        return ","
    what = f"A line such as {lines[-1].strip()!r} may be two columns or one number."
    remedy = argument("delimiter") + " to ',', or " + argument("decimal") + " to ','."
    raise InputError(f"{what} Set " + remedy)
