"""Captures of a serial port: a monitor's stamp before each line, and `name: value` pairs."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .cells import is_value
from .delimiters import find_delimiter, split_singly
from .faults import note
from .layout import Row, is_comment
from .names import is_time_like, matches
from .rows import Numbered
from .stray_rows import Garbled
from .table import Options

STAMP = "monitor stamp"
_WHEN = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_STAMPED = re.compile(rf"\s*(?:\[({_WHEN})\]\s?(->|>|→)?|({_WHEN})\s?(->|>|→)) ?")
_NAME = r"[^\W\d][^:=,;|\t]{0,40}?"
_VALUE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|-?inf|true|false"
# A word after a number is its unit, unless it starts the next name.
_UNIT = r"(?:[a-z%]|[^\0-\x7f])[^\s:=,;|]*"
_ENDS, _NEXT = r"\s*(?:[,;|\t]|$)", r"\s+\S+\s*[:=]"
# Marks between pairs, and tags such as [INFO] or imu: before them.
_LEAD = r"[\s,;|>]*(?:\[[a-z ]+\]\s*|\w+:\s+(?=\w+\s*[:=]))*"
_PAIR = re.compile(
    rf"{_LEAD}({_NAME})\s*[:=]\s*"
    rf"(?:({_VALUE})(?:({_UNIT})| ({_UNIT})(?={_ENDS}|{_NEXT}))?|([^\s:=,;|]+))(?=[\s,;|]|$)",
    re.I,
)
# A name in a smaller share of the lines than this is a message's, unless it was asked for.
_USUAL = 0.1

Capture = Callable[[Iterator[str]], Numbered]


class _Line(NamedTuple):
    stamp: str
    arrow: str
    text: str

    @staticmethod
    def of(line: str) -> "_Line":
        if (found := _STAMPED.match(line)) is None:
            return _Line("", "", line)
        # Some monitors put a colon before the milliseconds.
        stamp = re.sub(r"(:\d\d:\d\d):", r"\1.", found[1] or found[3])
        return _Line(stamp, found[2] or found[4] or "", line[found.end() :])


def capture_of(head: list[str], options: Options) -> Capture | None:
    """How to split the lines, if they are a capture's."""
    last = [line for line in head[-60:] if re.search(r"\d", line) and not is_comment([line])]
    tail = list(map(_Line.of, last[len(last) // 3 :]))
    is_stamped = 2 * sum(bool(line.stamp) for line in tail) > len(tail)
    has_pairs = 2 * sum(_pairs(line.text)[1] for line in tail) > len(tail)
    if has_pairs and not _are_plain_columns(last, options):
        return _Pairs(list(map(_Line.of, head)), options, is_stamped).rows
    return _stamped(list(map(_Line.of, head)), options) if is_stamped else None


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


def _stamped(head: list[_Line], options: Options) -> Capture:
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

    def rows(lines: Iterator[str]) -> Numbered:
        first, second = itertools.tee(
            map(_Line.of, itertools.islice(lines, options.skip_rows, None))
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

    valued = [row for row, _ in split_singly(iter(texts), delimiter) if any(map(is_value, row))]
    width = collections.Counter(map(len, valued)).most_common(1)[0][0] if valued else 0
    return rows


def _pairs(text: str) -> tuple[list[tuple[str, str, str]], bool]:
    """Each name, value and unit, and whether they are all that the line holds."""
    pairs, end = [], 0
    while len(text) < 10_000 and (found := _PAIR.match(text, end)):
        pairs.append((found[1].strip(), found[2] or found[5], found[3] or found[4] or ""))
        end = found.end()
    return pairs, bool(pairs) and not text[end:].strip(" \t\r\n,;|")


class _Pairs:
    """A sample may be one line, or several in a row."""

    def __init__(self, head: list[_Line], options: Options, is_stamped: bool) -> None:
        whole = [pairs for pairs, is_whole in (_pairs(line.text) for line in head) if is_whole]
        forms = collections.Counter(tuple(name for name, *_ in pairs) for pairs in whole)
        most = max(forms.values())
        usual = [form for form, count in forms.items() if count > max(_USUAL * most, most > 1)]
        names = list(dict.fromkeys(name for form in usual for name in form))
        rare = [name for form in forms for name in form if name not in names]
        asked = [name for name in rare if any(matches([name], each) for each in options.names)]
        self._forms, self._usual = set(usual), set(names)
        self._names = [STAMP] * is_stamped + names + list(dict.fromkeys(asked))
        units = collections.Counter((name, unit) for pairs in whole for name, _, unit in pairs)
        self._units = {name: unit for (name, unit), _ in reversed(units.most_common())}
        self._opener = next(filter(is_time_like, names), None) if len(usual) > 1 else None
        self._skipped = options.skip_rows

    def rows(self, lines: Iterator[str]) -> Numbered:
        units = [self._units.get(name) for name in self._names]
        pairs = zip(self._names, units, strict=True)
        yield [f"{name} ({unit})" if unit else name for name, unit in pairs], 0
        sample, first = {}, 0
        for number, raw in itertools.islice(enumerate(lines, 1), self._skipped, None):
            line = _Line.of(raw)
            values = self._values(line.text)
            if values is None or self._opener in values or values.keys() & sample.keys():
                if sample:
                    yield self._row(sample), first
                sample = {}
            if values is None:
                yield Garbled([raw.strip()]), number
            elif values:
                first = first if sample else number
                sample = {STAMP: line.stamp} | sample | values
            elif line.text.strip():
                yield [re.sub(r"^[\W\d]*", "", line.text).strip() or "..."], number
        if sample:
            yield self._row(sample), first

    def _values(self, text: str) -> dict[str, str] | None:
        """Empty for a message, and None for a line of data that is damaged."""
        pairs, is_whole = _pairs(text)
        names = tuple(name for name, *_ in pairs)
        own = tuple(name for name in names if name in self._usual)
        units = (
            (self._units.get(name, unit), unit) for name, value, unit in pairs if is_value(value)
        )
        has_its_units = all(usual == own for usual, own in units)
        if is_whole and has_its_units and (own in self._forms or not own):
            return {name: value for name, value, _ in pairs if name in self._names}
        is_data = any(re.search(rf"{re.escape(name)}\s*[:=]", text) for name in self._usual)
        is_data = is_data or any(
            name.startswith(text.strip()) for name in self._usual if text.strip()
        )
        return None if is_data or re.fullmatch(r"[-+\d.,\s]*\d[-+\d.,\s]*", text) else {}

    def _row(self, sample: dict[str, str]) -> Row:
        if self._opener is not None and self._opener not in sample:
            return Garbled([", ".join(f"{name}: {value}" for name, value in sample.items())])
        return [sample.get(name, "") for name in self._names]
