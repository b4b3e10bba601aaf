"""Judging a run: whether it diverged, and whether what is left is of any use."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..data.estimates import Assumptions, Estimate
from ..errors import DivergenceError, warn
from ..interface.observer import AbstractObserver
from ..interface.step import blown_up, finished, magnitude
from ..numerics.arrays import Array, Flag, is_traced, namespace, overflows
from ..numerics.loops import in_any_run, row_of

# A prediction this many times larger than anything measured has diverged, though finite.
_RUNAWAY = 1e6
# One that ends this many times larger is suspect.
_SUSPECT = 10


class Outcome(NamedTuple):
    """A run that has yet to be judged."""

    rows: Estimate
    # A bound on every estimate in the rows.
    largest: Float[Array, ""]
    # Whether the input passed the checks that tracing hid it from.
    accepted: Flag = True
    # The rows of a smoother's forward pass.
    forward: Estimate | None = None
    # The rows to judge, if `finish` may since have changed more than their `extra`.
    unfinished: Estimate | None = None


def judged(outcome: Outcome, y: Float[Array, "samples p"]) -> tuple[Estimate, Int[Array, ""]]:
    """The rows with any divergence flagged, and the sample at which it began, or else their number.

    Known rows are judged in NumPy, which spares compiling the verdict, and traced ones in JAX.
    """
    rows, largest, accepted, forward, unfinished = outcome
    xp, samples = namespace(outcome, y), len(y)
    onset = valid_until = xp.where(accepted, _onset(xp, unfinished or rows, y, largest), 0)
    if forward is not None:
        # A divergence spoils every smoothed row, but it began in the forward pass.
        began = _onset(xp, forward, y, largest)
        onset = xp.where(began < samples, began, onset)
        valid_until = xp.where(onset < samples, 0, samples)
    if xp is np and onset == samples:
        return rows, onset
    valid = rows.valid & (xp.arange(samples) < valid_until)
    return dataclasses.replace(rows, valid=valid, diverged=onset < samples), onset


def concluded(
    observer: AbstractObserver, design: PyTree, rows: Estimate, y: Float[Array, "samples p"]
) -> Estimate:
    """A rollout's rows as `estimate` would return them, for a user's own loss or metric."""
    whole = jax.vmap(lambda row: finished(observer, design, row))(rows)
    return judged(Outcome(whole, magnitude(rows), unfinished=rows), y)[0]


def _onset(xp: Any, rows: Estimate, y: Float[Array, "samples p"], largest: Array) -> Array | int:
    """The sample at which a run began to diverge, or else the number of samples."""
    if xp is np and not overflows(largest):
        return len(y) if rows.y is None else runaway_onset(rows.y, y)
    first, last = row_of(rows, 0), row_of(rows, -1)

    def search() -> Array:
        far = _is_far(rows.y, first.y, y) & _is_far(last.y, first.y, y)
        return xp.append(blown_up(rows) | far, True).argmax()

    if xp is np:
        return search()
    suspect = in_any_run(has_diverged(first, last, largest, y))
    return jax.lax.cond(suspect, search, lambda: jnp.asarray(len(y), int))


def runaway_onset(predicted: Float[Array, "samples p"], y: Float[Array, "samples p"]) -> int:
    """The sample at which known, finite predictions began to diverge, or else their number."""
    first, last = predicted[0], predicted[-1]
    # The last sample alone clears nearly every run.
    if max(map(abs, last.tolist())) <= 100 * max(map(abs, y[-1].tolist())):
        return len(y)
    return int(_is_far(predicted, first, y).argmax()) if _is_far(last, first, y) else len(y)


def has_diverged(
    first: Estimate, last: Estimate, largest: Array, y: Float[Array, "samples p"]
) -> Bool[Array, ""]:
    """Whether a run diverged, from its first and last rows and a bound on all between.

    A finite transient that the observer recovers from is no divergence.
    """
    return overflows(largest) | blown_up(last) | _is_far(last.y, first.y, y)


def _is_far(predicted: Array | None, first: Array | None, y: Array) -> Bool[Array, "*samples"]:
    """Whether a prediction dwarfs both every measurement and the `first` prediction."""
    if predicted is None or first is None:
        return np.asarray(False)
    xp = namespace(predicted, first, y)
    measured = xp.where(xp.isnan(y), 0.0, xp.abs(y)).max()
    scale = xp.maximum(measured, xp.abs(first).max(initial=0.0))
    return (measured > 0) & (xp.abs(predicted) > _RUNAWAY * scale).any(axis=-1)


def loop_has_diverged(x: Float[Array, "samples n"], causes: list[Array]) -> Bool[Array, ""]:
    """Whether an unstable loop carried the plant off, though the estimate may have kept up."""
    scale = sum(jnp.nanmax(jnp.abs(cause), initial=0.0) for cause in (x[:2], *causes))
    early, end = jnp.abs(x[: len(x) // 2]).max(), jnp.abs(x[-1]).max()
    return (scale > 0) & ~(end < jnp.maximum(_RUNAWAY * scale, _SUSPECT * early))


def check_simulated(x: Float[Array, "*runs samples n"], t: Array, result: Any = None) -> None:
    """Raise if a simulated plant's state overflowed."""
    sound = np.isfinite(x).all(axis=-1).reshape(-1, len(t)).all(axis=0)
    if not sound.all():
        time = float(t[sound.argmin()])
        raise DivergenceError(
            f"The simulated plant diverged at t = {time:.12g}. Check that it, or its loop, is "
            "stable; a stiff plant needs Scenario(..., solver=diffrax.Kvaerno5()). A delay that "
            "is drawn must lie between 0 and max_delay.",
            time,
            result,
        )


