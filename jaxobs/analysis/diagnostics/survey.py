"""`Survey`: what the detectors and a fitted model say of one channel's unwrapped samples."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array
from ...observers.guarded.observer import GuardedObserver
from ...plants.normal_forms import TriangularPlant
from ...running.estimate import estimate
from ..sensor.bad_readings import Rows, find_excursions, find_spikes
from ..sensor.breaks import Break, effect_of, find_breaks
from ..sensor.held_readings import find_held_readings
from ..sensor.noise import (
    Inputs,
    NoiseVariances,
    Samples,
    Staircase,
    find_motion,
    find_noise,
    find_staircase,
)
from ..sensor.wrapping import Wrapping, find_wrapping
from ..signal_models.channels import ChannelModel
from ..signal_models.selection import Noise

# Noise counts as filtered if this share of its power is.
_MOSTLY = 0.5
# A long log is first tried on this many samples.
_STRETCH = 4096
# Rows that hold less than this share of the motion show nothing of it.
_NEGLIGIBLE = 0.02
# A sample is known to be poor if its y_std is this many times the usual one.
_POOR = 3.0
# The rows to either side of an impact in which held readings are looked for.
_BESIDE = 12
USUAL_GATE = 6.0


class Survey:
    """What one channel shows of its sensor. All but the bad readings is worked out on first use.

    `spikes`, `stuck`, `saturated` and `repeated` are rows of the log. Of the last three, those that
    are left out are `held`. The `kept` rows have a sample that is present and sound, and `t` and
    `y` are their elapsed times and their samples.
    """

    def __init__(self, log: Log, y: Float[Array, " samples"], y_std: Samples | None = None) -> None:
        self._log, self._y, self._y_std = log, np.asarray(y), y_std
        self._elapsed = np.asarray(log.elapsed)
        self._models: dict[tuple[int, Noise], ChannelModel] = {}
        present = np.flatnonzero(~np.isnan(self._y))
        held = find_held_readings(self._y[present])
        self.repeated, frozen, self.saturated, in_doubt = (present[rows] for rows in held)
        certain = np.setdiff1d(np.concatenate([self.repeated, frozen, self.saturated]), in_doubt)
        present = np.setdiff1d(present, certain, assume_unique=True)
        outliers, stuck = find_excursions(*self._at(present), self._inputs(present))
        # Gross faults would hide slight spikes, so they are taken out first.
        rest = np.delete(present, np.append(outliers, stuck))
        slight = rest[find_spikes(*self._at(rest))]
        self.spikes: Rows = np.union1d(present[outliers], slight)
        if y_std is not None and len(present):
            # A sample that says how poor it is needs no finding.
            self.spikes = self.spikes[y_std[self.spikes] < _POOR * np.median(y_std[present])]
        self.stuck: Rows = np.union1d(present[stuck], frozen)
        self.held: Rows = np.union1d(present[stuck], certain)
        self.kept: Rows = np.flatnonzero(~np.isnan(self.without_spikes()))
        self.t, self.y = self._at(self.kept)

    def before(self, stop: int) -> "Survey":
        """The survey of the rows before `stop` alone."""
        return self.of_samples(np.where(np.arange(len(self._y)) < stop, self._y, np.nan))

    def of_samples(self, y: Float[Array, " samples"]) -> "Survey":
        """The survey of other samples at the same times, or this one if they are the same."""
        is_same = np.array_equal(y, self._y, equal_nan=True)
        return self if is_same else Survey(self._log, y, self._y_std)

    @functools.cached_property
    def motion(self) -> tuple[Float[np.ndarray, " blocks"], Float[np.ndarray, " blocks"]]:
        """The middle row of each block, and how much y moves in it."""
        motion = find_motion(self.y)
        middles = (np.arange(len(motion)) + 0.5) * len(self.y) / max(len(motion), 1)
        return self.kept[middles.astype(int)], motion

    @functools.cached_property
    def wrapping(self) -> Wrapping | None:
        """How y wraps, if it does. The result's `first` is a row of the log."""
        rows = self.kept
        found = find_wrapping(*self._at(rows)) if len(rows) > 1 else None
        if found is None and len(self.spikes) > 1:
            # A reading that hovers at its limit looks like spikes, so those are put back.
            rows = np.flatnonzero(~np.isnan(self._y))
            found = find_wrapping(*self._at(rows))
            if found is not None and not found.hovers:
                return None
        return None if found is None else found._replace(first=int(rows[found.first]))

    @functools.cached_property
    def breaks(self) -> list[Break]:
        """The steps and impacts, at rows of the log. A wrap is no step."""
        found = [] if self.wrapping else find_breaks(self.t, self.y, self._inputs(self.kept))
        return [each._replace(row=int(self.kept[each.row])) for each in found]

    @property
    def notable_breaks(self) -> list[Break]:
        """Less the impacts of an encoder at its home, or at a limit that has its own finding."""
        is_held = self._y == 0
        is_held[self.stuck] = is_held[self.saturated] = True
        beside = (is_held[max(b.row - _BESIDE, 0) : b.row + _BESIDE].sum() for b in self.breaks)
        pairs = zip(self.breaks, beside, strict=True)
        return [each for each, held in pairs if held < _BESIDE / 2 or not each.is_impact]

    @functools.cached_property
    def staircase(self) -> Staircase | None:
        return find_staircase(self.t, self.y)

    @functools.cached_property
    def noise(self) -> NoiseVariances:
        return find_noise(self.t, self.y, self._inputs(self.kept))

    @property
    def noise_variance(self) -> float:
        """The largest of the quick estimates: of white noise, filtered noise and quantisation."""
        steps = 0.0 if self.staircase is None else self.staircase.variance
        return max(self.noise.white, self.noise.filtered or 0.0, steps)

    @functools.cached_property
    def coloured(self) -> ChannelModel | None:
        """The likeliest model, if its noise is filtered. Quick tests come before the slow fit."""
        if self.staircase is None and self.noise.filtered is None:
            return None
        if self.staircase is None and len(self.y) > 2 * _STRETCH and not self.breaks:
            # At the log's middle, so that it is the same one with or without a held-out end.
            middle = np.searchsorted(self.kept, len(self._y) // 2)
            first = np.clip(middle - _STRETCH // 2, 0, len(self.y) - _STRETCH)
            stretch = np.array([self.t, self.y], float)[:, first : first + _STRETCH]
            if _is_mostly_white(stretch.tobytes()):
                return None
        found = self.model(derivatives=2)
        return found if found.model.white_share < _MOSTLY else None

    def model(self, derivatives: int, noise: Noise = None) -> ChannelModel:
        if (derivatives, noise) not in self._models:
            y = self.y - effect_of(self.breaks, self._elapsed)[self.kept]
            y_std = None if self._y_std is None else self._y_std[self.kept]
            restarts = np.searchsorted(self.kept, [each.row for each in self.breaks])
            with jax.enable_x64(True):
                found = ChannelModel.fit(self.t, y, derivatives, noise, y_std, restarts)
            self._models[derivatives, noise] = found
        return self._models[derivatives, noise]

    def sizes_of(self, rows: np.ndarray) -> Samples:
        """How far the samples in `rows` are from the line through the kept ones."""
        if not len(rows):
            return np.zeros(0)
        return np.abs(self._y[rows] - np.interp(rows, self.kept, self.y))

    def without_spikes(self) -> Samples:
        """y at every row of the log, with NaN for spikes and for held readings."""
        y = self._y.copy()
        y[self.spikes] = y[self.held] = np.nan
        return y

    def _inputs(self, rows: np.ndarray) -> Inputs:
        return None if self._log.u is None else np.asarray(self._log.u)[rows]

    def _at(self, rows: np.ndarray) -> tuple[Samples, Samples]:
        return self._elapsed[rows], self._y[rows]


@functools.lru_cache(maxsize=16)
def _is_mostly_white(times_and_samples: bytes) -> bool:
    """The answer is cached, since `tune` asks twice: to choose a loss, and to judge the result."""
    t, y = np.frombuffer(times_and_samples).reshape(2, -1)
    with jax.enable_x64(True):
        return ChannelModel.fit(t, y, 2).model.white_share >= _MOSTLY


def surveys(log: Log, y: Float[Array, "samples channels"]) -> list[Survey]:
    columns = np.asarray(y, float).T
    stds = [None] * len(columns) if log.y_std is None else np.asarray(log.y_std).T
    return [Survey(log, *pair) for pair in zip(columns, stds, strict=True)]


def holds_motion(surveyed: Iterable[Survey], first: int, stop: float = np.inf) -> bool:
    """Whether rows `first` to `stop` hold a fair share of some channel's motion, or none moves."""
    shares = [
        motion[(rows >= first) & (rows < stop)].sum() / motion.sum()
        for rows, motion in (survey.motion for survey in surveyed)
        if motion.any()
    ]
    return not shares or max(shares) > _NEGLIGIBLE


class _NullObserver(AbstractObserver):
    """Estimates nothing, so that a guard can run alone."""

    plant: TriangularPlant

    def start(self, design: None, x0: Any) -> tuple[()]:
        return ()

    def readout(self, design: None, carry: tuple[()], sample: Any) -> Estimate:
        return Estimate(x=jnp.zeros(self.plant.states))


def unwrapped(log: Log, wrap: Any) -> Float[np.ndarray, "samples channels"]:
    """y with its wraps undone. Spikes stay in, but a gate keeps them from counting as turns."""
    if wrap is None:
        return np.asarray(log.y, float)
    plant = TriangularPlant(1, channels=log.y.shape[1])
    guard = GuardedObserver(_NullObserver(plant), wrap, USUAL_GATE)
    with jax.enable_x64(True):
        copy = Log(jax.tree.map(np.array, log.timeline), log.y)
        return np.add(copy.y, estimate(guard, copy).extra["unwrapping"])
