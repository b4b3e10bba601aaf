"""The result of a sweep: its measures, their summary, and any run again in full."""

from typing import TYPE_CHECKING, Any, NamedTuple

import diffrax
import equinox as eqx
import numpy as np
import scipy  # Its `stats` takes half a second, and loads only on use.
from jaxtyping import Bool, Float

from ..data.estimates import columns_of, frame
from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.starts import FirstSample, GivenStart
from ..interface.step import begin
from ..numerics.arrays import Array, concrete
from ..numerics.printing import show
from ..simulation.run import run
from .measures import ERRORS, MEASURES, Measures, Plan

if TYPE_CHECKING:
    import pandas

_NAMES = (*(f"{measure}_{error}" for measure in MEASURES for error in ERRORS), "metric")
# The most grid points that are printed.
_MOST_SHOWN = 12
Index = int | tuple[int, ...]


class Summary(NamedTuple):
    """One measure over a sweep's runs. Each interval has a leading axis of (lower, upper).

    Attributes:
        mean: The mean of the runs that did not diverge, so read it beside `diverged`.
        mean_interval: Its confidence interval, by Student's t.
        quantiles: The quantiles, by level. Diverged runs count as infinite.
        quantile_intervals: Their confidence intervals, from order statistics.
        diverged: The share of runs that diverged.
        diverged_interval: Its confidence interval, by Clopper and Pearson.
    """

    mean: Float[Array, "*grid channels"]
    mean_interval: Float[Array, "2 *grid channels"]
    quantiles: dict[float, Float[Array, "*grid channels"]]
    quantile_intervals: dict[float, Float[Array, "2 *grid channels"]]
    diverged: Float[Array, "*grid"]
    diverged_interval: Float[Array, " 2 *grid"]


