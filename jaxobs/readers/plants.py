"""Linear plants from JSON and MAT files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..plants.linear import LinearPlant
from ..storage.atomic import PathLike
from ..storage.documents import read_json
from .binary import mat_variables

_NAMES = ("A", "B", "C", "D", "G", "G2", "dt")


def read_plant(path: PathLike) -> LinearPlant:
    """The plant whose matrices A and C, and any of B, D, G, G2 and dt (or Ts), the file holds."""
    file = Path(path)
    try:
        with file.open("rb") as start:
            is_mat = start.read(6) == b"MATLAB"
        found = mat_variables(file) if is_mat else read_json(file)
        if not isinstance(found, dict):
            raise ValueError('It must hold named matrices, as in {"A": [[0]], "C": [[1]]}.')
        spelled = {name.lower(): name for name in _NAMES} | {"ts": "dt"}
        given, strays = {}, []
        for key, value in found.items():
            name = spelled.get(key.split(".")[-1].strip().lower())
            if name in given:
                raise ValueError(f"It gives {name} twice.")
            if name is not None:
                given[name] = (
                    None if isinstance(value, list | np.ndarray) and not len(value) else value
                )
            elif not is_mat and not isinstance(value, str):
                strays.append(key)
        if strays or given.get("A") is None or given.get("C") is None:
            raise ValueError(
                f"It must hold A and C, and may hold B, D, G, G2 and dt; it has {sorted(found)}. "
                "From MATLAB, save the plain matrices that ssdata returns."
            )
        arguments: Any = {"B": None} | given | {"dt": given.get("dt") or None}
        return LinearPlant(**arguments)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
