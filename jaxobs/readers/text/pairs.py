"""Lines of `name: value` pairs, as rows of a table."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..cells import is_value
from ..monitor import STAMP, Line
from ..names import is_time_like, matches
from ..table import Options
from .layout import Row
from .rows import Numbered
from .stray_rows import Garbled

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

_LONGEST = 10_000


class Pair(NamedTuple):
    name: str
    value: str
    unit: str


def pairs_in(text: str) -> tuple[list[Pair], bool]:
    """Also whether they are all that the line holds."""
    if text.lstrip().startswith("{"):
        text = re.sub(r'[{}"]', "", text)
    pairs, end, quantity = [], 0, ""
    while len(text) < _LONGEST and (found := _PAIR.match(text, end)):
        # In "Gyro X: 1, Y: 2" the second is the gyro's too.
        *words, axis = found[1].split()
        quantity = (" ".join(words) or quantity) if len(axis) == 1 and axis in "XYZxyz" else ""
        name = f"{quantity} {axis}" if quantity else found[1].strip()
        pairs.append(Pair(name, found[2] or found[5], found[3] or found[4] or ""))
        end = found.end()
    return pairs, bool(pairs) and not text[end:].strip(" \t\r\n,;|")


class Pairs:
    """A sample may be one line, or several in a row."""

    def __init__(self, head: list[Line], options: Options, is_stamped: bool) -> None:
        whole = [pairs for pairs, is_whole in (pairs_in(line.text) for line in head) if is_whole]
        forms = collections.Counter(tuple(pair.name for pair in pairs) for pairs in whole)
        most = max(forms.values())
        usual = [form for form, count in forms.items() if count > max(_USUAL * most, most > 1)]
        names = list(dict.fromkeys(name for form in usual for name in form))
        rare = [name for form in forms for name in form if name not in names]
        asked = [name for name in rare if any(matches([name], each) for each in options.names)]
        self._forms, self._skipped = set(usual), options.skip_rows
        self._names = [STAMP] * is_stamped + names + list(dict.fromkeys(asked))
        units = collections.Counter((pair.name, pair.unit) for pairs in whole for pair in pairs)
        self._units = {name: unit for (name, unit), _ in reversed(units.most_common())}
        # A sample starts with its time, if it has one, and its lines keep their order.
        self._opener = next(filter(is_time_like, names), None) if len(usual) > 1 else None
        first = names.index(self._opener) if self._opener else 0
        self._order = {name: (k - first) % len(names) for k, name in enumerate(names)}
        any_name = "|".join(map(re.escape, names))
        self._has_data = re.compile(rf"(?:^|[,;|>\t]|\d\S* )\s*(?:{any_name})\s*[:=]").search

    def rows(self, lines: Iterator[str]) -> Numbered:
        units = ((name, self._units.get(name)) for name in self._names)
        yield [f"{name} ({unit})" if unit else name for name, unit in units], 0
        sample, first = {}, 0
        for number, raw in itertools.islice(enumerate(lines, 1), self._skipped, None):
            line = Line.of(raw)
            values = self._values(line.text)
            if sample and (values is None or self._starts_another(values, sample)):
                yield self._row(sample), first
                sample = {}
            if values is None:
                yield Garbled([raw.strip()]), number
            elif values:
                first = first if sample else number
                sample = {STAMP: line.stamp} | sample | values
            elif message := re.search(r"[A-Za-z]{2}.*", line.text):
                yield [message[0].strip()], number
        if sample:
            yield self._row(sample), first

    def _starts_another(self, values: dict[str, str], sample: dict[str, str]) -> bool:
        new, old = ([self._order[n] for n in each if n in self._order] for each in (values, sample))
        return bool(values.keys() & sample.keys() or (new and old and min(new) < max(old)))

    def _values(self, text: str) -> dict[str, str] | None:
        """Empty for a message, and None for a line of data that is damaged."""
        pairs, is_whole = pairs_in(text)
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
            return Garbled([", ".join(f"{name}: {value}" for name, value in sample.items())])
        return [sample.get(name, "") for name in self._names]
