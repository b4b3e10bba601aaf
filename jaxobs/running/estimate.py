"""Running an observer over a whole log."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int, PyTree

from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart
from ..interface.step import is_accepted
from ..numerics.arrays import Array
from ..numerics.loops import in_any_run, recomputed
from ..numerics.precision import overflows
from ..numerics.tracing import is_traced
from .divergence import conclude, report_run, timed
from .job import Job
from .padded import run_padded
from .rollout import rollout, rollout_until


def estimate(
    observer: AbstractObserver,
    log: Log,
    x0: GivenStart = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Estimate:
    """Run an observer over a log. Row k of the result uses samples 0 to k, and no later one.

    It works under `jit`, `vmap` and `grad`. Where tracing hides a value that would have been
    refused, the result is marked as `diverged` from its first row.

    Args:
        observer: Any observer, built in or your own.
        log: The samples.
        x0: The initial estimate, by default zero. "auto" takes it from the first sample.
        solver: A diffrax solver for the flows, in place of the observer's default.
        throw: Whether a run that diverges raises. If not, and always under `jit` or `vmap`, it
            sets `diverged` on the result.

    Returns:
        An `Estimate` with a row for each sample.

    Raises:
        UnstableError: If the observer is too fast for the log's samples.
        DivergenceError: If the run blows up.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(300) * 0.01
        >>> observer = jo.HighGainObserver(jo.TriangularPlant(order=2), theta=20.0)
        >>> est = jo.estimate(observer, jo.Log(t, y=3 * t))
        >>> print(f"speed {est.x[-1, 1]:.2f}")
        speed 3.00
    """
    job = Job.validated(observer, log, x0, solver)
    if (rows := run_padded(job, _run_until)) is not None:
        return reported(observer, rows, len(log), log, throw)
    may_be_regular = observer.max_delay is not None and log.timeline.even and is_traced(log.y)
    # Under plain `grad` y is traced yet known, and has been found regular or not already.
    run = _regular_if_complete if may_be_regular and not job.sampling.regular else _run
    return reported(observer, *run(job), log, throw)


def reported(
    observer: AbstractObserver, rows: Estimate, onset: Array | int, log: Log, throw: bool
) -> Estimate:
    """The rows with their times. `onset` is the sample at which they diverged, or their number."""
    result = timed(vars(rows), onset, log.t, observer._hints())
    if throw:
        report_run(result, onset, log.y, observer._remedy)
    return result


def _run_until(job: Job, count: Int[Array, ""]) -> tuple[Estimate, PyTree, Bool[Array, ""]]:
    state = job.begun()
    rows, largest = rollout_until(job.observer, state, job.y, job.u, job.intervals, count)
    return rows, state.design, ~overflows(largest)


@eqx.filter_jit
def _run(job: Job) -> tuple[Estimate, Array]:
    state, feed = job.begun(), job.feed()
    rows = rollout(job.observer, state, feed).kept
    return conclude(job.observer, state.design, rows, feed.y, job.suits & is_accepted(state))


@eqx.filter_jit
def _regular_if_complete(job: Job) -> tuple[Estimate, Array]:
    """Buffers are far faster without missing samples, and a traced log only tells at run time."""
    regular = job._replace(sampling=dataclasses.replace(job.sampling, regular=True))
    return jax.lax.cond(
        in_any_run(jnp.isnan(job.y).any()),
        lambda: recomputed(lambda: _run(job)),
        lambda: _run(regular),
    )
