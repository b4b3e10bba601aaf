"""`read_log`: from a file of any format to a checked log."""

import codecs
import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..data.logs import Log
from ..data.timelines import Timeline
from ..errors import InputError, argument, message_of
from ..numerics.checks import count, positive
from .columns import as_frame, frame_table
from .formats import open_table
from .names import Column
from .samples import merged, read_samples, with_held_inputs
from .selection import LoggedSignal, chosen_signals
from .table import Options, SampleClock, Table

Chosen = Column | Sequence[Column] | None
_CHOICES = {
    "decimal": (None, ".", ","),
    "bad_rows": ("error", "skip"),
    "repeats": ("error", "first", "last", "mean"),
}

# By the id of a log. As a static field of `Log`, each new heading would cost a compilation.
_HEADINGS: dict[int, list[str]] = {}


def read_log(
    path: Any,
    time: Chosen = None,
    y: Chosen = None,
    u: Chosen = None,
    *,
    rate: float | None = None,
    x: Chosen = None,
    d: Chosen = None,
    output_disturbance: Chosen = None,
    smooth_input: bool = False,
    time_unit: str | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    sheet: str | int | None = None,
    bad_rows: str = "error",
    repeats: str = "error",
    run: int | None = None,
    hold_input: bool = False,
    y_std: Chosen = None,
) -> Log:
    """Read a log from a file or a data frame.

    The file may be delimited text, a serial capture, MAT, HDF5, NPZ, WAV, Parquet, xlsx, TDMS or
    ULog. A column is given by its name, in any case and with or without its unit, or by its number
    from 0; a matrix's column as "x[0]"; and several as a list. The options after `smooth_input`
    settle what a file leaves ambiguous, and the error message says when one is needed.

    Args:
        path: The file, or a pandas, Polars or Arrow table.
        time: The column of times. Two columns are a date and a time of day, or seconds and a part
            of one. By default each signal's own times, or the column called time or t, or else
            the step that the file's header states.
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
        skip_rows: How many rows to ignore at the top of a text file or a sheet.
        sheet: Of a workbook, by name or number.
        bad_rows: "skip" leaves out damaged rows, and warns of how many and where.
        repeats: Where a time repeats, keep the "first" or the "last" sample, or take their "mean".
        run: Where the clock restarts, which run to read, from 0.
        hold_input: Whether u keeps its value in rows that have none, as when logged on change.
        y_std: The accuracy of each sample of y, as for `Log`.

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
    signals["y_std"] = y_std
    chosen = {name: _listed(columns) for name, columns in signals.items() if columns is not None}
    wanted = [column for columns in (_listed(time), *chosen.values()) for column in columns]
    options = Options(
        wanted=wanted,
        rate=None if rate is None else float(positive(rate, argument("rate"))),
        time_unit=time_unit,
        time_format=time_format,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        skip_rows=count(skip_rows, argument("skip_rows"), least=0),
        sheet=sheet,
        bad_rows=bad_rows,
        repeats=repeats,
        run=None if run is None else count(run, argument("run"), least=0),
        hold_input=bool(hold_input),
    )
    _check_options(options)
    frame = as_frame(path)
    try:
        table = open_table(Path(path), options) if frame is None else frame_table(frame, options)
        found = chosen_signals(table, _listed(time), chosen, options)
        log = _build_log(table, found, options, smooth_input)
    except (ValueError, MemoryError) as error:
        source = os.fspath(path) if frame is None else "The frame"
        if isinstance(error, ValueError):
            raise InputError(f"{source}: " + message_of(error)) from None
        raise InputError(f"{source}: It does not fit in memory. Split it.") from None
    _HEADINGS[id(log)] = [each.name if isinstance(each.name, str) else "" for each in found["y"]]
    weakref.finalize(log, _HEADINGS.pop, id(log))
    return log


def headings_of(log: Log) -> list[str]:
    """The headings of the columns of y, if `read_log` made this log."""
    return _HEADINGS.get(id(log), [])


def _listed(columns: Chosen) -> list[Column]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | int | np.integer) else list(columns)


def _check_options(options: Options) -> None:
    for name, choices in _CHOICES.items():
        value = getattr(options, name)
        if value not in choices:
            allowed = " or ".join(repr(choice) for choice in choices if choice)
            raise InputError(argument(name) + f" must be {allowed}, not {value!r}.")
    try:
        codecs.lookup(options.encoding or "ascii")
    except LookupError:
        raise InputError(f"The encoding {options.encoding!r} is not known. Try 'cp1252'.") from None


def _build_log(
    table: Table, found: dict[str, list[LoggedSignal]], options: Options, smooth_input: bool
) -> Log:
    by_clock: dict[SampleClock, list[LoggedSignal]] = {}
    for signals in found.values():
        for signal in signals:
            by_clock.setdefault(signal.clock, []).append(signal)
    samples = merged([read_samples(table, clock, own, options) for clock, own in by_clock.items()])
    samples = with_held_inputs(samples, found.get("u", []), options)
    arrays: dict[str, Any] = {}
    for part, signals in found.items():
        columns = [samples.columns[signal] for signal in signals]
        # A single column is not copied.
        arrays[part] = np.column_stack(columns) if len(columns) > 1 else columns[0]
    return Log(Timeline(samples.stamps), **arrays, smooth_input=smooth_input)
