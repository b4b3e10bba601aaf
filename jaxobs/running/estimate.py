"""`estimate`, and the one path that it shares with `smooth`: validate, roll out, finish, judge.

Where nothing is traced, the log is first padded to a standard length, and the loop stops at its
true end. One compilation then serves logs of many lengths.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import FirstSample, GivenStart, Start, initial_estimate
from ..interface.step import Feed, ObserverState, begin, finished, is_accepted
from ..interface.validation import check_if_known
from ..numerics.arrays import Array, Flag, is_traced
from ..numerics.loops import in_any_run, padded, padded_length, recomputed
from ..plants.base import signal_sizes
from .divergence import Outcome, judged, report_run, timed
from .rollout import replay
from .validation import validate_log, without_unused_y_std

# The least lengths to pad to. That is cheap, unless `finish` works on it too, or rows may be wide.
_LEAST, _LEAST_IF_FINISHED, _LEAST_IF_WIDE = 8192, 1024, 64
_MANY_STATES = 8


class Job(NamedTuple):
    """An observer and a log that have been validated, as compiled code takes them."""

    observer: AbstractObserver
    sampling: Sampling
    x0: Start
    y: Float[Array, "rows p"]
    u: Float[Array, "rows m"] | None
    # None on an even grid.
    intervals: Float[Array, " rows"] | None
    # The log's length. It is an array if the signals have been padded past it.
    samples: int | Int[Array, ""]
    # Whether the intervals suit the observer, and whether the observer was checked on the host.
    accepted: Flag
    is_checked: bool
    # As in a `Feed`.
    y_std: Float[Array, "rows p"] | None = None
    kick: Float[Array, "rows n"] | None = None

    @staticmethod
    def validated(
        observer: AbstractObserver, log: Log, x0: GivenStart, solver: diffrax.AbstractSolver | None
    ) -> "Job":
        log = without_unused_y_std(observer, log)
        sampling, accepted, spacing = validate_log(observer, log, solver)
        is_checked = check_if_known(observer, spacing)
        start = initial_estimate(observer.plant, x0)
        if isinstance(start, FirstSample) and not is_traced(log.y) and not np.isnan(log.y[0]).any():
            start = FirstSample.in_first_row(log.y, log.u)
        signals = log.y, log.u, log.timeline.uneven_intervals
        return Job(observer, sampling, start, *signals, len(log), accepted, is_checked, log.y_std)

    def begun(self) -> ObserverState:
        return begin(self.observer, self.sampling, self.x0, checked=self.is_checked)

    def feed(self) -> Feed:
        return Feed.of_log(self.y, self.u, self.intervals, self.y_std)._replace(kick=self.kick)

    def with_rows(self, change: Callable[[Array], Array]) -> "Job":
        """With `change` applied to each array that has a row for each sample."""
        names = "y", "u", "intervals", "y_std", "kick"
        return self._replace(**jax.tree.map(change, {name: getattr(self, name) for name in names}))


# A filter's or a smoother's passes over a log: their outcome, and the design that finishes it.
Passes = Callable[[Job], tuple[Outcome, PyTree]]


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
    result = run(filter_pass, Job.validated(observer, log, x0, solver), log, throw)
    if log.u is not None and not is_traced(result.diverged):
        _ORIGINS[id(result)] = Origin(observer, x0, solver)
        weakref.finalize(result, _ORIGINS.pop, id(result))
    return result


class Origin(NamedTuple):
    """What made an estimate, so that `diagnose` can try it on the log with another u."""

    observer: AbstractObserver
    x0: GivenStart
    solver: diffrax.AbstractSolver | None

    def run_on(self, log: Log) -> Estimate:
        return estimate(self.observer, log, self.x0, solver=self.solver, throw=False)


# An estimate holds arrays alone, so that it passes through `jit`. Its origin is kept beside it.
_ORIGINS: dict[int, Origin] = {}


def origin_of(result: Estimate) -> Origin | None:
    """None for a copy of an estimate, such as one that came out of `jit`."""
    return _ORIGINS.get(id(result))


def filter_pass(job: Job) -> tuple[Outcome, PyTree]:
    state = job.begun()
    rows, largest = replay(job.observer, state, job.feed(), job.samples)
    return Outcome(rows, largest, job.accepted & is_accepted(state)), state.design


def run(passes: Passes, job: Job, log: Log, throw: bool) -> Estimate:
    outcome = _padded_outcome(passes, job)
    if outcome is not None:
        rows, onset = judged(outcome, np.asarray(job.y))
        rows = jax.device_put(rows)
    else:
        rows, onset = _run_traced(passes, job, _may_be_regular(job))
    traits = job.observer._traits
    result = timed(vars(rows), onset, log.t, traits.assumes)
    if throw:
        report_run(result, onset, log.y, traits.remedy)
    return result


def _outcome(passes: Passes, job: Job) -> Outcome:
    outcome, design = passes(job)
    if not _has_finish(job.observer):
        return outcome

    def finish(index: Array, row: Estimate) -> Estimate:
        if not isinstance(job.samples, int):
            # The padding's row of zeros may be none that the observer can finish.
            is_real = index < job.samples
            row = jax.tree.map(lambda a, rows: jnp.where(is_real, a, rows[0]), row, outcome.rows)
        return finished(job.observer, design, row)

    if not job.observer._traits.is_built_in:
        outcome = outcome._replace(unfinished=dataclasses.replace(outcome.rows, extra={}))
    indices = jnp.arange(len(outcome.rows.valid))
    return outcome._replace(rows=jax.vmap(finish)(indices, outcome.rows))


def _may_be_regular(job: Job) -> bool:
    """Whether only tracing hides that no sample is missing, which makes buffers far faster."""
    # Under plain `grad` y is traced yet known, and may have been found regular already.
    is_undecided = job.intervals is None and is_traced(job.y) and not job.sampling.regular
    return is_undecided and job.observer.max_delay is not None


@eqx.filter_jit
def _run_traced(passes: Passes, job: Job, may_be_regular: bool) -> tuple[Estimate, Array]:
    def run_with(sampling: Sampling) -> tuple[Estimate, Array]:
        return judged(_outcome(passes, job._replace(sampling=sampling)), job.y)

    if not may_be_regular:
        return run_with(job.sampling)
    return jax.lax.cond(
        in_any_run(jnp.isnan(job.y).any()),
        lambda: recomputed(lambda: run_with(job.sampling)),
        lambda: run_with(dataclasses.replace(job.sampling, regular=True)),
    )


def _padded_outcome(passes: Passes, job: Job) -> Outcome | None:
    """The outcome as NumPy arrays, or None if any of it is traced."""
    if is_traced(job):
        return None
    samples = len(job.y)
    length = padded_length(samples, _least_length(job.observer))
    job = job.with_rows(lambda a: padded(a, length))._replace(samples=np.array(samples, np.int32))
    # `filter_jit` takes as long over its arguments as a fast observer over 10,000 samples.
    leaves, layout = jax.tree.flatten(job)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    leaves, layout = jax.tree.flatten(_outcome_of_leaves(passes, layout, others, arrays))
    # A function may have closed over a traced value, and a random key has no form on the host.
    if is_traced(leaves) or not all(isinstance(leaf.dtype, np.dtype) for leaf in leaves):
        return None
    # Slicing on the device would compile for each length. A view would keep the padding alive.
    copy = True if 2 * samples < length else None
    on_host = map(np.asarray, leaves)
    return layout.unflatten(np.asarray(a[:samples], copy=copy) if a.ndim else a for a in on_host)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _outcome_of_leaves(
    passes: Passes, layout: Any, others: tuple[Any, ...], arrays: list[Any]
) -> Outcome:
    pairs = zip(arrays, others, strict=True)
    return _outcome(passes, layout.unflatten(other if a is None else a for a, other in pairs))


def _least_length(observer: AbstractObserver) -> int:
    if not observer._traits.is_built_in or signal_sizes(observer.plant).states > _MANY_STATES:
        return _LEAST_IF_WIDE
    return _LEAST_IF_FINISHED if _has_finish(observer) else _LEAST


def _has_finish(observer: AbstractObserver) -> bool:
    return type(observer).finish is not AbstractObserver.finish
