"""Results as named columns and data frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arrays import Array

if TYPE_CHECKING:
    import pandas


def column_names(name: str, channels: int) -> list[str]:
    """A signal's column headings: `d` for one channel, and `x_0`, `x_1`, … for several."""
    return [name] if channels == 1 else [f"{name}_{k}" for k in range(channels)]


def columns_of(named: Mapping[str, Array | None]) -> dict[str, Array]:
    """A named column for each channel of each signal that is not None or empty."""
    columns = {}
    for name, values in named.items():
        if values is not None and np.size(values):
            flat = np.asarray(values).reshape(len(values), -1).T
            columns.update(zip(column_names(name, len(flat)), flat, strict=True))
    return columns


def frame(columns: dict[str, Array]) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(columns)
