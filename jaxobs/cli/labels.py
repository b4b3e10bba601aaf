"""The user's own names and units for what is estimated."""

import argparse
import re
from typing import NamedTuple

import numpy as np

from ..data.estimates import column_names
from ..data.logs import Log
from ..plants.linear import LinearPlant, as_linear
from ..plants.normal_forms import OutputFeedbackPlant, TriangularPlant

# A heading such as "angle (rad)". A number in brackets is no unit, but a matrix's column.
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?!\d+\s*[)\]])([^()\[\]]+?)\s*[)\]]")
_PER_SECOND = ("", "/s", "/s²", "/s³", "/s⁴")


class Quantity(NamedTuple):
    name: str
    unit: str

    def derivative(self, order: int) -> str:
        per = _PER_SECOND[order] if order < len(_PER_SECOND) else f"/s^{order}"
        return self.name + "′" * order + (f" ({self.unit}{per})" if self.unit else "")


def channel_names(options: argparse.Namespace, log: Log) -> list[str]:
    """The channels' names as the user typed them."""
    names = [name.strip() for name in options.y or []]
    names = [f"column {name}" if name.isdecimal() else name for name in names]
    return names if len(names) == log.y.shape[1] else column_names("y", log.y.shape[1])


def quantities(options: argparse.Namespace, log: Log) -> list[Quantity]:
    """The channels' names and units from the file's headings, or as typed if those repeat."""
    texts = typed = channel_names(options, log)
    if len(options.headings) == len(typed):
        headed = [heading or name for heading, name in zip(options.headings, typed, strict=True)]
        texts = headed if len(set(headed)) == len(headed) else typed
    matches = ((text, _WITH_UNIT.fullmatch(text)) for text in texts)
    return [Quantity(*match.groups()) if match else Quantity(text, "") for text, match in matches]


def labels(plant: object, measured: list[Quantity]) -> dict[str, str]:
    """Labels for the columns of an estimate that are measured, or derivatives of what is."""
    p = len(measured)
    found = dict(zip(column_names("y", p), (q.derivative(0) for q in measured), strict=True))
    for column, quantity in zip(column_names("output_disturbance", p), measured, strict=True):
        found[column] = f"disturbance in\n{quantity.derivative(0)}"
    if isinstance(plant, TriangularPlant):
        for k, column in enumerate(column_names("x", plant.states) + column_names("d", p)):
            found[column] = measured[k % p].derivative(k // p)
    linear = as_linear(plant) if isinstance(plant, LinearPlant | OutputFeedbackPlant) else None
    if linear is not None:
        states = column_names("x", linear.states)
        for row, quantity in zip(np.hstack([linear.C, linear.D, linear.G2]), measured, strict=True):
            # Follow the chain of integrators, for as long as each row picks out a single state.
            for order in range(linear.states if linear.dt is None else 1):
                if np.count_nonzero(row) > 1 or row[: linear.states].sum() != 1:
                    break
                found[states[row.argmax()]] = quantity.derivative(order)
                row = np.hstack([linear.A, linear.B, linear.G])[row.argmax()]
    return found
