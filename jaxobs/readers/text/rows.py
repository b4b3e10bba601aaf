"""Tables that come as rows of text: delimited files and spreadsheets."""

import contextlib
import functools
import gc
import itertools
import operator
import re
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import argument
from ..cells import decimal_mark, is_date, is_flag, is_missing, is_value
from ..columns import ColumnBuilder
from ..selection import FIRST_ROWS, clocks_of_columns
from ..table import Options, SampleClock, Table, TableData, note, places, stated_timing
from ..times import USUAL_UNIT, is_long_number
from . import layout as layouts
from .layout import GarbledRow, Layout, Row, filled_width, is_blank, is_comment

# The header, the delimiter and the decimal mark are found from this many rows.
HEAD_ROWS = 2000
_BLOCK_ROWS = 20_000
# If this many first rows prove a decimal comma, the others are not looked at.
_PROOF = 50
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.(\d+))?(Z|[-+]\d\d:\d\d)?")
# Each row with its number in the file, from 1.
NumberedRows = Iterator[tuple[Row, int]]


class CellBlock(NamedTuple):
    """The cells of rows that have passed every check, by column, and those rows' numbers."""

    cells: dict[int, Any]
    numbers: np.ndarray


class BulkPlan(NamedTuple):
    """What the parser in `bulk.py` needs to know. It starts at the line after `after`."""

    after: int
    width: int
    # Each column's type: "number", "whole", "text", "empty", or a date's, such as "zoned us".
    kinds: dict[int, str]
    decimal: str


class RowSource(NamedTuple):
    # Each call starts again from the first row.
    rows: Callable[[], NumberedRows]
    # What messages call a row.
    noun: str
    delimiter: str = ""
    ends_in_mid_line: bool = False
    # A faster way to the rows of data, which gives blocks where they are clean.
    in_bulk: Callable[[BulkPlan], Generator[CellBlock | NumberedRows, None, None]] | None = None
    check_size: Callable[[int], None] = lambda channels: None


def row_table(source: RowSource, options: Options) -> Table:
    skipped = options.skip_rows
    numbered = list(itertools.islice(source.rows(), skipped, skipped + HEAD_ROWS))
    head = [row for row, _ in numbered]
    layout = layouts.find_layout(head, options.names)
    first = head[layout.first] if layout.first < len(head) else []
    if not any(layout.headings) and len(first) > 2 and first == list(map(str, range(len(first)))):
        remedy = "if it is a header, set " + argument("skip_rows") + " to 1."
        note("The first row, 0, 1, 2, …, is read as data; " + remedy)
    data = [row for row in head[layout.first :] if not is_comment(row)]
    options = options._replace(decimal=options.decimal or _decimal(data, source.delimiter))
    facts = layouts.labelled_numbers(head[: layout.first], options.decimal)
    clock = stated_timing(fact[:2] for fact in facts)
    firsts = data[:FIRST_ROWS]
    own_clocks = clocks_of_columns(layout.headings, lambda k: [r[k] for r in firsts if len(r) > k])
    if clock.step is None:
        # Columns may each state a step of their own.
        each = {k: stated_timing(fact[:2] for fact in facts if fact[2] == k) for *_, k in facts}
        own_clocks = {k: own for k, own in each.items() if own.step} | own_clocks
    # Signals with a clock each may end at different rows.
    layout = layout._replace(least=1) if own_clocks else layout

    def read(signals: list[int], clock: SampleClock) -> TableData:
        source.check_size(len(signals))
        with _garbage_collector_off():
            return _RowReader(source, layout, numbered, options, signals, clock).data()

    @functools.cache
    def labels(column: int) -> list[str]:
        source.check_size(1)
        rows = itertools.islice(source.rows(), skipped + layout.first, None)
        return list(dict.fromkeys(row[column].strip() for row, _ in rows if len(row) > column))

    texts = {k: functools.partial(labels, k) for k in sorted(layout.texts) if k < layout.most}
    return Table(layout.headings, layout.units, read, clock, own_clocks, labels=texts)


def _kind_of_time(cell: str, is_alone: bool, options: Options) -> str:
    if options.time_format:
        return "text"
    found = _ISO.fullmatch(cell)
    if is_alone and found:
        unit = "ns" if len(found[1] or "") > 6 else USUAL_UNIT
        return f"zoned {unit}" if found[2] else unit
    if is_long_number(cell):
        return "whole" if cell.isdecimal() else "text"
    return "text" if is_date(cell) else "number"


