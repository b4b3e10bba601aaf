"""Telling a text file's encoding."""

import codecs
import re
from pathlib import Path

from ...errors import InputError
from ..names import folded
from ..table import Options

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def find_encoding(path: Path, options: Options) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 20)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.isascii() and b"\0" not in start:
        return "utf-8"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start and len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 200:
        raise InputError("It is not text, nor in another format that is read. Export it as CSV.")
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
