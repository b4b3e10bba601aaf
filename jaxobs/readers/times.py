"""From a time column, a rate or a header's time step, to seconds."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.arrays import Array
from .cells import epoch_seconds
from .names import COUNTERS, TIME_UNITS, folded, split_unit
from .table import Body, Table

# The years 2000 to 2100 as epoch seconds.
_RECENT = (9.46e8, 4.11e9)
# And 2000 to 2050 as a spreadsheet counts days.
_SPREADSHEET_DATES = (36526, 54789)


def seconds(
    table: Table, body: Body, column: int | None, rate: float | None, time_unit: str | None
) -> Array:
    step, start = (1 / rate, 0.0) if rate else (table.step, table.start)
    if body.dates is not None and rate is None:
        return body.dates
    values = None if column is None else body.columns.get(column)
    if column is None or (values is not None and np.isnan(values).all()):
        if step is None:
            raise ValueError("It gives no times. Set time to their column, or rate in Hz.")
        return start + step * np.arange(len(next(iter(body.columns.values()))))
    name, unit = split_unit(table.headings[column])
    unit = (
        folded(time_unit or table.units[column]).strip("()[]")
        or unit
        or name * (name in TIME_UNITS)
    )
    if values is not None and values.ndim > 1:
        raise ValueError(f"The time {name!r} has {values.shape[1]} columns, and must have one.")
    if values is None or rate or unit in COUNTERS or (not unit and name in COUNTERS):
        if step is None or values is None or (np.nan_to_num(values) % 1).any():
            raise ValueError(
                "Give either time or rate; both only if the column counts samples."
                if rate
                else f"The column {name!r} counts samples. Set rate in Hz."
            )
        return start + step * values
    if not np.isfinite(values).all():
        return values
    # Nobody counts twenty million days, so YYYYMMDD is a date under that unit too.
    if TIME_UNITS.get(unit, 86400) == 86400 and (dates := _compact_dates(values)) is not None:
        return dates
    if unit in TIME_UNITS:
        return values * TIME_UNITS[unit]
    if (
        time_unit
        or unit not in ("", "-", "utc", "unix", "epoch")
        or name in ("date", "year", "month")
    ):
        raise ValueError(
            f"The unit of time in {table.headings[column].strip()!r} is not known"
            f"{f': {unit!r}' * bool(unit)}. Set time_unit to ns, us, ms, s, min, h or d."
        )
    for guess in ("ms", "us", "ns"):
        if _RECENT[0] < np.nanmin(values) * TIME_UNITS[guess] < _RECENT[1]:
            warnings.warn(f"The times look like epoch {guess}; set time_unit if not.", stacklevel=4)
            return values * TIME_UNITS[guess]
    if _SPREADSHEET_DATES[0] < values.min() and values.max() < _SPREADSHEET_DATES[1]:
        message = (
            "The times are taken as seconds; if they are spreadsheet dates, set time_unit to d."
        )
        warnings.warn(message, stacklevel=4)
    return values


def _compact_dates(values: Array) -> Array | None:
    """Whole numbers that all spell YYYYMMDD or YYYYMMDDhhmmss."""
    for form, digits in (("%Y%m%d", 8), ("%Y%m%d%H%M%S", 14)):
        centuries = values // 10 ** (digits - 2)
        if ((centuries >= 17) & (centuries <= 21) & (values % 1 == 0)).all():
            text = pd.Series(values.astype(np.int64)).astype(str)
            stamps: Any = pd.to_datetime(text, format=form, errors="coerce")
            if stamps.notna().mean() > 0.9:
                return epoch_seconds(stamps)
    return None
