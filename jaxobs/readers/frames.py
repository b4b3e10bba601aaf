"""Tables that come as whole columns: data frames, Parquet, and the arrays of other formats."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .columns import Columns
from .faults import note
from .limits import check_rows, check_unpacked
from .shapes import FIRST_ROWS, clocks_of_columns
from .table import Body, Clock, Options, Table


class Unread(NamedTuple):
    """An array that is still in its file, so that its size can be judged first."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Any]

    def then(self, change: Callable[[Any], Any]) -> "Unread":
        """`change` must only rearrange it."""
        empty = change(np.broadcast_to(np.zeros((), self.dtype), self.shape))
        return Unread(empty.shape, empty.dtype, lambda: change(self.load()))


def as_frame(given: Any) -> Any:
    """None for a path."""
    if hasattr(given, "collect"):
        given = given.collect()
    if hasattr(given, "column_names"):
        return given.to_pandas()
    given = given.to_frame() if hasattr(given, "to_frame") else given
    return given if hasattr(given, "columns") else None


def parquet_table(path: Path, options: Options) -> Table:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    check_rows(metadata.num_rows, 1)
    check_unpacked(8 * metadata.num_rows * metadata.num_columns)
    return frame_table(pd.read_parquet(path), options)


def frame_table(frame: Any, options: Options) -> Table:
    names = [str(name) for name in frame.columns]
    if isinstance(frame, pd.DataFrame):
        columns = [frame.iloc[:, k] for k in range(len(names))]
        name = str(frame.index.name or "time")
        is_time = frame.index.name is not None or frame.index.dtype.kind in "fmM"
        if is_time and name not in names and frame.index.nlevels == 1:
            names, columns = [*names, name], [*columns, frame.index.to_series()]
        columns = [column.reset_index(drop=True) for column in columns]
    else:
        columns = [frame[name].to_numpy() for name in names]
    clocks = clocks_of_columns(names, lambda k: list(map(str, columns[k][:FIRST_ROWS])))
    return column_table(names, columns, options)._replace(own_clocks=clocks)


def column_table(names: list[str], columns: list[Any], options: Options) -> Table:
    if options.skip_rows:
        note("skip_rows applies to text and to sheets alone, so every sample was read.")

    def loaded(k: int) -> Any:
        return columns[k].load() if isinstance(columns[k], Unread) else columns[k]

    def texts(k: int) -> np.ndarray:
        cells = (cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in loaded(k))
        return np.array([str(cell).strip() for cell in cells])

    def read(signals: list[int], clock: Clock) -> Body:
        lengths = {names[k] or k: columns[k].shape[0] for k in (*clock.columns, *signals)}
        channels = sum(int(np.prod(columns[k].shape[1:])) for k in signals)
        check_rows(max(lengths.values()), channels)
        rows: Any = slice(_shortest(lengths, options))
        numbers = np.arange(rows.stop, dtype=np.int32)
        if clock.only is not None:
            rows = texts(clock.only[0]) == clock.only[1]
            numbers = numbers[rows]
        result = Columns(names, signals, clock, options, "sample", is_text=False)
        if len(numbers):
            result.add({k: loaded(k)[rows] for k in {*clock.columns, *signals}}, numbers)
        return result.body()

    def labels(k: int) -> list[str]:
        return list(dict.fromkeys(texts(k).tolist()))

    is_text = [each.dtype.kind in "OSUT" and len(each.shape) == 1 for each in columns]
    named = {k: functools.partial(labels, k) for k in range(len(names)) if is_text[k]}
    return Table(names, [""] * len(names), read, labels=named)


def _shortest(lengths: dict[Any, int], options: Options) -> int:
    if len(set(lengths.values())) > 1:
        if options.bad_rows != "skip":
            raise InputError(
                f"The signals differ in length: {lengths}. If they start together, set "
                "bad_rows='skip' to cut them to the shortest."
            )
        note(f"The signals differ in length, {lengths}, and were cut to the shortest.")
    return min(lengths.values())
