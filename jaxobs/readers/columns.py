"""Building a table's columns: from blocks of cells, from whole arrays, and from data frames."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.timelines import Stamps, as_numpy_times, has_times, stamps_of_times
from ..errors import InputError, argument
from .cells import decimal_mark, is_date, is_value, to_numbers
from .limits import check_rows
from .selection import FIRST_ROWS, clocks_of_columns
from .table import Faults, Options, SampleClock, Table, TableData, note
from .times import DateParser, is_long_number, joined, long_numbers

# A column's decimal mark is judged by this many cells.
_SAMPLED = 2000


class ColumnBuilder:
    """Gathers blocks of cells, which may be numbers, dates or text, into a `TableData`.

    `noun` is what messages call a row: "line" or "row" in text, and "sample" in arrays.
    """

    def __init__(
        self, names: list[str], signals: list[int], clock: SampleClock, options: Options, noun: str
    ) -> None:
        self._names = [name.strip() or k for k, name in enumerate(names)]
        self._times = clock.columns
        self._options = options
        self._is_text = noun != "sample"
        # With a rate and no times, a row's place is its time, so a damaged row stays, as missing.
        keeps_places = options.rate is not None and not clock.columns
        self.faults = Faults(noun, keeps_places or options.bad_rows == "skip")
        self._signals: dict[int, list[np.ndarray]] = {k: [] for k in signals}
        self._stamps: list[list[Stamps]] = [[] for _ in clock.columns]
        self._numbers: list[np.ndarray] = []
        self._dates: DateParser | None = None
        self._are_dates = False

    def add(self, cells: Mapping[int, Any], numbers: np.ndarray) -> None:
        """Take a block: the cells of each column, and the number of each row."""
        self._numbers.append(numbers)
        if self._times and len(self._numbers) == 1:
            self._dates = self._date_parser([_as_text(cells[k][:20]) for k in self._times])
        if self._dates is not None:
            fault = self.faults.in_column(self._names[self._times[0]], numbers)
            self._dates.add(self._date_cells(cells), fault)
        else:
            for k, parts in zip(self._times, self._stamps, strict=True):
                parts.append(self._as_stamps(k, cells[k], numbers))
        self._are_dates = self._dates is not None or self._are_parsed_dates(cells)
        for k, parts in self._signals.items():
            parts.append(self._as_numbers(k, cells[k], numbers))

    def data(self) -> TableData:
        if not self._numbers:
            raise InputError("There are no rows under the header.")
        numbers = np.concatenate(self._numbers)
        columns = {k: np.concatenate(self._signals.pop(k)) for k in list(self._signals)}
        if self._dates is None:
            times = list(map(joined, self._stamps))
        else:
            fault = self.faults.in_column(self._names[self._times[0]], numbers)
            times = [self._dates.stamps(fault)]
        return TableData(columns, times, self._are_dates, numbers, self.faults, self._is_text)

    def _are_parsed_dates(self, cells: Mapping[int, Any]) -> bool:
        return len(self._times) == 1 and has_times(cells[self._times[0]])

    def _date_cells(self, cells: Mapping[int, Any]) -> Any:
        if self._are_parsed_dates(cells):
            return cells[self._times[0]]
        first, *others = (pd.Series(_as_text(cells[k]), dtype=str) for k in self._times)
        return first.str.cat(others, sep=" ") if others else first

    def _date_parser(self, firsts: list[Any]) -> DateParser | None:
        """A parser that suits the first cells of the time columns, unless they are numbers."""
        stamps = list(map(" ".join, zip(*firsts, strict=True)))
        first = next((stamp for stamp in stamps if is_value(stamp)), stamps[0])
        time_format = self._options.time_format
        return DateParser(first, time_format) if is_date(first) or time_format else None

    def _as_numbers(self, column: int, cells: Any, numbers: np.ndarray) -> np.ndarray:
        if _are_numbers(cells):
            is_plain = isinstance(cells, np.ndarray)
            return np.asarray(cells, float) if is_plain else cells.to_numpy(float, na_value=np.nan)
        cells = list(_as_text(cells))
        decimal = self._options.decimal
        if not self._is_text:
            decimal = decimal or decimal_mark(cells[:_SAMPLED], "")
        return to_numbers(cells, decimal, self.faults.in_column(self._names[column], numbers))

    def _as_stamps(self, column: int, cells: Any, numbers: np.ndarray) -> Stamps:
        if has_times(cells):
            return stamps_of_times(as_numpy_times(cells))
        if not _are_numbers(cells):
            return self._text_as_stamps(column, cells, numbers)
        values = self._as_numbers(column, cells, numbers)
        if cells.dtype.kind in "iu" and not (np.abs(values) >= 2.0**63).any():
            whole = cells if isinstance(cells, np.ndarray) else cells.to_numpy(np.int64, na_value=0)
            return Stamps(values, ticks=whole.astype(np.int64), per_second=1)
        is_single = cells.dtype.kind == "f" and cells.dtype.itemsize == 4
        return Stamps(values, float(np.finfo(np.float32 if is_single else float).eps))

    def _text_as_stamps(self, column: int, cells: Any, numbers: np.ndarray) -> Stamps:
        """Times from cells of text. Those too long for a float keep all their digits, as ticks."""
        first = pd.Series(_as_text(cells[:1]), dtype=str).iloc[0]
        if not is_long_number(first):
            return Stamps(self._as_numbers(column, cells, numbers), per_second=1)
        ticks, per_unit = long_numbers(_as_text(cells), first)
        if (ticks >= 0).all():
            whole, rest = np.divmod(ticks, per_unit)
            return Stamps(whole + rest / per_unit, ticks=ticks, per_second=per_unit)
        values = self._as_numbers(column, cells, numbers)
        is_exact = ((ticks >= 0) | np.isnan(values)).all()
        return Stamps(values, ticks=ticks if is_exact else None, per_second=per_unit)


def _are_numbers(cells: Any) -> bool:
    return not isinstance(cells, list) and cells.dtype.kind in "biuf"


def _as_text(cells: Any) -> Any:
    if isinstance(cells, list) or (isinstance(cells.dtype, pd.StringDtype) and not cells.hasnans):
        return cells
    return [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in cells]


class LazyArray(NamedTuple):
    """An array that is still in its file, so that its size can be judged first."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Any]

    def then(self, change: Callable[[Any], Any]) -> "LazyArray":
        """The array after `change`, still unread. `change` must only rearrange it."""
        empty = change(np.broadcast_to(np.zeros((), self.dtype), self.shape))
        return LazyArray(empty.shape, empty.dtype, lambda: change(self.load()))


