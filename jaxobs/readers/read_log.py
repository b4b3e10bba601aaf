"""`read_log`: from a file of any format to a checked log."""

import codecs
import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..data.logs import Log
from ..numerics.arrays import Array
from ..numerics.checks import count, positive
from . import binary
from .names import Column, find_column, matches
from .table import MAX_BYTES, Body, Options, Table, check_size
from .text import text_table
from .times import seconds

Columns = Column | Sequence[Column] | None
# A file's first bytes say what it is, whatever it is called.
_READERS = {
    (b"MATLAB ",): binary.mat_table,
    (b"\x93NUMPY",): binary.npy_table,
    (b"PK\x03\x04",): binary.zip_table,
    (b"RIFF", b"RIFX", b"RF64"): binary.wav_table,
    (b"PAR1",): binary.parquet_table,
}

_HEADINGS: dict[int, list[str]] = {}


def read_log(
    path: Any,
    time: Columns = None,
    y: Columns = None,
    u: Columns = None,
    *,
    rate: float | None = None,
    x: Columns = None,
    d: Columns = None,
    output_disturbance: Columns = None,
    smooth_input: bool = False,
    time_unit: str | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    sheet: str | int | None = None,
) -> Log:
    """Read a log from a CSV, TSV, MAT, NPZ, WAV, Parquet or xlsx file, or from a data frame.

    A column is given by its name, in any case and with or without its unit, or by its number
    from 0; several as a list. The options after `smooth_input` settle what a file leaves
    ambiguous, and the error message says when one is needed.

    Args:
        path: The file, or a pandas or Polars frame.
        time: The column of times. By default the one called time or t, and else the step that
            the file's header states.
        y: The measurement. It may be left out if there is just one other column.
        u: The known input.
        rate: The sample rate in Hz, where the file has no times.
        x: The true state.
        d: The true disturbance on the dynamics.
        output_disturbance: The true disturbance on the sensor.
        smooth_input: As for `Log`.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d".
        time_format: For dates, such as "%d/%m/%Y %H:%M".
        encoding: Of a text file, such as "cp1251".
        delimiter: Between its cells.
        decimal: "." or ",".
        skip_rows: How many rows to ignore at the top.
        sheet: Of a workbook, by name or number.

    Returns:
        The `Log`, with its times in seconds.

    Examples:
        >>> from pathlib import Path
        >>> import jaxobs as jo
        >>> _ = Path("rig.csv").write_text("time (ms),angle\\n0,1.0\\n10,1.1\\n20,1.3\\n")
        >>> jo.read_log("rig.csv", y="angle")
        Log(3 samples over 0.02 s, 0.01 s apart, 0 missing; channels y: 1)
    """
    signals = {"y": y, "u": u, "x": x, "d": d, "output_disturbance": output_disturbance}
    chosen = {name: _listed(columns) for name, columns in signals.items() if columns is not None}
    wanted = [column for columns in (_listed(time), *chosen.values()) for column in columns]
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    skip_rows = count(skip_rows, "skip_rows", least=0)
    options = Options(wanted, encoding, delimiter, decimal, time_format, skip_rows, sheet)
    rate = None if rate is None else float(positive(rate, "rate"))
    path = path.to_frame() if hasattr(path, "to_frame") else path
    is_frame = hasattr(path, "columns")
    try:
        table = binary.frame_table(path, options) if is_frame else _open(Path(path), options)
        times = [find_column(table.headings, column) for column in _listed(time)]
        if time is None and rate is None:
            usual = (matches(table.headings, name) for name in ("time", "t", "timestamp"))
            times = next((found for found in usual if len(found) == 1), [])
        indices = {
            name: [find_column(table.headings, c) for c in cs] for name, cs in chosen.items()
        }
        if not indices.get("y"):
            indices["y"] = _only_other_column(
                table, [*times, *(k for ks in indices.values() for k in ks)]
            )
        body = table.read(sorted({k for ks in indices.values() for k in ks}), times)
        t = seconds(table, body, times[0] if times else None, rate, time_unit)
        _check(t, table, body, indices)
        arrays: dict[str, Any] = {
            name: np.column_stack([body.columns[k] for k in ks])
            for name, ks in indices.items()
            if ks
        }
        log = Log(t, **arrays, smooth_input=smooth_input)
        _HEADINGS[id(log)] = [table.headings[k].strip() for k in indices["y"]]
        weakref.finalize(log, _HEADINGS.pop, id(log))
        return log
    except ValueError as error:
        raise ValueError(f"{'The frame' if is_frame else os.fspath(path)}: {error}") from None


def headings_of(log: Log) -> list[str]:
    """Those of y's columns, if `read_log` made this log. Inside it they would cost compilations."""
    return _HEADINGS.get(id(log), [])


def _listed(columns: Columns) -> list[Column]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _open(path: Path, options: Options) -> Table:
    check_size(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError("It is empty.")
    reader = next((read for marks, read in _READERS.items() if start.startswith(marks)), None)
    if reader is None and path.suffix.lower() == ".mat" and b"\0" in start:
        reader = binary.mat_table
    try:
        if options.encoding is not None:
            codecs.lookup(options.encoding)
        return (reader or text_table)(path, options)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise ValueError(f"It cannot be read ({error}). Check that it is whole.") from error


def _only_other_column(table: Table, taken: list[int]) -> list[int]:
    others = [k for k in range(len(table.headings)) if k not in taken]
    if len(others) != 1:
        listed = ", ".join(repr(table.headings[k].strip() or k) for k in others[:30])
        raise ValueError(f"Set y to the measured column(s), from: {listed}.")
    return others


def _check(t: Array, table: Table, body: Body, indices: dict[str, list[int]]) -> None:
    """The checks of `Log`, but naming the place in the file."""
    if (absent := ~np.isfinite(t)).any():
        raise ValueError(
            f"The time is missing or invalid at {body.place(int(absent.argmax()))}. "
            "Fill it in, or delete the row."
        )
    if (stuck := np.diff(t) <= 0).any():
        k = int(stuck.argmax()) + 1
        raise ValueError(
            f"Time {'repeats' if t[k] == t[k - 1] else 'runs backwards'} at {body.place(k)}. "
            "Sort or split the rows; if the stamps are too coarse, set rate in place of time."
        )
    for name, columns in indices.items():
        for k in columns:
            values, heading = body.columns[k].reshape(len(t), -1), table.headings[k].strip() or k
            # Instruments write 9.9e37 for a reading beyond their range.
            bad = (np.abs(values) >= 9.9e37) | (np.isnan(values) & (name == "u"))
            if bad.any():
                raise ValueError(
                    f"Column {heading!r} is {values[bad][0]:g} at "
                    f"{body.place(int(bad.any(axis=1).argmax()))}. "
                    + (
                        "Fill in the input that was applied."
                        if name == "u"
                        else "Leave a bad sample blank."
                    )
                )
