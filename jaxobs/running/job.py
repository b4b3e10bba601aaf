"""An observer and a log that have been accepted, as compiled code takes them."""

from typing import NamedTuple

import diffrax
import numpy as np
from jaxtyping import Float

from ..data.logs import Log
from ..interface.observer import AbstractObserver
from ..interface.samples import Sampling
from ..interface.starts import FirstSample, GivenStart, Start, initial_estimate
from ..interface.step import Feed, ObserverState, begin
from ..interface.validation import check_if_known
from ..numerics.arrays import Array, Flag
from ..numerics.tracing import is_traced
from .validation import validate_log


class Job(NamedTuple):
    observer: AbstractObserver
    sampling: Sampling
    x0: Start
    y: Float[Array, "samples p"]
    u: Float[Array, "samples m"] | None
    # None on an even grid.
    intervals: Float[Array, " samples"] | None
    # Whether the intervals suit the observer, and whether that was checked on the host.
    suits: Flag
    is_checked: bool

    @staticmethod
    def validated(
        observer: AbstractObserver, log: Log, x0: GivenStart, solver: diffrax.AbstractSolver | None
    ) -> "Job":
        sampling, suits, spacing = validate_log(observer, log, solver)
        is_checked, start = check_if_known(observer, spacing), initial_estimate(observer, x0)
        if isinstance(start, FirstSample) and not is_traced(log.y) and not np.isnan(log.y[0]).any():
            start = FirstSample.in_first_row(log.y, log.u)
        intervals = log.timeline.uneven_intervals
        return Job(observer, sampling, start, log.y, log.u, intervals, suits, is_checked)

    def begun(self) -> ObserverState:
        return begin(self.observer, self.sampling, self.x0, checked=self.is_checked)

    def feed(self) -> Feed:
        return Feed.of_log(self.y, self.u, self.intervals)
