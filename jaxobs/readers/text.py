"""Delimited text: its encoding and its delimiter."""

import codecs
import collections
import csv
import itertools
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from .cells import is_missing, is_value
from .layout import Row, is_comment
from .names import folded
from .rows import HEAD_ROWS, Numbered, row_table
from .table import Options, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference, where several fit equally well. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp932",
    "gbk",
    "cp949",
    "cp850",
    "mac_roman",
)
_LONGEST_LINE = 1_000_000


def text_table(path: Path, options: Options) -> Table:
    encoding = options.encoding or _encoding(path, options)

    def lines() -> Iterator[str]:
        # A byte that does not decode can only be in text, which is reported if it is used.
        with path.open(
            encoding=encoding, errors="replace", newline="\n" if doubled else None
        ) as file:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise ValueError(f"It has a line of over {_LONGEST_LINE:,} characters.")
                yield line.lstrip("\ufeff")

    with path.open("rb") as start:
        # Text written twice over through Windows's newline translation.
        doubled = b"\r\r\n" in start.read(65536)
    head = list(itertools.islice(lines(), options.skip_rows, options.skip_rows + HEAD_ROWS))
    delimiter = options.delimiter or _delimiter(head, options)
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    return row_table(lambda: _split(lines(), delimiter), options, delimiter, "line")


def _encoding(path: Path, options: Options) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 20)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start and len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 200:
        raise ValueError(
            "It is not text, nor a MAT, NPZ, WAV, Parquet or xlsx file. Export it as one."
        )
    text = start.decode("utf-8", "replace")
    broken = text[:-1].count("\ufffd")
    usual = "utf-8" if 2 * broken <= len(re.findall(r"[^\0-\x7f]", text)) else "cp1252"
    # Digits are the same in every code page, so only the names that were asked for can choose.
    names = [
        folded(name) for name in options.wanted if isinstance(name, str) and not name.isascii()
    ]
    for encoding in (usual, "utf-8", *_CODE_PAGES) if names else ():
        header = folded(start[:65536].decode(encoding, "replace"))
        if all(name in header for name in names):
            return encoding
    return usual


def _split(lines: Iterator[str], delimiter: str) -> Numbered:
    if delimiter == " ":
        yield from zip(map(_words, lines), itertools.count(1))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 0
    try:
        for row in reader:
            # A stray quote would swallow the rows up to the next one.
            if reader.line_num > number + 1 and re.search(
                rf"\n[-\d][^\n]*{re.escape(delimiter)}", "".join(row)
            ):
                raise csv.Error("a quote is never closed")
            number = reader.line_num
            yield row, number
    except csv.Error as error:
        raise ValueError(
            f"Line {number + 1} is malformed: {error}. Correct or delete it."
        ) from None


def _words(line: str) -> Row:
    if '"' in line and line.count('"') % 2 == 0:
        return shlex.split(line.replace("'", ""))
    # A unit in brackets belongs to the name before it.
    return re.split(r"\s+(?![(\[])", line.strip()) if "(" in line or "[" in line else line.split()


def _delimiter(head: list[str], options: Options) -> str:
    """The one that splits the last lines into the most numbers, with the least left over."""
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.I)):
        return declared[1]
    lines = [line for line in head if line.strip() and not is_comment([line])]
    tail = lines[-max(min(len(lines) // 3, 100), 2) :]

    def fit(delimiter: str) -> tuple[bool, float]:
        rows = [row for line in tail for row, _ in _split(iter([line]), delimiter)]
        width = collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        cells = [cell for row in rows for cell in row if not is_missing(cell)]
        # A cell that still holds a strong delimiter was split in the wrong place.
        good = sum(is_value(cell) and not re.search("[\t;|]", cell.strip()) for cell in cells)
        return width > 1 and good > 0, good / max(len(cells), 1)

    candidates = [d for d in _DELIMITERS if d != options.decimal or '"' in "".join(tail)]
    fits = {d: fit(d) for d in candidates}
    # Blanks also occur inside dates and text, so they delimit only if nothing else does.
    strong = [d for d in candidates if d != " " and fits[d][0] and fits[d][1] >= fits[" "][1] / 2]
    best = max(strong or [" "], key=lambda d: fits[d])
    if best == "," and fits[" "][0] and fits[" "][1] == 1 > fits[","][1]:
        return " "
    if not fits[best][0]:
        return "\t"
    if best == "," and all(
        re.fullmatch(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?\s*", line, re.I) for line in tail
    ):
        return _one_column_or_two(lines, options)
    return best


def _one_column_or_two(lines: list[str], options: Options) -> str:
    """Lines such as 1,5 are two whole numbers, or one number with a decimal comma."""
    words = [line for line in lines if not is_value(line)]
    if words:
        return "," if "," in words[-1] else "\t"
    if len(options.wanted) > 1 or options.decimal == ".":
        return ","
    raise ValueError(
        f"A line such as {lines[-1].strip()!r} may be two columns or one number. "
        "Set delimiter to ',', or decimal to ','."
    )
