"""Stepping the exported code from a Python loop."""

import ctypes
from typing import Any

import numpy as np

from ...data.estimates import Estimate
from ...interface.validation import SampleReader, step_diverged
from ...numerics.arrays import ArrayLike
from .compiled import Compiled
from .request import Request


class LiveCode:
    """What `ExportedCode.live` returns. It has the `step` and `reset` of a `LiveObserver`."""

    def __init__(self, request: Request, compiled: Compiled) -> None:
        self._request, self._compiled = request, compiled
        self._intake = SampleReader(request.observer)
        self._sample = (ctypes.c_double * (request.outputs + 2 * request.inputs + 1))()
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
        request = self._request
        outputs, held, now = self._intake.read(y, u, u_now, dt, self._first)
        if len(held) != request.inputs:
            request.check_inputs(len(held))
            held = now = []
        if dt is None or self._first:
            dt = request.dt
        else:
            request.check_interval(dt := float(dt))
        self._sample[:] = [*outputs, *held, *now, dt]
        has_diverged = self._compiled.one(self._state, self._sample, self._row[1])
        self._first = False
        fields = {key: value.copy() if value.ndim else value[()] for key, value in self._fields}
        if self._extra:
            fields["extra"] = {key: value.copy() for key, value in self._extra}
        row = Estimate._of(fields)
        if has_diverged:
            raise step_diverged(row, request.remedy)
        return row
