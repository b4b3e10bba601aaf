"""Stepping the exported code from a Python loop."""

import ctypes
import math
from typing import Any

import jax
import numpy as np

from ...data.estimates import Estimate
from ...errors import DivergenceError
from ...interface.admission import admit_sample
from ...numerics.arrays import ArrayLike
from ...numerics.checks import numbers
from .compiled import Compiled
from .request import Request


class LiveCode:
    """What `ExportedCode.live` returns. It has the `step` and `reset` of a `LiveObserver`."""

    def __init__(self, request: Request, compiled: Compiled) -> None:
        self._request, self._compiled = request, compiled
        self._sizes = request.outputs, request.inputs, request.inputs
        self._sample = (ctypes.c_double * (sum(self._sizes) + 1))()
        row = np.zeros((), compiled.row)
        self._row = row, ctypes.c_void_p(row.ctypes.data)
        self._fields: list[tuple[str, Any]] = [
            (m.key, row[m.name]) for m in compiled.members if not m.is_extra
        ]
        self._extra = [(m.key, row["extra"][m.name]) for m in compiled.members if m.is_extra]
        self.reset()

    def __copy__(self) -> "LiveCode":
        twin = LiveCode(self._request, self._compiled)
        twin._state, twin._first = type(self._state).from_buffer_copy(self._state), self._first
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveCode":
        return self.__copy__()

    def reset(self) -> None:
        """Return to the state before the first sample."""
        self._state, self._first = self._compiled.new_state(), True

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: float | None = None,
        *,
        u_now: ArrayLike | None = None,
    ) -> Estimate:
        """Take in one sample; the arguments are those of the observer's `step`."""
        outputs, held = numbers(y, "y"), [] if u is None else numbers(u, "u")
        now = held if u_now is None else numbers(u_now, "u_now")
        sample = [*outputs, *held, *now, self._request.dt]
        # A cheap test lets the usual sample past the full checks.
        is_usual = dt is None and (len(outputs), len(held), len(now)) == self._sizes
        if not is_usual or not math.isfinite(sum(sample)):
            sample = self._admitted(outputs, held, now, dt)
        self._sample[:] = sample
        has_diverged = self._compiled.one(self._state, self._sample, self._row[1])
        self._first = False
        fields = {key: value.copy() if value.ndim else value[()] for key, value in self._fields}
        if self._extra:
            fields["extra"] = {key: value.copy() for key, value in self._extra}
        row = Estimate._of(fields)
        if has_diverged:
            remedy = self._request.remedy
            raise DivergenceError(f"The estimate diverged at this step. {remedy}", result=row)
        return row

    def _admitted(
        self, y: list[float], u: list[float], u_now: list[float], dt: float | None
    ) -> list[float]:
        request = self._request
        with jax.enable_x64(True):
            admit_sample(request.observer, y, u, u_now, dt, self._first)
        request.check_inputs(len(u))
        interval = request.dt if dt is None or self._first else float(dt)
        request.check_interval(interval)
        return [*y, *u[: request.inputs], *u_now[: request.inputs], interval]
