"""MAT, NumPy, WAV, Parquet and xlsx files, and data frames."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.io.wavfile

from ..numerics.arrays import Array
from .cells import Dates, decimal_mark, epoch_seconds, is_date, to_numbers
from .rows import Numbered, row_table
from .table import MAX_BYTES, MAX_ROWS, Body, Options, Table, check_size, stated_timing


def mat_variables(path: Path) -> dict[str, Any]:
    """A MAT file's variables, with the fields of a struct as `name.field`."""
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ValueError(
                "MAT files of version 7.3 are not read. Save it with save(..., '-v7')."
            )
    numbers = sum(int(np.prod(shape)) for _, shape, _ in scipy.io.whosmat(path))
    check_size(8 * numbers, MAX_BYTES, "bytes unpacked")

    def flattened(variables: dict[str, Any], prefix: str) -> dict[str, Any]:
        found = {}
        for name, value in variables.items():
            if isinstance(value, dict):
                found |= flattened(value, f"{prefix}{name}.")
            elif not name.startswith("__"):
                found[prefix + name] = value
        return found

    return flattened(scipy.io.loadmat(path, simplify_cells=True), "")


def mat_table(path: Path, options: Options) -> Table:
    return _variable_table(mat_variables(path), options)


def npy_table(path: Path, options: Options) -> Table:
    return _variable_table({"": np.load(path)}, options)


def zip_table(path: Path, options: Options) -> Table:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(item.file_size for item in archive.infolist()), MAX_BYTES, "bytes unpacked")
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return _workbook_table(path, options)
    if not all(name.endswith(".npy") for name in names):
        raise ValueError("It is an archive, but neither NPZ nor xlsx. Unpack it, or export as CSV.")
    with np.load(path) as arrays:
        return _variable_table(dict(arrays), options)


def wav_table(path: Path, options: Options) -> Table:
    with warnings.catch_warnings(record=True, action="always") as complaints:
        rate, samples = scipy.io.wavfile.read(path)
    if any("prematurely" in str(complaint.message) for complaint in complaints or []):
        raise ValueError("It is cut short: its header promises more samples. Copy it again.")
    # Eight-bit samples are stored with silence at 128.
    channels = samples.reshape(len(samples), -1) - (128.0 if samples.dtype == np.uint8 else 0)
    return _column_table([""] * channels.shape[1], list(channels.T), options)._replace(
        step=1 / rate
    )


def parquet_table(path: Path, options: Options) -> Table:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    check_size(metadata.num_rows, MAX_ROWS, "rows")
    check_size(8 * metadata.num_rows * metadata.num_columns, MAX_BYTES, "bytes unpacked")
    return frame_table(pd.read_parquet(path), options)


def frame_table(frame: Any, options: Options) -> Table:
    names, columns = [str(name) for name in frame.columns], []
    if isinstance(frame, pd.DataFrame):
        columns = [frame.iloc[:, k] for k in range(len(names))]
        if frame.index.name is not None or frame.index.dtype.kind in "fmM":
            names, columns = [*names, str(frame.index.name or "time")], [*columns, frame.index]
    else:
        columns = [frame[name].to_numpy() for name in names]
    return _column_table(names, columns, options)


def _variable_table(variables: dict[str, Any], options: Options) -> Table:
    arrays = {
        name: np.squeeze(v)
        for name, v in variables.items()
        if isinstance(v, np.ndarray | int | float)
    }
    facts = [
        (n.split(".")[-1], float(a))
        for n, a in arrays.items()
        if a.ndim == 0 and a.dtype.kind in "iuf"
    ]
    arrays = {name: array for name, array in arrays.items() if array.ndim in (1, 2) and array.size}
    if not arrays:
        raise ValueError("It holds no array of numbers. Save the signals as plain arrays.")
    # Samples outnumber channels, whichever way round a matrix was saved.
    columns = [
        array.T if array.ndim == 2 and len(array) < array.shape[1] else array
        for array in arrays.values()
    ]
    fields = [name.split(".")[-1] for name in arrays]
    names = [
        f if fields.count(f) == 1 and n not in options.wanted else n
        for f, n in zip(fields, arrays, strict=True)
    ]
    if len(columns) == 1 and columns[0].dtype.names:
        names = list(columns[0].dtype.names)
        columns = [columns[0][name] for name in names]
    elif len(columns) == 1 and columns[0].ndim == 2 and not set(options.wanted) & set(names):
        names, columns = [""] * columns[0].shape[1], list(columns[0].T)
    step, start = stated_timing(facts)
    return _column_table(names, columns, options)._replace(step=step, start=start)


def _column_table(names: list[str], columns: list[Any], options: Options) -> Table:
    def read(signals: list[int], times: list[int]) -> Body:
        lengths = {names[k] or k: len(columns[k]) for k in (*times, *signals)}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"The signals differ in length: {lengths}. Cut them to the same samples."
            )
        check_size(max(lengths.values()), MAX_ROWS, "rows")
        dates = _dates([columns[k] for k in times], options) if times else None
        numeric = signals if dates is not None else (*signals, *times[:1])
        numbers = {k: _numbers(columns[k], names[k] or str(k), options) for k in numeric}
        return Body(numbers, dates, lambda row: f"sample {row}")

    return Table(names, [""] * len(names), None, 0.0, read)


def _as_text(column: Any) -> list[str]:
    return [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in column]


def _numbers(column: Any, name: str, options: Options) -> Array:
    if column.dtype.kind in "biuf":
        return (
            np.asarray(column, float)
            if isinstance(column, np.ndarray)
            else column.to_numpy(float, na_value=np.nan)
        )
    cells = _as_text(column)
    decimal = options.decimal or decimal_mark(cells[:2000], "")
    return to_numbers(cells, decimal, lambda row: f"Sample {row} of {name!r}")


def _dates(columns: list[Any], options: Options) -> Array | None:
    first = columns[0]
    if len(columns) == 1 and first.dtype.kind in "mM":
        stamps: Any = pd.Series(first)
        return (
            epoch_seconds(stamps)
            if first.dtype.kind == "M"
            else stamps.dt.total_seconds().to_numpy()
        )
    if first.dtype.kind in "biuf" and not options.time_format:
        return None
    cells = list(map(" ".join, zip(*map(_as_text, columns), strict=True)))
    if not is_date(cells[0]) and not options.time_format:
        return None
    dates = Dates(cells[0], options.time_format)
    dates.add(cells, lambda row: f"Sample {row} of the time")
    return dates.seconds(lambda row: f"Sample {row}")


def _workbook_table(path: Path, options: Options) -> Table:
    import python_calamine

    book = python_calamine.CalamineWorkbook.from_filelike(path.open("rb"))
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    filled = [name for name, sheet in sheets.items() if sheet.height]
    chosen = options.sheet
    if chosen not in sheets and str(chosen).isdecimal() and int(str(chosen)) < len(sheets):
        chosen = list(sheets)[int(str(chosen))]
    if chosen is None and len(filled) == 1:
        chosen = filled[0]
    if chosen not in sheets:
        raise ValueError(f"Set sheet to one of its sheets with data: {filled}.")
    cells = sheets[str(chosen)].to_python(skip_empty_area=False)
    has_text = any(isinstance(cell, str) and "," in cell for row in cells[-100:] for cell in row)

    def rows() -> Numbered:
        return (([_cell_text(cell) for cell in row], k) for k, row in enumerate(cells, 1))

    return row_table(rows, options if has_text else options._replace(decimal="."), "", "row")


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
