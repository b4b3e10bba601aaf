"""Running exported code from Python, through ctypes: over a whole log, or one step at a time."""

import ctypes
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.estimates import Estimate
from ...interface.validation import SampleReader, step_diverged
from ...numerics.arrays import ArrayLike
from .compiler import load_library
from .settings import ExportSettings
from .sources import GeneratedCode

# The file through which Python calls the code. Its hyphen keeps it from having an export's name.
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

static void step({name}_state *state, const double *y, const double *y_std, const double *u,
                 const double *u_now, double dt, {name}_estimate *now)
{{
    {name}_real own_y[{outputs}], own_u[{inputs} + 1] = {{0}}, own_u_now[{inputs} + 1] = {{0}};
    for (int k = 0; k < {outputs}; ++k) own_y[k] = ({name}_real)y[k];
    for (int k = 0; k < {inputs}; ++k) own_u[k] = ({name}_real)u[k];
    for (int k = 0; k < {inputs}; ++k) own_u_now[k] = ({name}_real)u_now[k];
#if {takes_y_std:d}
    {name}_real own_std[{outputs}];
    for (int k = 0; k < {outputs}; ++k) own_std[k] = y_std ? ({name}_real)y_std[k] : 1;
    {name}_step_std(state, own_y, own_std, own_u, own_u_now, ({name}_real)dt, now);
#else
    (void)y_std;
    {name}_step_full(state, own_y, own_u, own_u_now, ({name}_real)dt, now);
#endif
}}

VISIBLE void start({name}_state *state)
{{
    {name}_init(state, NULL);
}}

/* `sample` holds y, y_std, u, u_now and dt. */
VISIBLE int one({name}_state *state, const double *sample, {name}_estimate *now)
{{
    const double *u = sample + 2 * {outputs};
    step(state, sample, sample + {outputs}, u, u + {inputs}, u[2 * {inputs}], now);
    return now->diverged;
}}

/* Returns the first sample that diverged, or else the number of samples. */
VISIBLE INLINING int64_t all({name}_state *restrict state, int64_t samples, const double *y,
                             const double *u, const double *intervals, const double *y_std,
                             {name}_estimate *restrict rows)
{{
    int64_t onset = samples;
    for (int64_t k = 0; k < samples; ++k) {{
        step(state, y + k * {outputs}, y_std ? y_std + k * {outputs} : NULL,
             u + (k - (k > 0)) * {inputs}, u + k * {inputs},
             {uneven:d} ? intervals[k] : {dt!r}, rows + k);
        if (rows[k].diverged && k < onset) onset = k;
    }}
    return onset;
}}
"""


class Samples(NamedTuple):
    """A log as the code takes it. Without inputs, any array will do for u."""

    y: Any
    u: Any
    intervals: Any
    y_std: Any


class CompiledCode:
    """The exported code as a loaded library. `row` is NAME_estimate as a compiler lays it out."""

    def __init__(self, settings: ExportSettings, generated: GeneratedCode) -> None:
        self.fields = generated.estimate
        plain = [(each.name, each.dtype, each.shape) for each in self.fields if not each.is_extra]
        extra = [(each.name, each.dtype, each.shape) for each in self.fields if each.is_extra]
        self.row = np.dtype([*plain, ("extra", np.dtype(extra, align=True))], align=True)
        self._state = generated.state
        sizes = {"state_bytes": self._state.itemsize, "row_bytes": self.row.itemsize}
        sizes |= {"outputs": settings.outputs, "takes_y_std": settings.takes_y_std}
        calls = _CALLS.format(**settings._asdict(), **sizes)
        files = {f"{settings.name}.h": generated.header, f"{settings.name}.c": generated.source}
        self._library = load_library(files | {_CALLER: calls}, _CALLER)
        self._library.all.restype = ctypes.c_int64
        self.one = self._library.one

    def new_state(self) -> ctypes.Array[ctypes.c_double]:
        # Doubles give the memory the alignment that any member needs.
        state = (ctypes.c_double * math.ceil(self._state.itemsize / 8))()
        self._library.start(state)
        return state

    def run(self, samples: Samples, state: Any = None) -> tuple[dict[str, Any], int]:
        """The fields of an estimate, and the first sample that diverged, or else their number."""
        rows = np.empty(len(samples.y), self.row)
        arrays = [a if a is None else np.ascontiguousarray(a, float) for a in samples]
        addresses = (a if a is None else ctypes.c_void_p(a.ctypes.data) for a in (*arrays, rows))
        state = self.new_state() if state is None else state
        onset = self._library.all(state, ctypes.c_int64(len(rows)), *addresses)
        plain, extra = self.views(rows)
        return plain | {"extra": extra}, onset

    def views(self, rows: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        """The ordinary and the extra fields of `rows`, by their names in Python."""
        plain = {each.key: rows[each.name] for each in self.fields if not each.is_extra}
        extra = {each.key: rows["extra"][each.name] for each in self.fields if each.is_extra}
        return plain, extra

    def states(self, samples: Samples, stops: Sequence[int]) -> np.ndarray:
        """The state after each number of samples."""
        state = self.new_state()
        found = []
        for start, stop in itertools.pairwise([0, *stops]):
            self.run(Samples(*(a if a is None else a[start:stop] for a in samples)), state)
            found.append(np.frombuffer(bytes(state), self._state, 1)[0])
        return np.array(found)


class LiveCode:
    """What `ExportedCode.live` returns. It has the `step` and `reset` of a `LiveObserver`."""

    def __init__(self, settings: ExportSettings, compiled: CompiledCode) -> None:
        self._settings, self._compiled = settings, compiled
        self._reader = SampleReader(settings.observer)
        self._sample = (ctypes.c_double * (2 * settings.outputs + 2 * settings.inputs + 1))()
        self._usual_std = [1.0] * settings.outputs
        # C writes each estimate to the same row, of which the fields are views.
        self._row = np.zeros((), compiled.row)
        self._row_address = ctypes.c_void_p(self._row.ctypes.data)
        self._fields, self._extra = compiled.views(self._row)
        self.reset()

    def __copy__(self) -> "LiveCode":
        twin = LiveCode(self._settings, self._compiled)
        twin._state = type(self._state).from_buffer_copy(self._state)
        twin._first = self._first
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveCode":
        return self.__copy__()

    def reset(self) -> None:
        """Return to the state before the first sample."""
        self._state = self._compiled.new_state()
        self._first = True

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: float | None = None,
        *,
        u_now: ArrayLike | None = None,
        y_std: ArrayLike | None = None,
    ) -> Estimate:
        """Take in one sample; the arguments are those of the observer's `step`."""
        settings = self._settings
        outputs, held, now = self._reader.read(y, u, u_now, dt, self._first)
        if len(held) != settings.inputs:
            settings.check_inputs(len(held))
            held = now = []
        if dt is None or self._first:
            dt = settings.dt
        else:
            dt = float(dt)
            settings.check_interval(dt)
        stds = self._reader.read_y_std(y_std, outputs) or self._usual_std
        self._sample[:] = [*outputs, *stds, *held, *now, dt]
        has_diverged = self._compiled.one(self._state, self._sample, self._row_address)
        self._first = False
        fields = {key: a.copy() if a.ndim else a[()] for key, a in self._fields.items()}
        if self._extra:
            fields["extra"] = {key: a.copy() for key, a in self._extra.items()}
        row = Estimate._of(fields)
        if has_diverged:
            raise step_diverged(row, settings.remedy)
        return row