def as_frame(given: Any) -> Any:
    """A pandas, Polars or Arrow table as a data frame, and None for anything else."""
    if hasattr(given, "collect"):
        given = given.collect()
    if hasattr(given, "column_names"):
        return given.to_pandas()
    given = given.to_frame() if hasattr(given, "to_frame") else given
    return given if hasattr(given, "columns") else None


def frame_table(frame: Any, options: Options) -> Table:
    names = [str(name) for name in frame.columns]
    if isinstance(frame, pd.DataFrame):
        columns = [frame.iloc[:, k] for k in range(len(names))]
        name = str(frame.index.name or "time")
        is_time = frame.index.name is not None or frame.index.dtype.kind in "fmM"
        if is_time and name not in names and frame.index.nlevels == 1:
            names.append(name)
            columns.append(frame.index.to_series())
        columns = [column.reset_index(drop=True) for column in columns]
    else:
        columns = [frame[name].to_numpy() for name in names]
    clocks = clocks_of_columns(names, lambda k: list(map(str, columns[k][:FIRST_ROWS])))
    return column_table(names, columns, options)._replace(own_clocks=clocks)


def column_table(names: list[str], columns: list[Any], options: Options) -> Table:
    """A table of arrays or `LazyArray`s, each with a row for each sample."""
    if options.skip_rows:
        applies = " applies to text and to sheets alone, so every sample was read."
        note(argument("skip_rows") + applies)

    def loaded(k: int) -> Any:
        return columns[k].load() if isinstance(columns[k], LazyArray) else columns[k]

    def texts(k: int) -> np.ndarray:
        return np.array([cell.strip() for cell in _as_text(loaded(k))])

    def read(signals: list[int], clock: SampleClock) -> TableData:
        lengths = {names[k] or k: columns[k].shape[0] for k in (*clock.columns, *signals)}
        channels = sum(int(np.prod(columns[k].shape[1:])) for k in signals)
        check_rows(max(lengths.values()), channels)
        rows: Any = slice(_shortest(lengths, options))
        numbers = np.arange(rows.stop, dtype=np.int32)
        if clock.only is not None:
            rows = texts(clock.only[0]) == clock.only[1]
            numbers = numbers[rows]
        result = ColumnBuilder(names, signals, clock, options, "sample")
        if len(numbers):
            result.add({k: loaded(k)[rows] for k in {*clock.columns, *signals}}, numbers)
        return result.data()

    def labels(k: int) -> list[str]:
        return list(dict.fromkeys(texts(k).tolist()))

    is_text = [each.dtype.kind in "OSUT" and len(each.shape) == 1 for each in columns]
    named = {k: functools.partial(labels, k) for k in range(len(names)) if is_text[k]}
    return Table(names, [""] * len(names), read, labels=named)


def _shortest(lengths: dict[Any, int], options: Options) -> int:
    if len(set(lengths.values())) > 1:
        if options.bad_rows != "skip":
            remedy = "set " + argument("bad_rows", "skip") + " to cut them to the shortest."
            what = f"The signals differ in length: {lengths}."
            raise InputError(f"{what} If they start together, " + remedy)
        note(f"The signals differ in length, {lengths}, and were cut to the shortest.")
    return min(lengths.values())