def _decimal(rows: list[Row], delimiter: str) -> str | None:
    cells = [cell for row in rows for cell in row]
    text = "".join(cells)
    # With no comma anywhere, only marks of thousands in a European file could mislead.
    if delimiter != ";" and "," not in text:
        return "."
    if "." not in text and decimal_mark(itertools.chain(*rows[:_PROOF]), delimiter) == ",":
        return ","
    return decimal_mark(cells, delimiter)


@contextlib.contextmanager
def _garbage_collector_off() -> Iterator[None]:
    """Pause the collector. Rows hold no cycles, yet it would search the heap every few blocks."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _batches(rows: NumberedRows) -> Iterator[list[tuple[Row, int]]]:
    while batch := list(itertools.islice(rows, _BLOCK_ROWS)):
        yield batch


class _RowReader:
    """One pass over the rows, for some signals and their clock."""

    def __init__(
        self,
        source: RowSource,
        layout: Layout,
        head: list[tuple[Row, int]],
        options: Options,
        signals: list[int],
        clock: SampleClock,
    ) -> None:
        self._source = source
        self._layout = layout
        self._head = head
        self._options = options
        self._clock = clock
        self._wanted = sorted({*signals, *clock.columns})
        self._columns = ColumnBuilder(layout.headings, signals, clock, options, source.noun)
        self._whole_rows = [row for row, _ in head[layout.first :] if self._is_whole(row)]
        self._status: list[tuple[Row, int]] = []

    def data(self) -> TableData:
        # Each chunk is looked at once the next has come, since the last row has rules of its own.
        for chunk, following in itertools.pairwise(itertools.chain(self._chunks(), [None])):
            if isinstance(chunk, list):
                chunk = self._block(self._without_cut_end(chunk) if following is None else chunk)
            if chunk is not None and len(chunk.numbers):
                self._columns.add(*chunk)
        if self._status:
            where = places(self._source.noun, [number for _, number in self._status])
            text = " ".join(self._status[0][0]).strip()
            note(f"Text that is no data was passed over, at {where}: {text!r:.60}.")
        return self._columns.data()

    def _chunks(self) -> Iterator[CellBlock | list[tuple[Row, int]]]:
        first = self._layout.first + (1 if self._has_cut_start() else 0)
        plan = self._bulk_plan(first)
        if plan is None or self._source.in_bulk is None:
            rows = self._source.rows()
            yield from _batches(itertools.islice(rows, self._options.skip_rows + first, None))
            return
        # An error's traceback would otherwise keep the file open.
        with contextlib.closing(self._source.in_bulk(plan)) as parts:
            for part in parts:
                yield from [part] if isinstance(part, CellBlock) else _batches(part)

    def _bulk_plan(self, first: int) -> BulkPlan | None:
        """A plan for Arrow, or None if the file is short or needs a look at each row."""
        decimal, times = self._options.decimal, self._clock.columns
        if len(self._head) < HEAD_ROWS or not self._whole_rows or not decimal or self._clock.only:
            return None
        row = self._whole_rows[-1] + [""] * self._layout.most
        # The first column shows a comment.
        kinds = {0: "text"} | dict.fromkeys(self._wanted, "number")
        kinds |= dict.fromkeys(range(self._layout.most, len(self._whole_rows[-1])), "empty")
        kinds |= {k: _kind_of_time(row[k], len(times) == 1, self._options) for k in times}
        after = self._head[first - 1][1] if first else self._head[0][1] - 1
        return BulkPlan(after, len(self._whole_rows[-1]), kinds, decimal)

    def _is_whole(self, row: Row) -> bool:
        if len(row) == self._layout.most and row[0][:1].isdigit():
            return not isinstance(row, GarbledRow)
        is_shaped = len(row) >= self._layout.least and filled_width(row) <= self._layout.most
        return is_shaped and not isinstance(row, GarbledRow) and not is_comment(row)

    def _is_sample(self, row: Row) -> bool:
        """Whether the wanted cells hold values, whatever words the row has besides."""
        if self._layout.most <= 1 or len(row) < self._layout.most or not self._is_whole(row):
            return False
        # A date may start with a word.
        cells = (row[k] for k in self._wanted if k not in self._clock.columns or ":" not in row[k])
        return all(is_value(cell) or is_missing(cell) or is_flag(cell) for cell in cells)

    def _has_cut_start(self) -> bool:
        """Whether the first row of data was cut. It reports that, or a stub above the data."""
        layout, head = self._layout, self._head
        if not self._source.delimiter or layout.first >= len(head):
            return False
        for k, (row, number) in enumerate(head[: layout.first]):
            is_part = layout.first == 1 and not any(layout.headings) and any(map(is_value, row))
            is_part = is_part and len(row) < layout.least and not is_comment(row)
            if is_part or (isinstance(row, GarbledRow) and k <= 1):
                self._report_cut(row, number)
        row, number = head[layout.first]
        is_first_line = number == self._options.skip_rows + 1
        matters = 0 in self._wanted or isinstance(row, GarbledRow)
        if not (is_first_line and matters):
            return False
        is_cut = layouts.lost_its_start(row, self._whole_rows[1:], 0 in self._clock.columns)
        if is_cut:
            self._report_cut(row, number, " If it is whole, put an empty line above it.")
        return is_cut

    def _without_cut_end(self, chunk: list[tuple[Row, int]]) -> list[tuple[Row, int]]:
        row, number = chunk[-1]
        if not self._source.ends_in_mid_line or is_blank(row) or is_comment(row):
            return chunk
        others = {at: each for each, at in self._head[self._layout.first :] + chunk[-HEAD_ROWS:]}
        whole = [each for at, each in others.items() if at != number and self._is_whole(each)]
        if (layouts.is_status(row, self._layout) and not self._is_sample(row)) or not whole:
            return chunk
        fewest = max(self._layout.least, min(self._layout.most, *map(len, whole)))
        is_short = isinstance(row, GarbledRow) or len(row) < fewest
        if not is_short and not (len(row) - 1 in self._wanted and layouts.lost_its_end(row, whole)):
            return chunk
        self._report_cut(row, number, "" if is_short else " If it is whole, end it with a newline.")
        return chunk[:-1]

    def _report_cut(self, row: Row, number: int, remedy: str = "") -> None:
        text = self._source.delimiter.join(row).strip()
        note(f"Line {number} looks cut short, and was left out: {text!r:.60}.{remedy}")

    def _block(self, chunk: list[tuple[Row, int]]) -> CellBlock:
        rows, numbers = [], []
        most = self._layout.most
        if self._clock.only is not None:
            k, name = self._clock.only
            chunk = [each for each in chunk if len(each[0]) > k and each[0][k].strip() == name]
        for row, number in chunk:
            # Nearly every row passes this first test, which keeps long files fast.
            is_plain = len(row) == most and row[0][:1].isdigit() and type(row) is list
            cells = row if is_plain else self._cells(row, number)
            if cells is not None:
                rows.append(cells)
                numbers.append(number)
        cells = {k: list(map(operator.itemgetter(k), rows)) for k in self._wanted}
        return CellBlock(cells, np.array(numbers, np.int32))

    def _cells(self, row: Row, number: int) -> Row | None:
        """The cells of an unusual row: blank if it is damaged, and None if it is no sample."""
        layout = self._layout
        if is_blank(row):
            # Without a time column an empty row may be a missing sample, and takes up time.
            is_spacer = self._clock.columns or (len(row) <= 1 and layout.least > 1)
            return None if is_spacer else [""] * layout.most
        if is_comment(row):
            return None
        where = f"{self._source.noun.capitalize()} {number}"
        if layouts.is_another_header(row, layout):
            what = f"{where} heads the columns in another order."
            self._columns.faults.add(number, what, "Split the file there.")
        if not self._is_sample(row) and layouts.is_status(row, layout):
            self._status.append((row, number))
            return None
        if self._is_whole(row):
            return row + [""] * (layout.most - len(row))
        shown = f"{' '.join(row)!r:.80}"
        if isinstance(row, GarbledRow):
            what = f"{where} is garbled: {shown}."
        else:
            what = f"{where} has {filled_width(row)} cell(s) where {layout.most} are expected"
            what += f": {shown}. If every row is like it, set "
            what += argument("delimiter") + " and " + argument("decimal") + "."
        self._columns.faults.add(number, what)
        return [""] * layout.most
