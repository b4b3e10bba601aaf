"""Judging a run: whether it diverged, and whether what is left is of any use."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..data.estimates import Estimate
from ..errors import DivergenceError, warn
from ..interface.observer import AbstractObserver
from ..interface.step import blown_up, magnitude
from ..numerics.arrays import Array, Flag
from ..numerics.loops import in_any_run, row_of
from ..numerics.precision import overflows
from ..numerics.tracing import is_traced, namespace

# A prediction this many times larger than anything measured has diverged, though finite.
_RUNAWAY = 1e6
# One that ends this many times larger is suspect.
_SUSPECT = 10


def has_diverged(
    first: Estimate, last: Estimate, largest: Array, y: Float[Array, "samples p"]
) -> Bool[Array, ""]:
    """From a run's first and last rows, and a bound on all between: no row need be stored.

    A finite transient that the observer recovers from is no divergence.
    """
    return overflows(largest) | blown_up(last) | is_far(last, first, y)


def conclude(
    observer: AbstractObserver,
    design: PyTree,
    rows: Estimate,
    y: Float[Array, "samples p"],
    accepted: Flag = True,
) -> tuple[Estimate, Int[Array, ""]]:
    """Finish the rows and flag a divergence; also returns the sample at which it began."""
    index = jnp.arange(len(y))
    first, last = row_of(rows, 0), row_of(rows, -1)

    def search() -> Array:
        far = is_far(rows, first, y) & is_far(last, first, y)
        lost = jnp.append(blown_up(rows) | far, True)
        return lost.argmax().astype(index.dtype)

    suspect = in_any_run(has_diverged(first, last, magnitude(rows), y))
    onset = jax.lax.cond(suspect, search, lambda: jnp.asarray(len(y), index.dtype))
    onset = jnp.where(accepted, onset, 0)
    finished = jax.vmap(lambda row: observer.finish(design, row))(rows)
    valid = finished.valid & (index < onset)
    return dataclasses.replace(finished, valid=valid, diverged=onset < len(y)), onset


def is_far(rows: Estimate, first: Estimate, y: Array) -> Bool[Array, "*samples"]:
    """Whether a prediction dwarfs both every measurement and where the observer started."""
    if rows.y is None or first.y is None:
        return np.asarray(False)
    xp = namespace(rows.y, first.y, y)
    measured = xp.where(xp.isnan(y), 0.0, xp.abs(y)).max()
    scale = xp.maximum(measured, xp.abs(first.y).max(initial=0.0))
    return (measured > 0) & (xp.abs(rows.y) > _RUNAWAY * scale).any(axis=-1)


def runaway(predicted: np.ndarray, y: np.ndarray) -> int:
    """On the host: where a finite prediction began to diverge, or else the number of samples."""
    # The last sample alone clears nearly every run.
    if max(map(abs, predicted[-1].tolist())) <= 100 * max(map(abs, y[-1].tolist())):
        return len(y)
    rows, first, last = (Estimate._of({"y": a}) for a in (predicted, predicted[0], predicted[-1]))
    return int(is_far(rows, first, y).argmax()) if is_far(last, first, y) else len(y)


def loop_has_diverged(x: Float[Array, "samples n"], causes: list[Array]) -> Bool[Array, ""]:
    """An unstable loop can carry the plant off while the estimate keeps up with it."""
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
            "stable; a stiff plant needs Scenario(..., solver=diffrax.Kvaerno5()).",
            time,
            result,
        )


def timed(fields: dict[str, Any], onset: Any, t: Array, hints: dict[str, Array]) -> Estimate:
    """A whole run's estimate. `onset` is the sample at which it diverged, or else their number."""
    if is_traced(onset, t):
        diverged = jnp.asarray(onset < len(t))
        time = jnp.where(diverged, jnp.asarray(t)[onset % len(t)], np.inf)
    else:
        diverged = np.asarray((onset := int(onset)) < len(t))
        time = np.asarray(np.asarray(t)[onset] if diverged else np.inf)
    return Estimate._of(
        fields | {"t": t, "diverged": diverged, "diverged_at": time, "_hints": hints}
    )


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
    """Slow growth stays finite, but ends with predictions far outside all that was measured."""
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
