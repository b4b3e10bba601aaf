"""Running a smoother over a whole log."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..data.estimates import Estimate
from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.samples import CoastingLimit, SampleAge
from ..interface.starts import FirstSample, GivenStart
from ..interface.step import Feed, begin, is_accepted, magnitude, sample_of
from ..numerics.arrays import Array, without_gradient
from ..numerics.loops import row_of
from ..plants.delays import PlantDelays
from .alignment import aligned
from .divergence import Outcome
from .estimate import Job, run
from .rollout import replay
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
    passes = _aligned_passes if PlantDelays.of(observer.plant).has_any else forward_and_back
    return run(passes, Job.validated(observer, log, x0, solver), log, throw)


def require_smoother(observer: AbstractObserver) -> None:
    require_observer(observer)
    if observer._smoother() is None:
        raise InputError(
            f"A {type(observer).__name__} has no model of the noise, so it cannot smooth. Use a "
            "KalmanObserver on the same plant or, with no model, differentiate."
        )


def _aligned_passes(job: Job) -> tuple[Outcome, PyTree]:
    """`forward_and_back` for a plant with delays or offsets."""
    undelayed, state = aligned(job), job.begun()
    outcome, _ = forward_and_back(undelayed.job)
    assert outcome.forward is not None
    rows, forward = undelayed.restored(outcome.rows), undelayed.restored(outcome.forward)
    accepted = outcome.accepted & is_accepted(state)
    return outcome._replace(rows=rows, forward=forward, accepted=accepted), state.design


def forward_and_back(job: Job) -> tuple[Outcome, PyTree]:
    smoother, samples = job.observer._smoother(), job.samples
    assert smoother is not None
    # The forward pass goes one step past the log's end, on a copy of its last row.
    held = jnp.minimum(jnp.arange(len(job.y) + 1), samples - 1)
    job = job.with_rows(lambda rows: row_of(rows, held))
    feed = job.feed()
    if isinstance(job.x0, FirstSample):
        # The rows before the first sample are smoothed too, so they cannot wait for it.
        firsts = jnp.isnan(feed.y).argmin(axis=0)
        y = feed.y[firsts, jnp.arange(len(firsts))]
        job = job._replace(x0=FirstSample(y, feed.u_now[firsts.min()]))
    state, filtering = begin(smoother.forward, job.sampling, job.x0), job.begun()
    forward, largest = replay(smoother.forward, state, feed, samples + 1)
    design = state.design.inner if PlantDelays.of(job.observer.plant).has_any else state.design
    rows = smoother.backward(design, forward, feed.u_now, samples)
    # The padding's y is that of a state of zero, which may be NaN.
    largest += magnitude(without_gradient(row_of(rows, held[: len(rows.valid)])))
    forward = row_of(Estimate(forward.x, y=forward.y, valid=forward.valid), slice(-1))
    rows = _valid_near_samples(rows, job, filtering._coasting)
    return Outcome(rows, largest, job.accepted & is_accepted(filtering), forward), state.design


def _valid_near_samples(rows: Estimate, job: Job, limit: CoastingLimit | None) -> Estimate:
    """A row stays valid if a filter that ran forwards, or backwards, had not coasted too long."""
    if limit is None:
        return rows
    observer, sampling, feed = job.observer, job.sampling, job.feed()
    is_real = jnp.arange(len(feed.y)) < job.samples
    feed = feed._replace(y=jnp.where(is_real[:, None], feed.y, jnp.nan))

    def step(age: SampleAge, item: Feed) -> tuple[SampleAge, Array]:
        age = age.after(sample_of(observer, sampling, item, first=False))
        return age, ~age.is_too_long(limit, sampling.dt)

    none = SampleAge.none(feed.y.shape[1])
    # Unlike the log's start, where x0 is given, its end is no source of knowledge.
    backwards = feed._replace(dt=None if feed.dt is None else jnp.roll(feed.dt, -1))
    after = jax.lax.scan(step, none._replace(age=none.age + jnp.inf), backwards, reverse=True)[1]
    near = jax.lax.scan(step, none, feed)[1] | after
    return dataclasses.replace(rows, valid=rows.valid & near[: len(rows.valid)])
