"""Tables that come as rows of text: delimited files and spreadsheets."""

import contextlib
import gc
import itertools
import operator
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from ..numerics.arrays import Array
from .cells import Dates, decimal_mark, is_date, is_missing, to_numbers
from .layout import Layout, Row, filled_width, find_layout, is_blank, is_comment, labelled_numbers
from .table import MAX_ROWS, Body, Options, Table, check_size, stated_timing

HEAD_ROWS = 2000
_BLOCK_ROWS = 20_000
# Each row with its number in the file, from 1.
Numbered = Iterator[tuple[Row, int]]


def row_table(source: Callable[[], Numbered], options: Options, delimiter: str, noun: str) -> Table:
    """`source()` yields the rows afresh; `noun` is what messages call one."""
    skipped = options.skip_rows
    head = [row for row, _ in itertools.islice(source(), skipped, skipped + HEAD_ROWS)]
    layout = find_layout(head, options.wanted)
    first = head[layout.first] if layout.first < len(head) else []
    if not any(layout.headings) and len(first) > 2 and first == list(map(str, range(len(first)))):
        message = (
            "The first row, 0, 1, 2, …, is read as data; if it is a header, set skip_rows to 1."
        )
        warnings.warn(message, stacklevel=2)
    cells = (cell for row in head[layout.first :] if not is_comment(row) for cell in row)
    decimal = options.decimal or decimal_mark(cells, delimiter)

    def read(signals: list[int], times: list[int]) -> Body:
        rows = itertools.islice(source(), skipped + layout.first, None)
        with _without_collection():
            return _read(rows, layout, signals, times, options._replace(decimal=decimal), noun)

    timing = stated_timing(labelled_numbers(head[: layout.first], decimal))
    return Table(layout.headings, layout.units, *timing, read)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Rows hold no cycles, yet the collector would search the whole heap every few blocks."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read(
    rows: Numbered,
    layout: Layout,
    signals: list[int],
    times: list[int],
    options: Options,
    noun: str,
) -> Body:
    parts: dict[int, list[Array]] = {k: [] for k in (*signals, *times[:1])}
    lines, dates, total = [], None, 0
    for block, numbers in _blocks(rows, layout, max(parts) + 1, bool(times), noun):
        check_size(total := total + len(block), MAX_ROWS, "rows or more")
        lines.append(np.array(numbers, dtype=np.int32))

        def place(column: int, numbers: list[int] = numbers) -> Callable[[int], str]:
            name = layout.headings[column].strip() or column
            return lambda row: f"{noun.capitalize()} {numbers[row]}, column {name!r},"

        cells = {k: list(map(operator.itemgetter(k), block)) for k in (*parts, *times)}
        if times and (dates or len(lines) == 1):
            stamps = list(map(" ".join, zip(*(cells[k] for k in times), strict=True)))
            first = next((stamp for stamp in stamps if not is_missing(stamp)), "")
            if dates or is_date(first) or options.time_format:
                dates = dates or Dates(first, options.time_format)
                dates.add(stamps, place(times[0]))
                parts = {k: parts[k] for k in signals}
        for k in parts:
            parts[k].append(to_numbers(cells[k], options.decimal, place(k)))
    if not lines:
        raise ValueError("There are no rows under the header.")
    numbered = np.concatenate(lines)
    body = Body(
        {k: np.concatenate(parts.pop(k)) for k in list(parts)},
        None,
        lambda k: f"{noun} {numbered[k]}",
    )
    if dates is None:
        return body if times else _without_empty_end(body)
    return body._replace(dates=dates.seconds(lambda k: body.place(k).capitalize()))


def _blocks(
    rows: Numbered, layout: Layout, needed: int, timed: bool, noun: str
) -> Iterator[tuple[list[Row], list[int]]]:
    """The rows of data, each with at least `needed` cells."""
    while chunk := list(itertools.islice(rows, _BLOCK_ROWS)):
        block, numbers = [], []
        for row, number in chunk:
            # Nearly every row passes this first test, which keeps long files fast.
            if not (len(row) == layout.most and row[0][:1].isdigit()):
                # Without a time column an empty row may be a missing sample, and takes up time.
                spacer = is_blank(row) and (timed or (len(row) <= 1 and layout.least > 1))
                if spacer or is_comment(row):
                    continue
                if not is_blank(row) and (
                    len(row) < layout.least or filled_width(row) > layout.most
                ):
                    raise ValueError(
                        f"{noun.capitalize()} {number} has {filled_width(row)} cell(s) where "
                        f"{layout.most} are expected: {' '.join(row)!r:.80}. Correct or delete it; "
                        "if every row is like it, set delimiter and decimal."
                    )
                row = row + [""] * (needed - len(row))
            block.append(row)
            numbers.append(number)
        if block:
            yield block, numbers


def _without_empty_end(body: Body) -> Body:
    """Editors and spreadsheets pad a file with empty rows, which are no samples."""
    filled = np.flatnonzero(~np.isnan(list(body.columns.values())).all(axis=0))
    end = filled[-1] + 1 if len(filled) else None
    return body._replace(columns={k: values[:end] for k, values in body.columns.items()})
