"""Text files: delimited tables, and captures of a serial port."""

import codecs
import functools
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..limits import check_lines
from ..table import Options, Table
from .bulk import in_bulk
from .captures import capture_of
from .delimiters import find_delimiter, split, split_singly
from .encodings import find_encoding
from .rows import HEAD_ROWS, Numbered, Source, row_table

_LONGEST_LINE = 1_000_000


def text_table(path: Path, options: Options) -> Table:
    encoding = options.encoding or find_encoding(path, options)
    with path.open("rb") as file:
        start = file.read(65536)
        file.seek(max(path.stat().st_size - 8, 0))
        end = file.read().rstrip(b"\0\x1a \t")
    # Text written twice over through Windows's newline translation.
    is_doubled = b"\r\r\n" in start

    def decoded(file: Any) -> Iterator[str]:
        # A byte that does not decode can only be in text, which is reported if it is used.
        with io.TextIOWrapper(file, encoding, "replace", "\n" if is_doubled else None) as text:
            while line := text.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE:
                    raise InputError(f"It has a line of over {_LONGEST_LINE:,} characters.")
                yield line.lstrip("\ufeff")

    def lines() -> Iterator[str]:
        with path.open("rb") as file:
            yield from decoded(file)

    head = list(itertools.islice(lines(), options.skip_rows, options.skip_rows + HEAD_ROWS))
    if options.delimiter is not None and len(options.delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {options.delimiter!r}.")
    source = Source(
        lambda: iter(()),
        "line",
        ends_in_mid_line=bool(end) and not end.endswith((b"\n", b"\r")),
        check_size=functools.partial(check_lines, path),
    )
    if (capture := capture_of(head, options)) is not None:
        rows = source._replace(rows=lambda: capture(lines()), delimiter=",")
        return row_table(rows, options._replace(skip_rows=0))
    delimiter = options.delimiter or find_delimiter(head, options)
    splitter = split_singly if options.bad_rows == "skip" else split

    def rest(file: Any, before: int) -> Numbered:
        return splitter(decoded(file), delimiter, before)

    source = source._replace(rows=lambda: splitter(lines(), delimiter), delimiter=delimiter)
    is_bytewise = codecs.lookup(encoding).name.startswith(("utf-8", "cp12", "iso8859", "ascii"))
    has_plain_lines = start[:-1].count(b"\r") in (0, start.count(b"\r\n"))
    if is_bytewise and has_plain_lines and delimiter.isascii():
        source = source._replace(in_bulk=functools.partial(in_bulk, path, delimiter, rest))
    return row_table(source, options)
