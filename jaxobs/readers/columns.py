"""Turning blocks of cells into a table's columns, for text and for frames alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.timelines import Stamps, as_numpy_times, has_times, stamps_of_times
from ..errors import InputError
from .cells import decimal_mark, is_date, is_value, to_numbers
from .dates import Dates, is_long_number, joined, long_numbers
from .faults import Faults
from .table import Body, Clock, Options

_SAMPLED = 2000


class Columns:
    """A block gives each column as numbers, dates or text."""

    def __init__(
        self,
        headings: list[str],
        signals: list[int],
        clock: Clock,
        options: Options,
        noun: str,
        *,
        is_text: bool,
    ) -> None:
        self._names = [heading.strip() or k for k, heading in enumerate(headings)]
        self._times, self._options = clock.columns, options
        self._is_text = is_text
        # With a rate and no times, a row's place says when it was, and so it must keep that.
        keeps_places = options.rate is not None and not clock.columns
        self.faults = Faults(noun, keeps_places or options.bad_rows == "skip")
        self._signals: dict[int, list[np.ndarray]] = {k: [] for k in signals}
        self._stamps: list[list[Stamps]] = [[] for _ in clock.columns]
        self._numbers: list[np.ndarray] = []
        self._dates: Dates | None = None
        self._are_dates = False

    def add(self, cells: Mapping[int, Any], numbers: np.ndarray) -> None:
        self._numbers.append(numbers)
        if self._times and len(self._numbers) == 1:
            self._dates = self._dates_like([_as_text(cells[k][:20]) for k in self._times])
        if self._dates is not None:
            fault = self.faults.in_column(self._names[self._times[0]], numbers)
            self._dates.add(self._date_cells(cells), fault)
        else:
            for k, parts in zip(self._times, self._stamps, strict=True):
                parts.append(self._as_stamps(k, cells[k], numbers))
            self._are_dates = self._are_parsed_dates(cells)
        for k, parts in self._signals.items():
            parts.append(self._as_numbers(k, cells[k], numbers))

    def body(self) -> Body:
        if not self._numbers:
            raise InputError("There are no rows under the header.")
        numbers = np.concatenate(self._numbers)
        columns = {k: np.concatenate(self._signals.pop(k)) for k in list(self._signals)}
        if self._dates is None:
            times, are_dates = list(map(joined, self._stamps)), self._are_dates
        else:
            fault = self.faults.in_column(self._names[self._times[0]], numbers)
            times, are_dates = [self._dates.stamps(fault)], True
        return Body(columns, times, are_dates, numbers, self.faults, self._is_text)

    def _are_parsed_dates(self, cells: Mapping[int, Any]) -> bool:
        return len(self._times) == 1 and has_times(cells[self._times[0]])

    def _date_cells(self, cells: Mapping[int, Any]) -> Any:
        if self._are_parsed_dates(cells):
            return cells[self._times[0]]
        first, *others = (pd.Series(_as_text(cells[k]), dtype=str) for k in self._times)
        return first.str.cat(others, sep=" ") if others else first

    def _dates_like(self, firsts: list[Any]) -> Dates | None:
        stamps = list(map(" ".join, zip(*firsts, strict=True)))
        first = next((stamp for stamp in stamps if is_value(stamp)), stamps[0])
        time_format = self._options.time_format
        return Dates(first, time_format) if is_date(first) or time_format else None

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
            text = pd.Series(_as_text(cells[:1]), dtype=str).iloc[0]
            ticks, per_unit = (
                long_numbers(_as_text(cells), text) if is_long_number(text) else (None, 1)
            )
            if ticks is not None and (ticks >= 0).all():
                whole, rest = np.divmod(ticks, per_unit)
                return Stamps(whole + rest / per_unit, ticks=ticks, per_second=per_unit)
            values = self._as_numbers(column, cells, numbers)
            is_exact = ticks is not None and ((ticks >= 0) | np.isnan(values)).all()
            return Stamps(values, ticks=ticks if is_exact else None, per_second=per_unit)
        values = self._as_numbers(column, cells, numbers)
        if cells.dtype.kind in "iu" and not (np.abs(values) >= 2.0**63).any():
            whole = cells if isinstance(cells, np.ndarray) else cells.to_numpy(np.int64, na_value=0)
            return Stamps(values, ticks=whole.astype(np.int64), per_second=1)
        is_single = cells.dtype.kind == "f" and cells.dtype.itemsize == 4
        return Stamps(values, float(np.finfo(np.float32 if is_single else float).eps))


def _are_numbers(cells: Any) -> bool:
    return not isinstance(cells, list) and cells.dtype.kind in "biuf"


def _as_text(cells: Any) -> Any:
    if isinstance(cells, list) or (isinstance(cells.dtype, pd.StringDtype) and not cells.hasnans):
        return cells
    return [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in cells]
