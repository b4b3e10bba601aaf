"""The user's own names and units for what is estimated."""

import argparse
import re
from typing import NamedTuple

import numpy as np

from ..data.frames import column_names
from ..data.logs import Log
from ..plants.linear import LinearPlant, as_linear
from ..plants.normal_forms import OutputFeedbackPlant, TriangularPlant

# A number in brackets is a matrix's column.
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(?!\d+\s*[)\]])([^()\[\]]+?)\s*[)\]]")
_PER_SECOND = ("", "/s", "/s²", "/s³", "/s⁴")


class Quantity(NamedTuple):
    name: str
    unit: str

    def derivative(self, order: int) -> str:
        per = _PER_SECOND[order] if order < len(_PER_SECOND) else f"/s^{order}"
        return self.name + "′" * order + (f" ({self.unit}{per})" if self.unit else "")


def channel_names(options: argparse.Namespace, log: Log) -> list[str]:
    """As the user typed them."""
    names = [name.strip() for name in options.y or []]
    names = [f"column {name}" if name.isdecimal() else name for name in names]
    return names if len(names) == log.y.shape[1] else column_names("y", log.y.shape[1])


def quantities(options: argparse.Namespace, log: Log) -> list[Quantity]:
    """As the file heads them."""
    typed, headings = channel_names(options, log), options.headings
    headings = headings if len(headings) == len(typed) else typed
    texts = [heading or name for heading, name in zip(headings, typed, strict=True)]
    texts = typed if len(set(texts)) < len(texts) else texts
    parts = (_WITH_UNIT.fullmatch(text) for text in texts)
    return [
        Quantity(*p.groups()) if p else Quantity(t, "") for p, t in zip(parts, texts, strict=True)
    ]


def labels(plant: object, measured: list[Quantity]) -> dict[str, str]:
    """By the column names of an estimate. A hidden state that is no derivative keeps its own."""
    p = len(measured)
    found = dict(zip(column_names("y", p), (q.derivative(0) for q in measured), strict=True))
    for column, quantity in zip(column_names("output_disturbance", p), measured, strict=True):
        found[column] = f"disturbance in\n{quantity.derivative(0)}"
    if isinstance(plant, TriangularPlant):
        for k, column in enumerate(column_names("x", plant.states) + column_names("d", p)):
            found[column] = measured[k % p].derivative(k // p)
    elif isinstance(plant, LinearPlant | OutputFeedbackPlant) and (linear := as_linear(plant)):
        states = column_names("x", linear.states)
        reads = np.hstack([linear.C, linear.D, linear.G2])
        for row, quantity in zip(reads, measured, strict=True):
            for order in range(linear.states):
                if np.count_nonzero(row) > 1 or row[: linear.states].sum() != 1:
                    break
                found[states[row.argmax()]] = quantity.derivative(order)
                row = np.hstack([linear.A, linear.B, linear.G])[row.argmax()] * (linear.dt is None)
    return found
