"""Running an observer over a whole log."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.admission import check_if_known
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import FirstSample, GivenStart, Start, initial_estimate
from ..interface.step import Feed, begin, is_admitted
from ..numerics.arrays import Array, Flag
from ..numerics.loops import in_any_run
from ..numerics.tracing import is_traced, namespace
from .admission import admit_log
from .divergence import conclude, report_run
from .rollout import rollout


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
    sampling, admitted, spacing = admit_log(observer, log, solver)
    checked, start = check_if_known(observer, spacing), initial_estimate(observer, x0)
    if isinstance(start, FirstSample) and not is_traced(log.y) and not np.isnan(log.y[0]).all():
        # That spares the loop a branch.
        start = FirstSample(log.y[0], np.zeros(0) if log.u is None else log.u[0])
    may_be_regular = observer.max_delay is not None and log.timeline.even and is_traced(log.y)
    # Under plain `grad` y is traced yet known, and has been found regular or not already.
    run = _regular_if_complete if may_be_regular and not sampling.regular else _run
    signals = log.y, log.u, log.timeline.uneven_intervals
    return reported(
        observer, *run(observer, sampling, start, signals, admitted, checked), log, throw
    )


def reported(
    observer: AbstractObserver, rows: Estimate, onset: Array, log: Log, throw: bool
) -> Estimate:
    """The rows with their times. `onset` is the sample at which they diverged, if they did."""
    xp = namespace(onset, log.t)
    diverged_at = xp.where(rows.diverged, xp.asarray(log.t)[xp.asarray(onset)], np.inf)
    result = dataclasses.replace(rows, t=log.t, diverged_at=diverged_at, _hints=observer._hints())
    if throw:
        report_run(result, onset, log.y, observer._remedy)
    return result


@eqx.filter_jit
def _run(
    observer: AbstractObserver,
    sampling: Sampling,
    x0: Start,
    signals: tuple[Array, Array | None, Array | None],
    admitted: Flag,
    checked: bool,
) -> tuple[Estimate, Array]:
    state, feed = begin(observer, sampling, x0, checked=checked), Feed.of_log(*signals)
    rows = rollout(observer, state, feed).kept
    return conclude(observer, state.design, rows, feed.y, admitted & is_admitted(state))


@eqx.filter_jit
def _regular_if_complete(
    observer: AbstractObserver, sampling: Sampling, x0: Start, signals: Any, *flags: Any
) -> tuple[Estimate, Array]:
    """Buffers are far faster without missing samples, and a traced log only tells at run time."""
    regular = dataclasses.replace(sampling, regular=True)
    return jax.lax.cond(
        in_any_run(jnp.isnan(signals[0]).any()),
        jax.checkpoint(lambda: _run(observer, sampling, x0, signals, *flags), prevent_cse=False),
        lambda: _run(observer, regular, x0, signals, *flags),
    )
