"""The exported code, compiled together with the few lines through which Python calls it."""

import ctypes
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .compiler import load_library
from .functions import Member
from .request import Request
from .sources import Sources

# A hyphen keeps its name from being the export's.
_CALLER = "from-python.c"
_CALLS = """\
/* A step's choices nearly always go one way, and a branch then waits for nothing. Before
   release 12, the pragma would reset GCC's other options. */
#if __GNUC__ >= 12 && !defined(__clang__)
#pragma GCC optimize("no-if-conversion")
#endif

#include "{name}.c"

#ifdef _WIN32
#define VISIBLE __declspec(dllexport)
#else
#define VISIBLE
#endif

/* With the step inlined, a small state can stay in registers. */
#if defined(__GNUC__) && {state_bytes} <= 256
#define INLINING __attribute__((flatten))
#else
#define INLINING
#endif

typedef char sizes_are_as_expected[
    sizeof({name}_state) == {state_bytes} && sizeof({name}_estimate) == {row_bytes} ? 1 : -1];

static void step({name}_state *state, const double *y, const double *u, const double *u_now,
                 double dt, {name}_estimate *now)
{{
    {name}_real own_y[{outputs}], own_u[{inputs} + 1] = {{0}}, own_u_now[{inputs} + 1] = {{0}};
    for (int k = 0; k < {outputs}; ++k) own_y[k] = ({name}_real)y[k];
    for (int k = 0; k < {inputs}; ++k) own_u[k] = ({name}_real)u[k];
    for (int k = 0; k < {inputs}; ++k) own_u_now[k] = ({name}_real)u_now[k];
    {name}_step_full(state, own_y, own_u, own_u_now, ({name}_real)dt, now);
}}

VISIBLE void start({name}_state *state)
{{
    {name}_init(state, NULL);
}}

/* `sample` holds y, u, u_now and dt. */
VISIBLE int one({name}_state *state, const double *sample, {name}_estimate *now)
{{
    const double *u = sample + {outputs};
    step(state, sample, u, u + {inputs}, u[2 * {inputs}], now);
    return now->diverged;
}}

/* It returns the first sample that diverged, or their number. */
VISIBLE INLINING int64_t all({name}_state *restrict state, int64_t samples, const double *y,
                             const double *u, const double *intervals,
                             {name}_estimate *restrict rows)
{{
    int64_t onset = samples;
    for (int64_t k = 0; k < samples; ++k) {{
        step(state, y + k * {outputs}, u + (k - (k > 0)) * {inputs}, u + k * {inputs},
             {uneven:d} ? intervals[k] : {dt!r}, rows + k);
        if (rows[k].diverged && k < onset) onset = k;
    }}
    return onset;
}}
"""


class Compiled:
    def __init__(self, request: Request, sources: Sources) -> None:
        self.members, self._state = sources.estimate, sources.state
        self.row = _structure(self.members)
        calls = _CALLS.format(
            **request._asdict(),
            outputs=request.outputs,
            state_bytes=sources.state.itemsize,
            row_bytes=self.row.itemsize,
        )
        files = {f"{request.name}.h": sources.header, f"{request.name}.c": sources.source}
        self._library = load_library(files | {_CALLER: calls}, _CALLER)
        self._library.all.restype = ctypes.c_int64
        self.one = self._library.one

    def new_state(self) -> ctypes.Array[ctypes.c_double]:
        state = (ctypes.c_double * math.ceil(self._state.itemsize / 8))()
        self._library.start(state)
        return state

    def run(self, y: Any, u: Any, intervals: Any, state: Any = None) -> tuple[dict[str, Any], int]:
        """The fields of an estimate, and the first sample that diverged, or else their number."""
        rows = np.empty(len(y), self.row)
        arrays = [a if a is None else np.ascontiguousarray(a, float) for a in (y, u, intervals)]
        addresses = (a if a is None else ctypes.c_void_p(a.ctypes.data) for a in (*arrays, rows))
        onset = self._library.all(state or self.new_state(), ctypes.c_int64(len(y)), *addresses)
        fields: dict[str, Any] = {m.key: rows[m.name] for m in self.members if not m.is_extra}
        extra = {m.key: rows["extra"][m.name] for m in self.members if m.is_extra}
        return fields | {"extra": extra}, onset

    def states(self, y: Any, u: Any, intervals: Any, stops: Sequence[int]) -> np.ndarray:
        """The state after each number of samples."""
        state, found = self.new_state(), []
        for rows in itertools.starmap(slice, itertools.pairwise([0, *stops])):
            self.run(y[rows], u[rows], None if intervals is None else intervals[rows], state)
            found.append(np.frombuffer(bytes(state), self._state, 1)[0])
        return np.array(found)


def _structure(members: list[Member]) -> np.dtype:
    """NAME_estimate, as a compiler lays it out."""
    plain, extra = (
        [(m.name, m.dtype, m.shape) for m in members if m.is_extra == is_extra]
        for is_extra in (False, True)
    )
    return np.dtype([*plain, ("extra", np.dtype(extra, align=True))], align=True)
