"""Captures of a serial port: a monitor's stamp before each line, and `name: value` pairs."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator

from ..cells import is_value
from ..faults import note
from ..monitor import STAMP, Line
from ..table import Options
from .delimiters import find_delimiter, split_singly
from .layout import Row, is_comment
from .pairs import Pairs, pairs_in
from .rows import Numbered
from .stray_rows import Garbled

# As a board that runs Python prints several numbers.
_TUPLE = re.compile(r"\s*[(\[]([^()\[\]]*,[^()\[\]]*)[)\]]\s*")
Capture = Callable[[Iterator[str]], Numbered]


def capture_of(head: list[str], options: Options) -> Capture | None:
    """How to split the lines, if they are a capture's."""
    last = [line for line in head[-60:] if re.search(r"\d", line) and not is_comment([line])]
    tail = list(map(Line.of, last[len(last) // 3 :]))
    is_stamped = 2 * sum(bool(line.stamp) for line in tail) > len(tail)
    has_pairs = 2 * sum(pairs_in(line.text)[1] for line in tail) > len(tail)
    if has_pairs and not _are_plain_columns(last, options):
        return Pairs(list(map(Line.of, head)), options, is_stamped).rows
    if not is_stamped and 2 * sum(bool(_TUPLE.fullmatch(line.text)) for line in tail) > len(tail):
        skipped = options.skip_rows
        return lambda lines: split_singly(
            map(_untupled, itertools.islice(lines, skipped, None)), ",", skipped
        )
    return _stamped(list(map(Line.of, head)), options) if is_stamped else None


def _untupled(line: str) -> str:
    return _TUPLE.sub(r"\1", line) if _TUPLE.fullmatch(line) else line


def _are_plain_columns(lines: list[str], options: Options) -> bool:
    """Numbers that already point at values, when every word is a column, keep that meaning."""
    if options.names or not options.numbers:
        return False
    delimiter = options.delimiter or find_delimiter(lines, options)
    rows = [row for row, _ in split_singly(iter(lines), delimiter)]

    def fits(row: Row) -> bool:
        cells = [row[k].strip() if 0 <= k < len(row) else "" for k in options.numbers]
        return all(is_value(cell) and not cell.endswith(",") for cell in cells)

    return 2 * sum(map(fits, rows)) > len(rows)


def _stamped(head: list[Line], options: Options) -> Capture:
    texts, arrow = [line.text for line in head], any(line.arrow for line in head)
    given = options.delimiter if options.delimiter != " " else None
    # What a board prints has a decimal point.
    delimiter = given or find_delimiter(texts, options._replace(decimal=options.decimal or "."))
    has_marks = delimiter != " " and any(delimiter in text for text in texts[-3:])
    is_blank_split = options.delimiter == " " or not has_marks
    # Numbers that picked a value when the line was split as it stands still pick that value.
    numbers, leading = options.numbers, 1
    if numbers and is_blank_split and arrow and 1 not in numbers:
        leading = 2
    elif numbers and not is_blank_split and 0 not in numbers:
        leading = 0
    if leading != 1 and options.delimiter is None:
        note(f"The first value after the monitor's stamp is taken to be column {leading}.")
    valued = [row for row, _ in split_singly(iter(texts), delimiter) if any(map(is_value, row))]
    width = collections.Counter(map(len, valued)).most_common(1)[0][0] if valued else 0

    def rows(lines: Iterator[str]) -> Numbered:
        first, second = itertools.tee(
            map(Line.of, itertools.islice(lines, options.skip_rows, None))
        )
        split = split_singly((line.text for line in second), delimiter, options.skip_rows)
        has_begun = False
        for line, (row, number) in zip(first, split, strict=True):
            is_message = len(row) != width and bool(re.match(r"\W*[^\W\d]{2}", line.text))
            if is_message or is_comment(row) or not any(map(is_value, row)):
                # A header is told from a message by its width.
                is_header = len(row) == width and not has_begun
                yield [STAMP, ""][:leading] * is_header + row, number
            elif line.stamp:
                has_begun = True
                yield [line.stamp, ""][:leading] + row, number
            else:
                yield Garbled([line.text.strip()]), number

    return rows
