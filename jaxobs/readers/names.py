"""Column headings: their names, their units, and finding the one that a user means."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..errors import InputError, argument

Column = str | int
_MOST_LISTED = 40
DAY = 86400
# The heading of the times that a serial monitor puts before each line.
MONITOR_STAMP = "monitor stamp"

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
# Among other words, the first are units only if they come last, and the second never are.
_LAST_ONLY = ("s", "h", "hr", "min")
_AMBIGUOUS = ("d", "day", "second")
_TIME_WORDS = ("time", "t", "timestamp", "stamp", "zeit", "elapsed", "millis", "micros")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<]([^()\[\]]*)[)\]}>]")
_IN_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_CAMEL = re.compile(r"(.*[a-z])([A-Z][A-Za-z]*)")
_WORD_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=time)(?=[mun]s)|(?<=stamp)(?=[mun]s)")
_OF_DAY = re.compile(r"(?i)[ _]?(?:of|(?<=s[ _])in)[ _]?(?:the )?(?:day|hour|minute)(?![a-z])")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_,\s-]\s*)(\w+)")


@functools.lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """The text without the case, padding, quotes and invisible marks by which names differ."""
    text = unicodedata.normalize("NFKC", text).casefold()
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(visible.split()).strip("'\"#% ")


def split_unit(heading: str) -> tuple[str, str]:
    """`Time (ms)`, `time_ms`, `timeMs` and `time in ms` all give ("time", "ms")."""
    found = _CAMEL.fullmatch(heading.strip())
    if found and folded(found[2]) in TIME_UNITS:
        return folded(found[1]), folded(found[2])
    heading = folded(heading)
    found = _BRACKETED.fullmatch(heading)
    if found and found[1]:
        return found[1], found[2].strip()
    found = _SUFFIXED.fullmatch(heading)
    if found and found[2] in TIME_UNITS:
        return found[1], found[2]
    return heading, ""


def words_of(heading: str, with_digits: bool = False) -> list[str]:
    spaced = _WORD_BREAK.sub(" ", heading)
    return re.findall(r"[^\W_]+" if with_digits else r"[^\W\d_]+", folded(spaced))


def time_unit_in(heading: str) -> str:
    """The unit of time anywhere in a heading, as in `ms_since_boot`; or any other unit, or none."""
    # "Time of day" is not in days.
    heading = _OF_DAY.sub("", heading)
    # Capitals that open a heading in lower case are an abbreviation, as in US Eastern time.
    heading = re.sub(r"^\s*[A-Z]{2}[ _](?=.*[a-z])(?!since|from)", "", heading)
    name, last = split_unit(heading)
    if last in TIME_UNITS or (not last and name in TIME_UNITS):
        return last or name
    within = _IN_BRACKETS.findall(folded(heading))
    bracketed = [re.split(r" (?:since|from|after) ", unit.strip())[0] for unit in within]
    # Beside a digit, a unit's letters are part of something else, as in 5ms_task or MS5611.
    words = words_of(_IN_BRACKETS.sub(" ", heading), with_digits=True)
    words = [word for word in words if not word.isdigit()]
    plain = [word for word in words[:-1] if word not in _LAST_ONLY] + words[-1:]
    for units in (bracketed, [word for word in plain if word not in _AMBIGUOUS]):
        found = {TIME_UNITS[unit]: unit for unit in units if unit in TIME_UNITS}
        if found:
            return " or ".join(found.values())
    # A number in brackets is a matrix's column.
    return "" if last.isdecimal() else last


def is_time_like(heading: str) -> bool:
    """Whether a heading has a word for time. A capital T alone is a temperature."""
    words = words_of(re.sub(r"(?<![A-Za-z])T(?![A-Za-z])", "", heading))
    return any(word in _TIME_WORDS for word in words)


def matches(headings: Sequence[str], name: str) -> list[int]:
    """The columns that `name` fits best: exactly, loosely, or without their unit."""

    def bare(text: str) -> str:
        return re.sub(r"[\s_-]", "", folded(text))

    forms = (str.strip, folded, bare, lambda heading: bare(split_unit(heading)[0]))
    targets = (name.strip(), folded(name), bare(name), bare(name))
    for form, target in zip(forms, targets, strict=True):
        found = [k for k, heading in enumerate(headings) if target and form(heading) == target]
        if found:
            return found
    return []


def by_alias(aliases: Mapping[str, set[int]], name: str) -> set[int]:
    names = list(aliases)
    return {column for k in matches(names, name) for column in aliases[names[k]]}


def is_name(column: Column) -> bool:
    """Whether a column is given by name. On a command line, its number arrives as text."""
    return isinstance(column, str) and not column.strip().isdecimal()


def find_column(headings: Sequence[str], column: Column) -> int:
    if isinstance(column, str):
        found = matches(headings, column)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{column!r} fits the columns {found}. Give the number of one.")
        if is_name(column):
            raise _unknown_column(headings, column)
    if not 0 <= int(column) < len(headings):
        raise InputError(f"There is no column {column}: they run from 0 to {len(headings) - 1}.")
    return int(column)


def _unknown_column(headings: Sequence[str], name: str) -> InputError:
    named = [f"{k}: {heading.strip()!r}" for k, heading in enumerate(headings) if heading.strip()]
    listed = ", ".join(named[:_MOST_LISTED])
    if len(named) > _MOST_LISTED:
        listed += f" and {len(named) - _MOST_LISTED:,} more"
    message = f"There is no column {name!r}. "
    message += f"The columns are {listed}." if any(headings) else "There is no header."
    near = difflib.get_close_matches(name, headings) if len(headings) > _MOST_LISTED else []
    if near:
        message += f" The nearest are {', '.join(map(repr, near))}."
    message += " Give a name, or a number from 0."
    if not listed.isascii():
        message += " If they look garbled, set " + argument("encoding") + "."
    return InputError(message)
