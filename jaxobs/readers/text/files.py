"""Opening a text file: its encoding, its line ends, and the way to split its lines into rows."""

import codecs
import functools
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError, argument
from ..limits import check_lines
from ..names import folded
from ..table import Options, Table
from .bulk import in_bulk
from .captures import Splitter, find_capture
from .delimiters import find_delimiter, split, split_singly
from .rows import HEAD_ROWS, NumberedRows, RowSource, row_table

_LONGEST_LINE = 1_000_000
# UTF-32 comes first, since its mark may start with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_WINDOWS_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949")
_CODE_PAGES = (*_WINDOWS_CODE_PAGES, "cp850", "mac_roman")


def text_table(path: Path, options: Options) -> Table:
    encoding = options.encoding or _find_encoding(path, options)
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

    def rows(split_lines: Splitter) -> NumberedRows:
        # Opened outside the splitter, the file is closed when that raises an error.
        with path.open("rb") as file:
            yield from split_lines(decoded(file))

    skipped = options.skip_rows
    with path.open("rb") as file:
        head = list(itertools.islice(decoded(file), skipped, skipped + HEAD_ROWS))
    if options.delimiter is not None and len(options.delimiter) != 1:
        what = f" must be one character, not {options.delimiter!r}."
        raise InputError(argument("delimiter") + what)
    is_cut = bool(end) and not end.endswith((b"\n", b"\r"))
    check = functools.partial(check_lines, path)
    source_of = functools.partial(RowSource, noun="line", ends_in_mid_line=is_cut, check_size=check)
    capture = find_capture(head, options)
    if capture is not None:
        # A capture skips its own rows.
        source = source_of(lambda: rows(capture), delimiter=",")
        return row_table(source, options._replace(skip_rows=0))
    delimiter = options.delimiter or find_delimiter(head, options)
    splitter = split_singly if options.bad_rows == "skip" else split

    def split_rest(file: Any, before: int) -> NumberedRows:
        return splitter(decoded(file), delimiter, before)

    source = source_of(lambda: rows(lambda lines: splitter(lines, delimiter)), delimiter=delimiter)
    # Arrow looks for delimiters and newlines among the bytes, without decoding them.
    is_bytewise = codecs.lookup(encoding).name.startswith(("utf-8", "cp12", "iso8859", "ascii"))
    has_plain_lines = start[:-1].count(b"\r") in (0, start.count(b"\r\n"))
    if is_bytewise and has_plain_lines and delimiter.isascii():
        source = source._replace(in_bulk=functools.partial(in_bulk, path, delimiter, split_rest))
    return row_table(source, options)


def _find_encoding(path: Path, options: Options) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 20)
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    if start.isascii() and b"\0" not in start:
        return "utf-8"
    # In UTF-16, every other byte of ASCII text is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start and len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 200:
        raise InputError("It is not text, nor in another format that is read. Export it as CSV.")
    text = start.decode("utf-8", "replace")
    broken = text[:-1].count("\ufffd")
    usual = "utf-8" if 2 * broken <= len(re.findall(r"[^\0-\x7f]", text)) else "cp1252"
    # Digits are the same in every code page, so only the names that were asked for can choose.
    names = [folded(n) for n in options.wanted if isinstance(n, str) and not n.isascii()]
    if not names:
        return usual
    for encoding in (usual, "utf-8", *_CODE_PAGES):
        header = folded(start[:65536].decode(encoding, "replace"))
        if all(name in header for name in names):
            return encoding
    return usual
