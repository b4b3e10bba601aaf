"""The text of NAME.h and NAME.c."""

import math
import re
import textwrap
from typing import NamedTuple

import numpy as np

from ...interface.observer import AbstractObserver
from ...plants.normal_forms import TriangularPlant
from .functions import EstimateField, translate_observer
from .settings import ExportSettings
from .translator.printing import Printer, comment, literal
from .translator.statements import CVariable, c_type

_MEANINGS = {
    "x": "The state.",
    "d": "The disturbance on the dynamics.",
    "output_disturbance": "The disturbance on the sensor.",
    "y": "The prediction of this sample, made before seeing it.",
    "x_std": "The standard deviation of the error in x; infinite until samples fix it.",
    "d_std": "The standard deviation of the error in d.",
    "valid": "False while memory fills, after too long without samples, or if diverged.",
    "diverged": "The estimate is NaN or huge, or the step was refused. Call init again.",
    "frequencies": "Of the tones, in rad/s.",
    "amplitudes": "Of the tones.",
    "phases": "Of the tones, in radians.",
    "rejected": "Whether the gate took this sample for an outlier.",
    "unwrapping": "What was added to this sample to unwrap it.",
    "innovation": "The sample less its prediction.",
    "innovation_std": "The standard deviation that is expected of that.",
    "log_likelihood": "Of this sample, given those before it.",
    "d_derivatives": "The first derivative of d, then any higher ones.",
}
# An even export is not valid for an interval that is off by more than this share.
_OFF_NOMINAL = 0.01
# The public functions, and the arguments that each takes after the state.
_ARGUMENTS = {
    "init": "x0",
    "step": "y u now",
    "step_full": "y u u_now dt now",
    "step_std": "y y_std u u_now dt now",
}

_HEADER = """\
/* {name}.h, written by jaxobs. To change it, export this observer again:
 *
{observer}
 *
 * Sample time: {dt} s{sampling}.
 * Arithmetic:  {real}. Each constant was computed in double and rounded once.
 * Memory:      {size} bytes in {name}_state. There is no heap and no other mutable data.
 *
 *     static {name}_state state;
 *     {name}_estimate now;
 *     {name}_init(&state, NULL);
 *     {call};  // at every sample; y is an array
 *     if (now.valid) use(now.{example});
 *
 * Do not compile {name}.c with -ffast-math, -Ofast or -ffinite-math-only. They remove the tests
 * for NaN, so that one missing sample would ruin the state and `diverged` would not be set.
 * -ffast-math also reorders sums whose order keeps rounding small. Link with -lm.
 */
#ifndef JAXOBS_{name}_H
#define JAXOBS_{name}_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

typedef {real} {name}_real;

#define {NAME}_DT {dt_literal} /* In seconds. */
#define {NAME}_STATES {states} /* The length of x0. */
#define {NAME}_INPUTS {inputs} /* The length of u. */
#define {NAME}_OUTPUTS {outputs} /* The length of y. */

/* The estimate at one sample. */
typedef struct {{
{estimate}
}} {name}_estimate;

/* All that is kept from one sample to the next. Do not rely on its members. */
typedef struct {{
{state}
}} {name}_state;

/* Start, or start again, from the first estimate x0.
{x0}
 */
{init};

/* Take in one sample, and write the estimate at its time to `now`.
 * y: the measurement, with NAN for a channel that is missing.
 * u: {input}
 */
{step};

/* The same, with all that a step can be told.
 * u_now: the input that acts on this sample, which matters where D is not zero. NULL means u.
 * dt:    {interval}
 */
{step_full};
{declared_std}
#ifdef __cplusplus
}}
#endif

#endif
"""
_SOURCE = """\
/* {name}.c, written by jaxobs. See {name}.h. */
#include "{name}.h"

#include <math.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "{name}.c must be able to test for NaN. Compile it with -fno-fast-math."
#endif
#ifdef _M_FP_FAST
#error "{name}.c must be able to test for NaN. Compile it with /fp:precise."
#endif

#ifdef __GNUC__
#define JAXOBS_RARELY(condition) __builtin_expect(condition, 0)
#else
#define JAXOBS_RARELY(condition) (condition)
#endif

{definitions}

{step}
{{
    {name}_advance(state, y, {usual}, u, u, {NAME}_DT, now);
}}

{step_full}
{{
    {name}_advance(state, y, {usual}, u, u_now ? u_now : u, dt, now);{interval_check}
}}
{defined_std}"""
# Only for an observer that weighs its samples.
_DECLARED_STD = """
/* The same as step_full, for a sample that comes with its accuracy.
 * y_std: one for each channel of y, finite where y is. That channel's variance is R y_std^2.
 */
{step_std};
"""
_DEFINED_STD = """
{step_std}
{{
    {name}_advance(state, y, y_std, u, u_now ? u_now : u, dt, now);{interval_check}
}}
"""


