"""Running a smoother over a whole log."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int, PyTree

from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.coasting import CoastingLimit, SampleAge
from ..interface.observer import AbstractObserver
from ..interface.smoother import AbstractSmoother
from ..interface.starts import FirstSample, GivenStart
from ..interface.step import Feed, ObserverState, begin, is_accepted, magnitude, sample_of
from ..numerics.arrays import Array
from ..numerics.loops import row_of
from .divergence import conclude, has_diverged
from .estimate import reported
from .job import Job
from .padded import run_padded
from .rollout import rollout, rollout_until
from .validation import require_observer


def smooth(
    observer: AbstractObserver,
    log: Log,
    x0: GivenStart = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimate every row from the whole log, the later samples too.

    It is the Rauch-Tung-Striebel smoother of a `KalmanObserver`. Its time and memory grow linearly
    with the log, and it works under `jit`, `vmap` and `grad` as `estimate` does.

    Args:
        observer: A `KalmanObserver`.
        log: The samples.
        x0: The belief just before the first sample, by default zero; or "auto".
        solver: A diffrax solver for the flows, in place of the observer's default.
        throw: Whether a run that diverges raises, as for `estimate`.

    Returns:
        An `Estimate` with the fields of `estimate`. Its `y` is the smoothed output.

    Examples:
        >>> import jaxobs as jo
        >>> constant = jo.KalmanObserver(jo.LinearPlant(A=0, B=None, C=1), Q=0, R=1)
        >>> est = jo.smooth(constant, jo.Log([0, 1, 2, 3], y=[1, 2, 3, 6]))
        >>> print(f"{est.x[0, 0]:.2f} +/- {est.x_std[0, 0]:.2f}")
        3.00 +/- 0.50
    """
    require_smoother(observer)
    job = Job.validated(observer, log, x0, solver)
    if (rows := run_padded(job, _run_until, spare_rows=1)) is not None:
        return reported(observer, rows, len(log), log, throw)
    return reported(observer, *_run(job), log, throw)


def require_smoother(observer: AbstractObserver) -> None:
    require_observer(observer)
    if observer._smoother() is None:
        raise ValueError(
            f"A {type(observer).__name__} has no model of the noise, so it cannot smooth. Use a "
            "KalmanObserver on the same plant or, with no model, differentiate."
        )


def _begun(job: Job) -> tuple[AbstractSmoother, ObserverState, ObserverState]:
    """The smoother, its first state, and that of the filter."""
    smoother, feed = job.observer._smoother(), job.feed()
    assert smoother is not None
    if isinstance(job.x0, FirstSample):
        # The rows before the first sample are smoothed too, so they cannot wait for it.
        rows = jnp.isnan(feed.y).argmin(axis=0)
        y = feed.y[rows, jnp.arange(len(rows))]
        job = job._replace(x0=FirstSample(y, feed.u_now[rows.min()]))
    return smoother, begin(smoother, job.sampling, job.x0), job.begun()


def _run_until(job: Job, count: Int[Array, ""]) -> tuple[Estimate, PyTree, Bool[Array, ""]]:
    index = jnp.arange(len(job.y))
    longer = row_of((job.y, job.u, job.intervals), jnp.minimum(index, count - 1))
    job = job._replace(y=jnp.where(index[:, None] < count, job.y, jnp.nan))
    smoother, state, filtering = _begun(job)
    forward, largest = rollout_until(smoother, state, *longer, count + 1)
    rows = smoother.backward(state.design, forward, job.feed().u_now, count)
    # The padding's y is that of a state of zero, which may be NaN.
    largest += magnitude(row_of(rows, jnp.minimum(index, count - 1)))
    diverged = has_diverged(row_of(forward, 0), row_of(forward, count - 1), largest, job.y)
    return _valid_near_samples(rows, job, filtering._coasting), state.design, ~diverged


@eqx.filter_jit
def _run(job: Job) -> tuple[Estimate, Array]:
    observer, feed, (smoother, state, filtering) = job.observer, job.feed(), _begun(job)
    longer = jax.tree.map(lambda a: jnp.concatenate([a, a[-1:]]), feed)
    forward = rollout(smoother, state, longer).kept
    rows = smoother.backward(state.design, forward, feed.u_now)
    rows = _valid_near_samples(rows, job, filtering._coasting)
    accepted = job.suits & is_accepted(filtering)
    rows, onset = conclude(observer, state.design, rows, feed.y, accepted)
    # A divergence spoils every smoothed row, but it began in the forward pass.
    forward = Estimate(forward.x, y=forward.y, valid=forward.valid)
    judged, began = conclude(
        smoother, state.design, jax.tree.map(lambda a: a[:-1], forward), feed.y
    )
    diverged = jnp.asarray(rows.diverged) | jnp.asarray(judged.diverged)
    rows = dataclasses.replace(rows, valid=rows.valid & ~diverged, diverged=diverged)
    return rows, jnp.where(jnp.asarray(judged.diverged), began, onset)


def _valid_near_samples(rows: Estimate, job: Job, limit: CoastingLimit | None) -> Estimate:
    """Only where a filter would not have coasted too long, running forwards or else backwards."""
    if limit is None:
        return rows
    observer, sampling, feed = job.observer, job.sampling, job.feed()

    def step(age: SampleAge, item: Feed) -> tuple[SampleAge, Array]:
        age = age.after(sample_of(observer, sampling, item, first=False))
        return age, ~age.is_too_long(limit, sampling.dt)

    none = SampleAge.none(feed.y.shape[1])
    # Unlike the log's start, where x0 is given, its end is no source of knowledge.
    backwards = feed._replace(dt=None if feed.dt is None else jnp.roll(feed.dt, -1))
    after = jax.lax.scan(step, none._replace(age=none.age + jnp.inf), backwards, reverse=True)[1]
    near = jax.lax.scan(step, none, feed)[1] | after
    return dataclasses.replace(rows, valid=rows.valid & near)