class Sweep:
    """What `sweep` returns: each run's measures, shaped `(*grid, runs, channels)`.

    The first three exist for `d`, `output_disturbance` and a closed loop's `tracking` too, and
    are None where there is nothing to compare. Every measure of a diverged run is infinite.

    Attributes:
        rmse_x: The RMS error of the state.
        peak_x: Its largest error.
        settling_x: The time at which that error settles.
        metric: What the user's own `metric` returned.
        diverged: Whether each run diverged, shaped `(*grid, runs)`.
        grid: The swept values, by name.
    """

    def __init__(self, plan: Plan, grid: dict[str, Array], measures: Measures) -> None:
        self._plan, self._measures, self.grid = plan, measures, grid
        self.diverged: Bool[np.ndarray, "*grid runs"] = measures["diverged"]

    def __getattr__(self, name: str) -> np.ndarray | None:
        if name not in _NAMES:
            raise AttributeError(f"A sweep has no {name!r}. Its measures are {', '.join(_NAMES)}.")
        return self._measures.get(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_NAMES]

    def summary(
        self,
        measure: str | None = None,
        quantiles: tuple[float, ...] = (0.05, 0.5, 0.95),
        confidence: float = 0.95,
    ) -> Summary:
        """Summarise one measure over the runs.

        Args:
            measure: The measure's name. By default the RMS error of tracking, or else d, or else x.
            quantiles: The levels to report.
            confidence: The confidence level of the intervals.

        Returns:
            A `Summary`.
        """
        if not all(0 < level < 1 for level in (*quantiles, confidence)):
            raise InputError("quantiles and confidence must lie strictly between 0 and 1.")
        values = np.moveaxis(self._by_channel(measure), -2, 0)
        runs = len(values)
        tails = np.array([1 - confidence, 1 + confidence]) / 2
        sound = np.broadcast_to(~np.moveaxis(self.diverged, -1, 0)[..., None], values.shape)
        number = sound.sum(axis=0)
        with np.errstate(all="ignore"):
            mean = np.where(sound, values, 0).sum(axis=0) / number
            variance = np.where(sound, (values - mean) ** 2, 0).sum(axis=0) / (number - 1)
            reach = scipy.stats.t.ppf(tails[1], number - 1) * np.sqrt(variance / number)
            mean = np.where(number > 0, mean, np.inf)
            reach = np.nan_to_num(reach, nan=np.inf, posinf=np.inf)
            interval = np.stack([np.where(np.isfinite(reach), mean - reach, -np.inf), mean + reach])
        # Order statistics bound a quantile whatever the distribution.
        edge = np.full((1, *values.shape[1:]), np.inf)
        ranked: Any = np.concatenate([-edge, np.sort(values, axis=0), edge])
        ranks = {q: scipy.stats.binom.ppf(tails, runs, q).astype(int) + [0, 1] for q in quantiles}
        levels = {q: ranked[int(np.ceil(q * runs - 1e-9))] for q in quantiles}
        bounds = {q: ranked[rank] for q, rank in ranks.items()}
        lost = self.diverged.sum(axis=-1)
        least = np.nan_to_num(scipy.stats.beta.ppf(tails[0], lost, runs - lost + 1), nan=0.0)
        most = np.nan_to_num(scipy.stats.beta.ppf(tails[1], lost + 1, runs - lost), nan=1.0)
        return Summary(mean, interval, levels, bounds, lost / runs, np.stack([least, most]))

    def worst(self, measure: str | None = None, channel: int = 0) -> tuple[int, ...]:
        """The index `(*grid, run)` of the largest value of `measure`."""
        values = self._by_channel(measure)[..., channel]
        return tuple(int(k) for k in np.unravel_index(values.argmax(), values.shape))

    def observer_at(self, index: Index = ()) -> AbstractObserver:
        """The observer at the grid point with which `index` begins."""
        index = index if isinstance(index, tuple) else (index,)
        if len(index) < len(self.grid):
            raise InputError(f"index needs an entry for each of {tuple(self.grid)}.")
        return self._plan.observer.with_parameters(self._point(index))

    def replay(self, index: Index) -> Log:
        """The full log of the run at `(*grid, run)`."""
        index = index if isinstance(index, tuple) else (index,)
        runs = self.diverged.shape[-1]
        if len(index) != self.diverged.ndim or not -runs <= index[-1] < runs:
            raise InputError(f"index must be (*grid, run), within {self.diverged.shape}.")
        log = concrete(_replay(self._plan, self.observer_at(index), np.uint32(index[-1] % runs)))
        return eqx.tree_at(lambda log: log.timeline, log, self._plan.scenario.timeline)

    @property
    def x0(self) -> GivenStart:
        """The observer's initial estimate in every run."""
        return "auto" if isinstance(self._plan.x0, FirstSample) else self._plan.x0

    @property
    def _solver(self) -> diffrax.AbstractSolver | None:
        return self._plan.sampling.solver

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each grid point and run."""
        indices = np.indices(self.diverged.shape).reshape(self.diverged.ndim, -1)
        named = self._point(indices) | {"run": indices[-1]}
        for name, values in self._measures.items():
            named[name] = values.reshape(self.diverged.size, -1)
        return frame(columns_of(named))

    def default_measure(self) -> str:
        order = ("rmse_tracking", "rmse_d", "rmse_x", "rmse_output_disturbance", "metric")
        return next(name for name in order if name in self._measures)

    def __repr__(self) -> str:
        measure = self.default_measure()
        summary = self.summary(measure)
        *grid, runs = self.diverged.shape
        points = list(np.ndindex(*grid))
        where = f" at {len(points)} grid points" if self.grid else ""
        title = f"Sweep of {type(self._plan.observer).__name__}: {runs:,} runs{where}"
        lines = [f"{title}, {self.diverged.sum():,} diverged", f"  {measure}: median [5 %, 95 %]"]
        for point in points[:_MOST_SHOWN]:
            place = "".join(f"{name} = {show(v, 4)}: " for name, v in self._point(point).items())
            low, median, high = (show(q[point].squeeze(), 3) for q in summary.quantiles.values())
            lost = f", {summary.diverged[point]:.1%} diverged" if summary.diverged[point] else ""
            lines.append(f"  {place}{median} [{low}, {high}]{lost}")
        if len(points) > _MOST_SHOWN:
            lines.append("  ...")
        return "\n".join(lines)

    def _point(self, index: Any) -> dict[str, Any]:
        """The swept values at the grid point with which `index` begins."""
        return {name: axis[k] for (name, axis), k in zip(self.grid.items(), index, strict=False)}

    def _by_channel(self, measure: str | None) -> Float[np.ndarray, "*grid runs channels"]:
        measure = measure or self.default_measure()
        if measure not in self._measures or measure == "diverged":
            have = ", ".join(name for name in _NAMES if name in self._measures)
            raise InputError(f"This sweep has no measure {measure!r}. It has {have}.")
        return self._measures[measure].reshape(*self.diverged.shape, -1)


@eqx.filter_jit
def _replay(plan: Plan, observer: AbstractObserver, index: Any) -> Log:
    state = begin(observer, plan.sampling, plan.x0)
    result = run(plan.scenario, plan.key_of(index), observer, state, plan.truth)
    return Log(plan.scenario.timeline, **result.signals(), smooth_input=plan.sampling.smooth_input)
