"""Running a smoother over a whole log."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool

from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.coasting import CoastingLimit, SampleAge
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import FirstSample, GivenStart
from ..interface.step import Feed, begin, is_admitted, sample_of
from ..numerics.arrays import Array
from .admission import require_observer
from .divergence import conclude
from .estimate import reported
from .job import Job
from .rollout import rollout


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
    return reported(observer, *_run(Job.admitted(observer, log, x0, solver)), log, throw)


def require_smoother(observer: AbstractObserver) -> None:
    require_observer(observer)
    if observer._smoother() is None:
        raise ValueError(
            f"A {type(observer).__name__} has no model of the noise, so it cannot smooth. Use a "
            "KalmanObserver on the same plant or, with no model, differentiate."
        )


@eqx.filter_jit
def _run(job: Job) -> tuple[Estimate, Array]:
    observer, sampling, feed = job.observer, job.sampling, job.feed()
    smoother = observer._smoother()
    assert smoother is not None
    if isinstance(job.x0, FirstSample):
        # The rows before the first sample are smoothed too, so they cannot wait for it.
        rows = jnp.isnan(feed.y).argmin(axis=0)
        y = feed.y[rows, jnp.arange(len(rows))]
        job = job._replace(x0=FirstSample(y, feed.u_now[rows.min()]))
    filtering, state = job.begun(), begin(smoother, sampling, job.x0)
    longer = jax.tree.map(lambda a: jnp.concatenate([a, a[-1:]]), feed)
    forward = rollout(smoother, state, longer).kept
    rows = smoother.backward(state.design, forward, feed.u_now)
    if (limit := filtering._coasting) is not None:
        near = _is_near_a_sample(observer, sampling, limit, feed)
        rows = dataclasses.replace(rows, valid=rows.valid & near)
    admitted = job.suits & is_admitted(filtering)
    rows, onset = conclude(observer, state.design, rows, feed.y, admitted)
    # A divergence spoils every smoothed row, but it began in the forward pass.
    forward = Estimate(forward.x, y=forward.y, valid=forward.valid)
    judged, began = conclude(
        smoother, state.design, jax.tree.map(lambda a: a[:-1], forward), feed.y
    )
    diverged = jnp.asarray(rows.diverged) | jnp.asarray(judged.diverged)
    rows = dataclasses.replace(rows, valid=rows.valid & ~diverged, diverged=diverged)
    return rows, jnp.where(jnp.asarray(judged.diverged), began, onset)


def _is_near_a_sample(
    observer: AbstractObserver, sampling: Sampling, limit: CoastingLimit, feed: Feed
) -> Bool[Array, " samples"]:
    """Where a filter would not have coasted too long, running forwards or else backwards."""

    def step(age: SampleAge, item: Feed) -> tuple[SampleAge, Array]:
        age = age.after(sample_of(observer, sampling, item, first=False))
        return age, ~age.is_too_long(limit, sampling.dt)

    none = SampleAge.none(feed.y.shape[1])
    # Unlike the log's start, where x0 is given, its end is no source of knowledge.
    backwards = feed._replace(dt=None if feed.dt is None else jnp.roll(feed.dt, -1))
    after = jax.lax.scan(step, none._replace(age=none.age + jnp.inf), backwards, reverse=True)[1]
    return jax.lax.scan(step, none, feed)[1] | after
