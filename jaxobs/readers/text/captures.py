"""Captures of a serial port: a monitor's stamp before each line, and `name: value` pairs."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..cells import is_value
from ..names import MONITOR_STAMP, is_time_like, matches
from ..table import Options, note
from .delimiters import find_delimiter, split_singly
from .layout import GarbledRow, Row, is_comment, mostly, usual_width
from .rows import NumberedRows

Splitter = Callable[[Iterator[str]], NumberedRows]

_WHEN = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_ARROW = "->|>|→"
# A tab is an ordinary delimiter, unless the values after it have commas between them.
_TAB = r"\t(?=[-\d]+\.\d+, ?[-\d]+\.)"
_STAMPED = re.compile(rf"\s*(?:\[({_WHEN})\]\s?({_ARROW})?|({_WHEN})(?:\s?({_ARROW})|{_TAB})) ?")
# As a board that runs Python prints several numbers.
_TUPLE = re.compile(r"\s*[(\[]([^()\[\]]*,[^()\[\]]*)[)\]]\s*")

_NAME = r"[^\W\d][^:=,;|\t]{0,40}?"
_VALUE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|-?inf|true|false"
# A word after a number is its unit, unless it starts the next name.
_UNIT = r"(?:[a-z%]|[^\0-\x7f])[^\s:=,;|]*"
_ENDS, _NEXT = r"\s*(?:[,;|\t]|$)", r"\s+\S+\s*[:=]"
# Marks between pairs, and tags such as [INFO], I (120) or imu: before them.
_LEAD = r"[\s,;|>]*(?:[\[<][a-z ]+[\]>]\s*|[a-z] \(\d+\) |\w+:\s+(?=\w+\s*[:=]))*"
_PAIR = re.compile(
    rf"{_LEAD}({_NAME})\s*[:=]\s*"
    rf"(?:({_VALUE})(?:({_UNIT})| ({_UNIT})(?={_ENDS}|{_NEXT}))?|([^\s:=,;|]+))(?=[\s,;|]|$)",
    re.I,
)
# A name in a smaller share of the lines than this is a message's, unless it was asked for.
_USUAL = 0.1
# A longer line is not searched for pairs.
_LONGEST = 10_000


class _MonitorLine(NamedTuple):
    stamp: str
    arrow: str
    text: str


class _NamedValue(NamedTuple):
    name: str
    value: str
    unit: str


def find_capture(head: list[str], options: Options) -> Splitter | None:
    """The way to split these lines if they are a capture's, and None if they are a table's."""
    last = [line for line in head[-60:] if re.search(r"\d", line) and not is_comment([line])]
    tail = list(map(_split_stamp, last[len(last) // 3 :]))
    is_stamped = mostly(line.stamp for line in tail)
    has_pairs = mostly(_pairs_in(line.text)[1] for line in tail)
    if has_pairs and not _are_plain_columns(last, options):
        return _PairSplitter(list(map(_split_stamp, head)), options, is_stamped).rows
    if is_stamped:
        return _stamped_splitter(list(map(_split_stamp, head)), options)
    if mostly(_TUPLE.fullmatch(line.text) for line in tail):
        return lambda lines: _tuple_rows(lines, options.skip_rows)
    return None


def _split_stamp(line: str) -> _MonitorLine:
    found = _STAMPED.match(line)
    if found is None:
        return _MonitorLine("", "", line)
    # Some monitors put a colon before the milliseconds.
    stamp = re.sub(r"(:\d\d:\d\d):", r"\1.", found[1] or found[3])
    return _MonitorLine(stamp, found[2] or found[4] or "", line[found.end() :])


def _tuple_rows(lines: Iterator[str], skipped: int) -> NumberedRows:
    kept = itertools.islice(lines, skipped, None)
    bare = (_TUPLE.sub(r"\1", line) if _TUPLE.fullmatch(line) else line for line in kept)
    return split_singly(bare, ",", skipped)


def _are_plain_columns(lines: list[str], options: Options) -> bool:
    """Whether the user's column numbers point at values when every word is a column."""
    if options.names or not options.numbers:
        return False
    delimiter = options.delimiter or find_delimiter(lines, options)
    rows = [row for row, _ in split_singly(iter(lines), delimiter)]

    def fits(row: Row) -> bool:
        cells = [row[k].strip() if 0 <= k < len(row) else "" for k in options.numbers]
        return all(is_value(cell) and not cell.endswith(",") for cell in cells)

    return mostly(map(fits, rows))


def _stamped_splitter(head: list[_MonitorLine], options: Options) -> Splitter:
    """Split delimited values that follow a monitor's stamp, which becomes the first column."""
    texts = [line.text for line in head]
    has_arrow = any(line.arrow for line in head)
    given = options.delimiter if options.delimiter != " " else None
    # What a board prints has a decimal point.
    delimiter = given or find_delimiter(texts, options._replace(decimal=options.decimal or "."))
    has_marks = delimiter != " " and any(delimiter in text for text in texts[-3:])
    is_blank_split = options.delimiter == " " or not has_marks
    # The user may have counted the arrow as a column, or not counted the stamp as one.
    numbers = options.numbers
    leading = 1
    if numbers and is_blank_split and has_arrow and 1 not in numbers:
        leading = 2
    elif numbers and not is_blank_split and 0 not in numbers:
        leading = 0
    if leading != 1 and options.delimiter is None:
        note(f"The first value after the monitor's stamp is taken to be column {leading}.")
    valued = [row for row, _ in split_singly(iter(texts), delimiter) if any(map(is_value, row))]
    width = usual_width(valued)

    def rows(lines: Iterator[str]) -> NumberedRows:
        kept = itertools.islice(lines, options.skip_rows, None)
        first, second = itertools.tee(map(_split_stamp, kept))
        split = split_singly((line.text for line in second), delimiter, options.skip_rows)
        has_begun = False
        for line, (row, number) in zip(first, split, strict=True):
            is_message = len(row) != width and bool(re.match(r"\W*[^\W\d]{2}", line.text))
            if is_message or is_comment(row) or not any(map(is_value, row)):
                # A header is told from a message by its width.
                if len(row) == width and not has_begun:
                    row = [MONITOR_STAMP, ""][:leading] + row
                yield row, number
            elif line.stamp:
                has_begun = True
                yield [line.stamp, ""][:leading] + row, number
            else:
                yield GarbledRow([line.text.strip()]), number

    return rows


