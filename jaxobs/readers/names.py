"""Column headings: their names, their units, and finding the one that a user means."""

import re
import unicodedata
from collections.abc import Sequence

Column = str | int

_SECONDS = {
    1e-9: "ns nsec nanosecond nanoseconds",
    1e-6: "us μs usec μsec micros microsecond microseconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1.0: "s sec secs sek second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
TIME_UNITS = {word: seconds for seconds, words in _SECONDS.items() for word in words.split()}
COUNTERS = ("sequence", "index", "sample", "samples", "count")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<]([^()\[\]]*)[)\]}>]")
_CAMEL = re.compile(r"(.*[a-z])([A-Z][A-Za-z]*)")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_,\s-]\s*)(\w+)")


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


def find_column(headings: Sequence[str], column: Column) -> int:
    listed = ", ".join(f"{k}: {h.strip()!r}" for k, h in enumerate(headings[:30]) if h.strip())
    if isinstance(column, str):
        found = matches(headings, column)
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{column!r} fits the columns {found}. Give the number of one.")
        # On a command line a column's number arrives as text.
        if not column.strip().isdecimal():
            have = f"The columns are {listed}." if listed else "There is no header."
            garbled = " If they look garbled, set encoding." * (not listed.isascii())
            raise ValueError(
                f"There is no column {column!r}. {have} Give a name, or a number from 0.{garbled}"
            )
    if not 0 <= int(column) < len(headings):
        raise ValueError(f"There is no column {column}: they run from 0 to {len(headings) - 1}.")
    return int(column)
