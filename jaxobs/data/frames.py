"""Results as named columns and data frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arrays import Array

if TYPE_CHECKING:
    import pandas


def column_names(name: str, channels: int) -> list[str]:
    """`d` where there is one channel, and `x_0`, `x_1`, … where there are several."""
    return [name] if channels == 1 else [f"{name}_{k}" for k in range(channels)]


def columns_of(named: Mapping[str, Array | None]) -> dict[str, Array]:
    columns = {}
    for name, values in named.items():
        if values is not None and np.size(values):
            flat = np.asarray(values).reshape(len(values), -1).T
            columns.update(zip(column_names(name, len(flat)), flat, strict=True))
    return columns


def frame(columns: dict[str, Array]) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(columns)