def _pairs_in(text: str) -> tuple[list[_NamedValue], bool]:
    """The pairs at the start of a line, and whether they are all that it holds."""
    if text.lstrip().startswith("{"):
        text = re.sub(r'[{}"]', "", text)
    pairs = []
    end = 0
    quantity = ""
    while len(text) < _LONGEST and (found := _PAIR.match(text, end)):
        # In "Gyro X: 1, Y: 2" the second is the gyro's too.
        *words, axis = found[1].split()
        is_axis = len(axis) == 1 and axis in "XYZxyz"
        quantity = (" ".join(words) or quantity) if is_axis else ""
        name = f"{quantity} {axis}" if quantity else found[1].strip()
        pairs.append(_NamedValue(name, found[2] or found[5], found[3] or found[4] or ""))
        end = found.end()
    return pairs, bool(pairs) and not text[end:].strip(" \t\r\n,;|")


class _PairSplitter:
    """Makes rows of `name: value` pairs. A sample may be one line, or several in a row."""

    def __init__(self, head: list[_MonitorLine], options: Options, is_stamped: bool) -> None:
        whole = [pairs for pairs, is_whole in (_pairs_in(line.text) for line in head) if is_whole]
        # A line's form is its sequence of names.
        forms = collections.Counter(tuple(pair.name for pair in pairs) for pairs in whole)
        most = max(forms.values())
        # Where any form recurs, one that is seen once is not usual.
        threshold = max(_USUAL * most, 1) if most > 1 else 0
        usual = [form for form, count in forms.items() if count > threshold]
        names = list(dict.fromkeys(name for form in usual for name in form))
        rare = [name for form in forms for name in form if name not in names]
        asked = [name for name in rare if any(matches([name], each) for each in options.names)]
        self._forms = set(usual)
        self._skipped = options.skip_rows
        stamp = [MONITOR_STAMP] if is_stamped else []
        self._names = [*stamp, *names, *dict.fromkeys(asked)]
        units = collections.Counter((pair.name, pair.unit) for pairs in whole for pair in pairs)
        self._units = {name: unit for (name, unit), _ in reversed(units.most_common())}
        # A sample starts with its time, if it has one, and its lines keep their order.
        self._opener = next(filter(is_time_like, names), None) if len(usual) > 1 else None
        first = names.index(self._opener) if self._opener else 0
        self._order = {name: (k - first) % len(names) for k, name in enumerate(names)}
        any_name = "|".join(map(re.escape, names))
        self._has_data = re.compile(rf"(?:^|[,;|>\t]|\d\S* )\s*(?:{any_name})\s*[:=]").search

    def rows(self, lines: Iterator[str]) -> NumberedRows:
        units = ((name, self._units.get(name)) for name in self._names)
        yield [f"{name} ({unit})" if unit else name for name, unit in units], 0
        sample = {}
        first = 0
        for number, raw in itertools.islice(enumerate(lines, 1), self._skipped, None):
            line = _split_stamp(raw)
            values = self._values(line.text)
            if sample and (values is None or self._starts_another(values, sample)):
                yield self._row(sample), first
                sample = {}
            if values is None:
                yield GarbledRow([raw.strip()]), number
            elif values:
                first = first if sample else number
                sample = {MONITOR_STAMP: line.stamp} | sample | values
            else:
                message = re.search(r"[A-Za-z]{2}.*", line.text)
                if message:
                    yield [message[0].strip()], number
        if sample:
            yield self._row(sample), first

    def _starts_another(self, values: dict[str, str], sample: dict[str, str]) -> bool:
        new, old = ([self._order[n] for n in each if n in self._order] for each in (values, sample))
        return bool(values.keys() & sample.keys() or (new and old and min(new) < max(old)))

    def _values(self, text: str) -> dict[str, str] | None:
        """A line's values by name: none for a message, and None for data that is damaged."""
        pairs, is_whole = _pairs_in(text)
        form = tuple(pair.name for pair in pairs if pair.name in self._order)
        numbers = (pair for pair in pairs if is_value(pair.value))
        has_its_units = all(self._units.get(pair.name, pair.unit) == pair.unit for pair in numbers)
        if is_whole and has_its_units and (form in self._forms or not form):
            return {pair.name: pair.value for pair in pairs if pair.name in self._names}
        text = text.strip()
        is_cut = bool(text) and any(name.startswith(text) for name in self._order)
        is_data = is_cut or self._has_data(text) or re.fullmatch(r"[-+.,\s]*\d[-+\d.,\s]*", text)
        return None if is_data else {}

    def _row(self, sample: dict[str, str]) -> Row:
        if self._opener is not None and self._opener not in sample:
            return GarbledRow([", ".join(f"{name}: {value}" for name, value in sample.items())])
        return [sample.get(name, "") for name in self._names]