def timed(fields: dict[str, Any], onset: Any, t: Array, assumes: Assumptions) -> Estimate:
    """A whole run's estimate. `onset` is the sample at which it diverged, or else their number."""
    if is_traced(onset, t):
        diverged = jnp.asarray(onset < len(t))
        time = jnp.where(diverged, jnp.asarray(t)[onset % len(t)], np.inf)
    else:
        onset = int(onset)
        diverged = np.asarray(onset < len(t))
        time = np.asarray(np.asarray(t)[onset] if diverged else np.inf)
    of_run = {"t": t, "diverged": diverged, "diverged_at": time, "_assumes": assumes}
    return Estimate._of(fields | of_run)


def report_run(result: Estimate, onset: Any, y: Float[Array, "samples p"], remedy: str) -> None:
    """Raise if the run diverged, and warn if it is useless all the same."""
    if is_traced(result.diverged_at):
        return
    if result.diverged:
        time = float(cast(Array, result.diverged_at))
        message = f"The estimate diverged at t = {time:.12g} (sample {onset}). {remedy}"
        raise DivergenceError(message, time, result)
    if is_traced(result.y, result.valid, y):
        return
    valid = np.asarray(result.valid)
    if not (valid[-1] or valid.any()):
        warn(
            "No row of the estimate is valid: the log ends before the observer's memory fills, or "
            "too many samples are missing. Use a longer log, or drop the rows that are missing."
        )
    elif result.y is not None and _grows_slowly(np.asarray(result.y), result, y):
        warn(
            "The log ends with predictions over ten times any measurement. Check the model. "
            "The observer may also be unstable with samples this sparse: slow it, or drop the "
            "rows that are missing."
        )


def _grows_slowly(predicted: np.ndarray, result: Estimate, measured: Array) -> bool:
    """Whether a run that stayed finite ends with predictions far outside all that was measured."""
    if len(measured) <= 100:
        return False
    y = np.asarray(result._as_taken(measured) if result.extra else measured)
    end = np.abs(predicted[-min(len(y) // 10, 1000) :]).max()
    # The short stretches come first, and clear nearly every run.
    reached = (np.fmax.reduce(np.abs(part), axis=None) for part in (y[-1000:], predicted[:2], y))
    return not any(end <= _SUSPECT * size for size in reached) and np.nanmax(np.abs(y)) > 0


def report_invalid_rows(share: float, tolerated: float) -> None:
    """Warn if more than the `tolerated` share of the rows that were scored were not valid."""
    if share > tolerated:
        warn(
            f"{share:.0%} of the rows that were scored are not valid: the observer's memory had "
            "not filled, or it was coasting for want of samples. Their errors count all the same. "
            "Raise skip, use a longer record, or lose fewer samples."
        )