class GeneratedCode(NamedTuple):
    header: str
    source: str
    estimate: list[EstimateField]
    # NAME_state, as a compiler lays it out.
    state: np.dtype


def generate_code(settings: ExportSettings) -> GeneratedCode:
    name = settings.name
    functions = translate_observer(settings)
    printer = Printer(name)
    words = {"name": name, "NAME": name.upper()}
    words |= {each: _heading(name, "void", each, own) for each, own in _ARGUMENTS.items()}
    advance = _heading(name, "static void", "advance", _ARGUMENTS["step_std"])
    init = printer.function(words["init"], functions.init, ["state", "x0"])
    step = printer.function(advance, functions.step, ["state", "y", "y_std", "u", "u_now", "dt"])
    work = [CVariable(dtype, length, f"work_{dtype}") for dtype, length in printer.work.items()]
    # The widest first, which leaves no padding between them.
    state = sorted(functions.state + work, key=lambda each: -each.dtype.itemsize)
    # C has no empty structures.
    state = state or [CVariable(np.dtype(bool), None, "unused")]
    pairs = [(each.name.removeprefix("state->"), each) for each in state]
    layout = np.dtype([(own, each.dtype, (each.length or 1,)) for own, each in pairs], align=True)
    members = (_declared(c_type(each.dtype), own, each.length) for own, each in pairs)
    first = next(each for each in functions.estimate if math.prod(each.shape))
    words |= {"interval_check": _checked_dt(settings), "usual": "NULL"}
    words |= {"declared_std": "", "defined_std": ""}
    tables = list(printer.tables())
    if settings.takes_y_std:
        ones = ", ".join([literal(1.0, settings.dtype)] * settings.outputs)
        tables.append(f"static const {name}_real {name}_usual_std[] = {{{ones}}};")
        words["usual"], words["declared_std"] = f"{name}_usual_std", _DECLARED_STD.format(**words)
        words["defined_std"] = _DEFINED_STD.format(**words)
    header = _HEADER.format(
        **words,
        **_descriptions(settings),
        size=f"{layout.itemsize:,}",
        example=f"{first.name}[0]" if first.shape else first.name,
        estimate=_estimate_members(functions.estimate, settings),
        state="\n".join(f"    {line}" for line in members),
    )
    definitions = "\n\n".join([*tables, init, step])
    source = _SOURCE.format(**words, definitions=definitions)
    return GeneratedCode(header, source, functions.estimate, layout)


def _heading(name: str, result: str, function: str, arguments: str) -> str:
    types = {"dt": f"{name}_real ", "now": f"{name}_estimate *"}
    listed = [types.get(each, f"const {name}_real *") + each for each in arguments.split()]
    opening = f"{result} {name}_{function}("
    # No line breaks inside an argument.
    text = ", ".join(each.replace(" ", "~") for each in [f"{name}_state *state", *listed]) + ")"
    lines = textwrap.wrap(text, max(100 - len(opening), 40), break_long_words=False)
    return opening + f"\n{' ' * len(opening)}".join(lines).replace("~", " ")


