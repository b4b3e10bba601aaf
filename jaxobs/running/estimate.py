"""Running an observer over a whole log."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..data.estimates import Estimate
from ..data.logs import Log
from ..data.timelines import Timeline
from ..errors import AccuracyWarning, DivergenceError
from ..interface.observer import (
    REMEDY,
    AbstractObserver,
    ObserverState,
    advance,
    begin,
    blown_up,
    check_channels,
    check_if_known,
    estimated,
    finished_step,
    initial_estimate,
    sampling_for,
    sizes,
)
from ..interface.samples import KERNEL_MARGIN, Sampling
from ..numerics.arrays import Array, ArrayLike
from ..numerics.loops import in_any_run, scan
from ..numerics.precision import epsilon, huge
from ..numerics.tracing import is_traced, known, namespace

# A prediction this many times larger than anything measured has diverged, though finite.
RUNAWAY = 1e6


class Feed(NamedTuple):
    """The arguments of `advance`, for one sample or stacked. `dt` is None on an even grid."""

    y: Float[Array, "*samples p"]
    u: Float[Array, "*samples m"]
    u_now: Float[Array, "*samples m"]
    dt: Float[Array, "*samples"] | None


def estimate(
    observer: AbstractObserver,
    log: Log,
    x0: ArrayLike | None = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Estimate:
    """Run `observer` over `log` from the initial estimate `x0`, by default zero.

    `solver` is any diffrax solver for the flows. A run that diverges raises `DivergenceError`;
    under `jit` or `vmap`, or with `throw=False`, it sets `diverged` on the result instead.
    """
    sampling = prepare(observer, log, solver)
    check_if_known(observer, usual_interval(log))
    intervals = log.timeline.uneven_intervals
    run = _estimate
    if (
        not sampling.regular
        and is_traced(log.y)
        and log.timeline.even
        and observer.max_delay is not None
    ):
        run = _estimate_regular_if_complete
    rows, onset = run(observer, sampling, initial_estimate(observer, x0), log.y, log.u, intervals)
    xp = namespace(onset, log.t)
    diverged_at = xp.where(rows.diverged, xp.asarray(log.t)[xp.asarray(onset)], np.inf)
    result = dataclasses.replace(rows, t=log.t, diverged_at=diverged_at)
    if throw and not is_traced(diverged_at) and result.diverged:
        raise DivergenceError(
            f"The estimate diverged at t = {diverged_at:.12g} (sample {onset}). {REMEDY}",
            float(diverged_at),
            result,
        )
    if throw and not is_traced(diverged_at, result.y, result.valid, log.y):
        _warn_if_useless(result, np.asarray(log.y))
    return result


def prepare(
    observer: AbstractObserver, log: Log, solver: diffrax.AbstractSolver | None = None
) -> Sampling:
    """Check that the observer fits the log, and describe the log's sampling to it."""
    require_observer(observer)
    if not isinstance(log, Log):
        raise ValueError(f"Expected a log, such as jaxobs.Log(t, y), not {type(log).__name__}.")
    check_channels(observer, log.y.shape[-1], 0 if log.u is None else log.u.shape[-1])
    y = known(log.y)
    if y is not None and epsilon() > 1e-10:
        _check_float32(y)
    complete = observer.max_delay is not None and y is not None and not np.isnan(y).any()
    return sampling_on(observer, log.timeline, complete, log.smooth_input, solver)


def require_observer(observer: Any) -> None:
    if not isinstance(observer, AbstractObserver):
        hint = " Pass its .observer." if hasattr(observer, "observer") else ""
        raise ValueError(f"Expected an observer, not {type(observer).__name__}.{hint}")


def row_layout(observer: AbstractObserver, sampling: Sampling, inputs: int) -> Estimate:
    """The shapes in one row of the observer's estimate, found without running it."""

    def first_row(observer: AbstractObserver, sampling: Sampling) -> Estimate:
        state, u = begin(observer, sampling, initial_estimate(observer, None)), jnp.zeros(inputs)
        return finished_step(observer, state, jnp.zeros(sizes(observer)[2]), u, u, None)[1]

    return eqx.filter_eval_shape(first_row, observer, sampling)


def sampling_on(
    observer: AbstractObserver,
    timeline: Timeline,
    complete: bool,
    smooth_input: bool,
    solver: diffrax.AbstractSolver | None = None,
) -> Sampling:
    sampling = sampling_for(
        observer,
        timeline.dt or timeline.intervals[0],
        # Only buffers gain from the promise, so other observers are spared a recompilation.
        regular=observer.max_delay is not None and complete and timeline.even,
        smooth_input=smooth_input,
        solver=solver,
    )
    if is_traced(timeline.intervals):
        return sampling
    observer.check_intervals(timeline.intervals[:1] if timeline.even else timeline.intervals[1:])
    if observer.max_delay and not timeline.even:
        # Where the stamps crowd together, the same delay spans more samples.
        t = timeline.elapsed
        span = int((np.arange(len(t)) - np.searchsorted(t, t - observer.max_delay)).max())
        if span + KERNEL_MARGIN // 2 > sampling.slots:
            return dataclasses.replace(sampling, slots=span + KERNEL_MARGIN)
    return sampling


