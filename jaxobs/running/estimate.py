"""Running an observer over a whole log."""

import diffrax
from jaxtyping import PyTree

from ..data.estimates import Estimate
from ..data.logs import Log
from ..interface.observer import AbstractObserver
from ..interface.starts import GivenStart
from ..interface.step import is_accepted
from .divergence import Outcome
from .rollout import replay
from .runner import Job, run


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
    return run(_filter, Job.validated(observer, log, x0, solver), log, throw)


def _filter(job: Job) -> tuple[Outcome, PyTree]:
    state = job.begun()
    rows, largest = replay(job.observer, state, job.feed(), job.samples)
    return Outcome(rows, largest, job.accepted & is_accepted(state)), state.design
