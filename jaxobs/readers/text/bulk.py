"""The body of a long delimited file, parsed by Arrow wherever it is clean.

A stretch that holds anything unusual goes to the row-by-row reader, which has all the rules and all
the messages.
"""

import collections
import functools
import io
import itertools
import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
from pyarrow import csv

from ..limits import free_memory
from .rows import BulkPlan, CellBlock, NumberedRows

_STRETCH = 1 << 21
# The last bytes are always read row by row, for a line that was cut short.
_END = 4096
_MISSING = ["", "NaN", "nan", "NA", "N/A", "null"]
# Arrow's own pool reserves a gigabyte of addresses, which a capped process may not have.
_POOL = pa.system_memory_pool()
# Out of memory, Arrow aborts the process. So it is not called with less than this left.
_HEADROOM = 1 << 27
_THREADS = min(os.cpu_count() or 1, 4)
_NO_SINGLE_BLANKS = (b"  ", b"\t", b"\n ", b" \n", b" \r", b'"', b"(", b"[")
_TYPES = {
    "number": pa.float64(),
    "whole": pa.int64(),
    **{unit: pa.timestamp(unit) for unit in ("us", "ns")},
    **{f"zoned {unit}": pa.timestamp(unit, "UTC") for unit in ("us", "ns")},
    "text": pa.string(),
    "empty": pa.null(),
}

# split(the rest of a file, the number of the line before it)
Split = Callable[[io.BufferedIOBase, int], NumberedRows]


def in_bulk(
    path: Path, delimiter: str, split: Split, plan: BulkPlan
) -> Generator[CellBlock | NumberedRows, None, None]:
    """The rows after line `plan.after`, in order: blocks where they are clean, or else rows."""
    with path.open("rb") as file, ThreadPoolExecutor(_THREADS) as pool:
        line = plan.after
        for _ in range(line):
            file.readline()
        stretches = _stretches(file, path.stat().st_size - _END)
        jobs = ((each, pool.submit(_parsed, each, delimiter, plan)) for each in stretches)
        # Only a few stretches are in memory at once.
        waiting = collections.deque(itertools.islice(jobs, 2 * _THREADS))
        while waiting:
            stretch, job = waiting.popleft()
            waiting.extend(itertools.islice(jobs, 1))
            cells = job.result()
            if cells is None:
                yield split(io.BytesIO(stretch), line)
                line += stretch.count(b"\n")
            else:
                rows = len(cells[0])
                yield CellBlock(cells, np.arange(line + 1, line + 1 + rows, dtype=np.int32))
                line += rows
        yield split(file, line)


def _stretches(file: io.BufferedIOBase, end: int) -> Iterator[bytes]:
    """Stretches of whole lines. At one that may not be, it stops and leaves the file there."""
    while (start := file.tell()) < end and free_memory() > _HEADROOM:
        file.seek(min(start + _STRETCH, end))
        size = file.tell() + len(file.readline(_END // 2)) - start
        file.seek(start)
        stretch = file.read(size)
        has_lone_returns = b"\r" in stretch and _count(stretch, "\r") != stretch.count(b"\r\n")
        has_open_quote = b'"' in stretch and _count(stretch, '"') % 2 == 1
        if has_lone_returns or has_open_quote or not stretch.endswith(b"\n"):
            file.seek(start)
            return
        yield stretch


def _count(stretch: bytes, character: str) -> int:
    """Count a character, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(stretch, np.uint8) == ord(character)))


def _parsed(stretch: bytes, delimiter: str, plan: BulkPlan) -> dict[int, Any] | None:
    """The cells of each column that is wanted, or None if the stretch is not clean."""
    # To Arrow, each blank of a run is a delimiter.
    if delimiter == " " and any(each in b"\n" + stretch for each in _NO_SINGLE_BLANKS):
        return None
    types = {str(k): _TYPES[kind] for k, kind in plan.kinds.items()}
    names = list(map(str, range(plan.width)))
    has_quotes = b'"' in stretch
    # Where an empty line might not show as a row with no value, rows are counted against lines.
    is_counted = has_quotes or plan.width == 1 or set(plan.kinds.values()) <= {"text", "empty"}
    quote = '"' if has_quotes else False
    reading = csv.ReadOptions(use_threads=False, block_size=len(stretch) + 1, column_names=names)
    parsing = csv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=is_counted)
    converting = csv.ConvertOptions(
        column_types=types,
        include_columns=list(types),
        null_values=_MISSING,
        decimal_point=plan.decimal,
    )
    try:
        table = csv.read_csv(pa.BufferReader(stretch), reading, parsing, converting, _POOL)
    except pa.ArrowException:
        return None
    if (is_counted and len(table) != _count(stretch, "\n")) or not _is_all_data(table, plan):
        return None
    return {
        k: pd.Series(column, dtype="string[pyarrow]") if kind == "text" else _as_numpy(column)
        for (k, kind), column in zip(plan.kinds.items(), table.columns, strict=True)
        if kind != "empty"
    }


def _compute(function: str, *columns: Any, **options: Any) -> Any:
    return getattr(pyarrow.compute, function)(*columns, **options, memory_pool=_POOL)


def _is_all_data(table: Any, plan: BulkPlan) -> bool:
    """Whether no row may be a comment, a spacer or a status line, or lacks a whole-number time."""
    if any(table[str(k)].null_count for k, kind in plan.kinds.items() if kind == "whole"):
        return False

    def starts_with(pattern: str) -> Any:
        return _compute("match_substring_regex", table["0"], pattern=rf"^{pattern}")

    is_text = plan.kinds[0] == "text"
    if is_text and _compute("any", starts_with(r"\s*[#%/]")).as_py():
        return False
    valued = [column for column in table.columns if column.type not in (pa.string(), pa.null())]
    if plan.width == 1 or not all(column.null_count for column in valued):
        return True
    has_value = [_compute("is_valid", column) for column in valued]
    if is_text:
        has_value.append(starts_with(r"\d"))
    return _compute("all", functools.reduce(functools.partial(_compute, "or_"), has_value)).as_py()


def _as_numpy(column: Any) -> np.ndarray:
    if column.null_count and column.type == pa.float64():
        column = _compute("coalesce", column, pa.scalar(np.nan, memory_pool=_POOL))
    return column.to_numpy()