def _descriptions(settings: ExportSettings) -> dict[str, object]:
    """The words and numbers that fill the header's template."""
    # An address would make the text differ from run to run.
    observer = comment(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(settings.observer)))
    if isinstance(settings.x0, str):
        x0 = "NULL means x0='auto', as exported: start from the first sample."
    else:
        values = "zero" if settings.x0 is None else np.ravel(settings.x0).tolist()
        x0 = f"NULL means the one that was exported: {values}."
    words = {
        "observer": "\n".join(f" *     {line}".rstrip() for line in observer.split("\n")),
        "dt": f"{settings.dt:.12g}",
        "dt_literal": literal(settings.dt, settings.dtype),
        "real": c_type(settings.dtype),
        "states": settings.states,
        "inputs": settings.inputs,
        "outputs": settings.outputs,
        "x0": textwrap.fill(comment(x0), 100, initial_indent=" * ", subsequent_indent=" * "),
    }
    u = "u" if settings.inputs else "NULL"
    if settings.uneven:
        words["sampling"] = ", or as given to step_full"
        words["call"] = f"{settings.name}_step_full(&state, y, {u}, NULL, dt, &now)"
        words["interval"] = "the seconds since the last sample, above zero. The first is ignored."
    else:
        words["sampling"] = ""
        words["call"] = f"{settings.name}_step(&state, y, {u}, &now)"
        caveat = "With another the estimate is not valid: export with uneven=True."
        words["interval"] = f"{settings.name.upper()}_DT, or 0. {caveat}"
    meaning_of_u = "the input that was applied since the last one. It must be finite."
    if settings.smooth_input:
        words["sampling"] += ". The input is a straight line from u to u_now"
        meaning_of_u = "the input at the last sample. It must be finite."
    words["input"] = meaning_of_u if settings.inputs else "NULL, since this observer has no input."
    return words


def _checked_dt(settings: ExportSettings) -> str:
    """The statement with which code for even samples clears `valid` for another interval."""
    if settings.uneven:
        return ""
    low, high = (literal(settings.dt * (1 + k * _OFF_NOMINAL), settings.dtype) for k in (-1, 1))
    return f"\n    now->valid = now->valid && (dt <= 0 || (dt > {low} && dt < {high}));"


def _declared(kind: str, name: str, length: int | None) -> str:
    return f"{kind} {name}{'' if length is None else f'[{length}]'};"


def _meanings(observer: AbstractObserver) -> dict[str, str]:
    meanings = dict(_MEANINGS)
    plant = observer.plant
    if isinstance(plant, TriangularPlant) and plant.phi is None:
        value = "the measured value" if plant.outputs == 1 else "every channel's value"
        derivatives = ", then its derivatives per second, in order" if plant.order > 1 else ""
        meanings["x"] = f"The state: {value}{derivatives}."
        meanings["d"] = f"The derivative of order {plant.order}."
    if observer._traits.assumes.wrap is not None:
        meanings["x"] += " It is unwrapped."
    return meanings


def _estimate_members(members: list[EstimateField], settings: ExportSettings) -> str:
    """The members of NAME_estimate, each with its comment."""
    meanings = _meanings(settings.observer)
    plain, extra = [], []
    for each in members:
        length = math.prod(each.shape)
        if not length:
            continue
        meaning = meanings.get(each.key) or f"Its extra[{each.key!r}]."
        if len(each.shape) > 1:
            meaning += f" Shape {each.shape}, row by row."
        kind = f"{settings.name}_real" if each.dtype == settings.dtype else c_type(each.dtype)
        declared = _declared(kind, each.name, length if each.shape else None)
        lines = extra if each.is_extra else plain
        lines += [f"/* {comment(meaning)} */", declared]
    if extra:
        plain += ["struct {", *(f"    {line}" for line in extra), "} extra;"]
    return "\n".join(f"    {line}" for line in plain)
