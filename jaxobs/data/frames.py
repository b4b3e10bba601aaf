"""Results as named columns and data frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arrays import Array

if TYPE_CHECKING:
    import pandas


def columns_of(named: Mapping[str, Array | None]) -> dict[str, Array]:
    """A column per channel: `d` where there is one, `x_0`, `x_1`, … where there are several."""
    columns = {}
    for name, values in named.items():
        if values is not None:
            flat = (
                np.asarray(values).reshape(len(values), -1) if np.size(values) else np.zeros((0, 0))
            )
            for k, column in enumerate(flat.T):
                columns[name if flat.shape[1] == 1 else f"{name}_{k}"] = column
    return columns


def frame(columns: dict[str, Array]) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(columns)