def usual_interval(log: Log) -> Array:
    """The median time between samples that are present, in the slowest channel."""
    dt = log.dt or log.timeline.intervals[0]
    values = known((log.y, log.timeline))
    if values is None or not (missing := np.isnan(values[0])).any():
        return dt
    spacings = [np.diff(values[1].elapsed[~channel]) for channel in missing.T]
    return max([dt, *(np.median(spacing) for spacing in spacings if len(spacing))])


def make_feed(y: Array, u: Array | None, intervals: Array | None) -> Feed:
    u = jnp.zeros((len(y), 0)) if u is None else jnp.asarray(u)
    return Feed(jnp.asarray(y), jnp.concatenate([u[:1], u[:-1]]), u, intervals)


def stepper(
    observer: AbstractObserver, state: ObserverState
) -> tuple[Callable[[PyTree, Feed], tuple[PyTree, Estimate]], PyTree]:
    """A `scan` body and its first carry, which leave the constant design outside the loop."""

    def body(carry: PyTree, feed: Feed) -> tuple[PyTree, Estimate]:
        moved, row = advance(observer, ObserverState(state.design, state.sampling, *carry), *feed)
        return (moved.carry, moved.first), row

    return body, (state.carry, state.first)


def conclude(
    observer: AbstractObserver, design: PyTree, rows: Estimate, y: Float[Array, "samples p"]
) -> tuple[Estimate, Array]:
    """Finish the rows and flag a divergence; also returns the sample at which it began."""
    index = jnp.arange(len(y))

    def onset() -> Array:
        return jnp.min(jnp.where(blown_up(rows) | _runaway(rows, y), index, len(y)))

    # Whole-array sums clear the usual run far faster than a search row by row.
    total = sum(jnp.abs(field).sum() for field in estimated(rows))
    suspect = ~(total < huge()) | _runaway(rows, y)[-1]
    first = jax.lax.cond(in_any_run(suspect), onset, lambda: jnp.asarray(len(y), index.dtype))
    finished = jax.vmap(lambda row: observer.finish(design, row))(rows)
    valid = finished.valid & (index < first)
    return dataclasses.replace(finished, valid=valid, diverged=first < len(y)), first % len(y)


@eqx.filter_jit
def _estimate(
    observer: AbstractObserver, sampling: Sampling, x0: Array, *signals: Any
) -> tuple[Estimate, Array]:
    state, feed = begin(observer, sampling, x0), make_feed(*signals)
    return conclude(observer, state.design, scan(*stepper(observer, state), feed), feed.y)


@eqx.filter_jit
def _estimate_regular_if_complete(
    observer: AbstractObserver, sampling: Sampling, x0: Array, y: Array, *signals: Any
) -> tuple[Estimate, Array]:
    """Buffers are far faster without missing samples, and a traced log only tells at run time."""
    return jax.lax.cond(
        in_any_run(jnp.isnan(y).any()),
        jax.checkpoint(lambda: _estimate(observer, sampling, x0, y, *signals), prevent_cse=False),
        lambda: _estimate(observer, dataclasses.replace(sampling, regular=True), x0, y, *signals),
    )


def is_far(
    predicted: Float[Array, "*samples p"], y: Array, start: Array
) -> Bool[Array, "*samples"]:
    """Whether a prediction dwarfs both every measurement and where the observer started."""
    measured = jnp.where(jnp.isnan(y), 0.0, jnp.abs(y)).max()
    scale = jnp.maximum(measured, jnp.abs(start).max(initial=0.0))
    return (measured > 0) & (jnp.abs(predicted) > RUNAWAY * scale).any(axis=-1)


def _runaway(rows: Estimate, y: Float[Array, "samples p"]) -> Bool[Array, " samples"]:
    if rows.y is None:
        return jnp.zeros(len(y), bool)
    far = is_far(rows.y, y, rows.y[0])
    # A transient that the observer recovers from is no divergence.
    return far & far[-1]


def _warn_if_useless(result: Estimate, y: Float[Array, "samples p"]) -> None:
    if not np.asarray(result.valid).any():
        message = (
            "No row of the estimate is valid: the log ends before the observer's memory fills, or "
            "too many samples are missing. Use a longer log, or drop the rows that are missing."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    elif result.y is not None and len(y) > 100:
        # Slow growth stays finite, but ends with predictions far outside all that was measured.
        predicted = np.asarray(result.y)
        end = np.abs(predicted[-min(len(y) // 10, 1000) :]).max()
        # The short stretches come first, and clear nearly every run.
        stretches = (y[-1000:], predicted[:2], y)
        if all(
            not end <= 10 * np.fmax.reduce(np.abs(s), axis=None) for s in stretches
        ) and np.nanmax(np.abs(y)):
            message = (
                "The log ends with predictions over ten times any measurement. Check the model. "
                "The observer may also be unstable with samples this sparse: slow it, or drop the "
                "rows that are missing."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)


def _check_float32(y: Float[Array, "samples p"]) -> None:
    size, spread = np.nanmax(np.abs(y), axis=0), np.nanstd(y, axis=0)
    remedy = "Call jaxobs.configure() first for float64, or shift and scale the signal."
    if size.max() > 1e15:
        raise ValueError(f"y reaches {size.max():.3g}, too large for float32. {remedy}")
    if ((spread > 0) & (size * epsilon() > 1e-3 * spread)).any():
        warnings.warn(
            f"y varies so little about its offset that float32 keeps under three digits of the "
            f"variation. {remedy}",
            AccuracyWarning,
            stacklevel=4,
        )
