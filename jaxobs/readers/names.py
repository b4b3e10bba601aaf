"""Column headings: their names, their units, and finding the one that a user means."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..errors import InputError

Column = str | int
_MOST_LISTED = 40
DAY = 86400

_SECONDS = {
    1e-9: "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
    1e-6: "us μs usec usecs μsec micros microsec microsecs microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecs millisecond milliseconds",
    1.0: "s sec secs sek second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    float(DAY): "d day days",
}
TIME_UNITS = {word: seconds for seconds, words in _SECONDS.items() for word in words.split()}
_RATES = {1.0: "hz sa/s s/s sps", 1e3: "khz ksa/s ks/s ksps", 1e6: "mhz msa/s ms/s msps"}
HERTZ = {"": 1.0} | {word: hertz for hertz, words in _RATES.items() for word in words.split()}
COUNTERS = ("sequence", "index", "sample", "samples", "count")
# Among other words, these may mean something else. The first few are units if they come last.
_LAST_ONLY, _NEVER_ALONE = ("s", "h", "hr", "min"), ("d", "day", "second")
_TIME_WORDS = ("time", "t", "timestamp", "stamp", "zeit", "elapsed", "millis", "micros")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<]([^()\[\]]*)[)\]}>]")
_IN_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_CAMEL = re.compile(r"(.*[a-z])([A-Z][A-Za-z]*)")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_,\s-]\s*)(\w+)")


@functools.lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """Without the case, padding, quotes and invisible marks by which one name can differ."""
    text = unicodedata.normalize("NFKC", text).casefold()
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(visible.split()).strip("'\"#% ")


def split_unit(heading: str) -> tuple[str, str]:
    """`Time (ms)`, `time_ms`, `timeMs` and `time in ms` all give ("time", "ms")."""
    if (found := _CAMEL.fullmatch(heading.strip())) and folded(found[2]) in TIME_UNITS:
        return folded(found[1]), folded(found[2])
    heading = folded(heading)
    if (found := _BRACKETED.fullmatch(heading)) and found[1]:
        return found[1], found[2].strip()
    if (found := _SUFFIXED.fullmatch(heading)) and found[2] in TIME_UNITS:
        return found[1], found[2]
    return heading, ""


def words_of(heading: str, with_digits: bool = False) -> list[str]:
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=time)(?=[mun]s)|(?<=stamp)(?=[mun]s)", " ", heading
    )
    return re.findall(r"[^\W_]+" if with_digits else r"[^\W\d_]+", folded(spaced))


def time_unit_in(heading: str) -> str:
    """Wherever it stands: `ms_since_boot`, `Time (ms) Run 1`. Otherwise any other unit, or none."""
    heading = re.sub(
        r"(?i)[ _]?(?:of|(?<=s[ _])in)[ _]?(?:the )?(?:day|hour|minute)(?![a-z])", "", heading
    )
    # Capitals that open a heading in lower case are an abbreviation, as in US Eastern time.
    heading = re.sub(r"^\s*[A-Z]{2}[ _](?=.*[a-z])(?!since|from)", "", heading)
    name, last = split_unit(heading)
    if last in TIME_UNITS or (not last and name in TIME_UNITS):
        return last or name
    within = _IN_BRACKETS.findall(folded(heading))
    bracketed = [re.split(r" (?:since|from|after) ", unit.strip())[0] for unit in within]
    # Beside a digit it is part of something else, as in 5ms_task or MS5611.
    words = [
        w for w in words_of(_IN_BRACKETS.sub(" ", heading), with_digits=True) if not w.isdigit()
    ]
    plain = [word for word in words[:-1] if word not in _LAST_ONLY] + words[-1:]
    for units in (bracketed, [word for word in plain if word not in _NEVER_ALONE]):
        found = {TIME_UNITS[unit]: unit for unit in units if unit in TIME_UNITS}
        if found:
            return " or ".join(found.values())
    # A number in brackets is a matrix's column.
    return "" if last.isdecimal() else last


def is_time_like(heading: str) -> bool:
    """A capital T alone is a temperature."""
    return bool(
        set(words_of(re.sub(r"(?<![A-Za-z])T(?![A-Za-z])", "", heading))) & set(_TIME_WORDS)
    )


def matches(headings: Sequence[str], name: str) -> list[int]:
    """The columns that `name` fits best: exactly, loosely, or without their unit."""

    def bare(text: str) -> str:
        return re.sub(r"[\s_-]", "", folded(text))

    forms = (str.strip, folded, bare, lambda heading: bare(split_unit(heading)[0]))
    for form, target in zip(
        forms, (name.strip(), folded(name), bare(name), bare(name)), strict=True
    ):
        if target and (
            found := [k for k, heading in enumerate(headings) if form(heading) == target]
        ):
            return found
    return []


def by_alias(aliases: Mapping[str, set[int]], name: str) -> set[int]:
    names = list(aliases)
    return {column for k in matches(names, name) for column in aliases[names[k]]}


def listed(headings: Sequence[str]) -> str:
    named = [f"{k}: {heading.strip()!r}" for k, heading in enumerate(headings) if heading.strip()]
    rest = len(named) - _MOST_LISTED
    return ", ".join(named[:_MOST_LISTED]) + f" and {rest:,} more" * (rest > 0)


def is_name(column: Column) -> bool:
    """On a command line a column's number arrives as text."""
    return isinstance(column, str) and not column.strip().isdecimal()


def find_column(headings: Sequence[str], column: Column) -> int:
    if isinstance(column, str):
        found = matches(headings, column)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{column!r} fits the columns {found}. Give the number of one.")
        if is_name(column):
            have = (
                f"The columns are {listed(headings)}." if any(headings) else "There is no header."
            )
            near = (
                difflib.get_close_matches(column, headings) if len(headings) > _MOST_LISTED else []
            )
            nearest = f" The nearest are {', '.join(map(repr, near))}." * bool(near)
            garbled = " If they look garbled, set encoding." * (not have.isascii())
            raise InputError(
                f"There is no column {column!r}. {have}{nearest} Give a name, or a number from "
                f"0.{garbled}"
            )
    if not 0 <= int(column) < len(headings):
        raise InputError(f"There is no column {column}: they run from 0 to {len(headings) - 1}.")
    return int(column)
