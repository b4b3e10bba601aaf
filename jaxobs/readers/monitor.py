"""The stamp that a serial monitor puts before each line."""

import re
from typing import NamedTuple

STAMP = "monitor stamp"
_WHEN = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_ARROW = "->|>|→"
# A tab is an ordinary delimiter, unless the values after it have commas between them.
_TAB = r"\t(?=[-\d]+\.\d+, ?[-\d]+\.)"
_STAMPED = re.compile(rf"\s*(?:\[({_WHEN})\]\s?({_ARROW})?|({_WHEN})(?:\s?({_ARROW})|{_TAB})) ?")


class Line(NamedTuple):
    stamp: str
    arrow: str
    text: str

    @staticmethod
    def of(line: str) -> "Line":
        if (found := _STAMPED.match(line)) is None:
            return Line("", "", line)
        # Some monitors put a colon before the milliseconds.
        stamp = re.sub(r"(:\d\d:\d\d):", r"\1.", found[1] or found[3])
        return Line(stamp, found[2] or found[4] or "", line[found.end() :])
