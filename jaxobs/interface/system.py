"""An observer as a hybrid system: all that the pure step and the rollout ask of it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from ..data.estimates import Assumptions, Estimate
from ..errors import InputError
from ..numerics.arrays import Array
from .prediction import Future
from .samples import Limits, Sample, Sampling
from .starts import FirstSample, first_state


class Traits(NamedTuple):
    """What the rest of the library knows of a family. The defaults suit a user's own observer."""

    assumes: Assumptions = Assumptions()
    # Whether jaxobs's own code makes its rows, which are then known to be small.
    is_built_in: bool = False
    # Whether its rows report `Innovations`.
    has_likelihood: bool = False
    # Whether it weighs each sample by its `y_std`.
    takes_y_std: bool = False
    # Whether its start has no effect on its estimate, so that x0="auto" need not restart it.
    ignores_start: bool = False
    # Whether it has `_kicked`.
    takes_kicks: bool = False
    # Whether `start` also takes an x0 that has d after x.
    starts_with_d: bool = False
    # Whether each interval must be the plant's sample time, where the plant is discrete.
    keeps_sample_time: bool = False
    # Whether a promise of even, complete samples is worth a compilation, even with no buffer.
    is_faster_if_regular: bool = False
    # Whether it can keep past outputs in its state, and so take a different delay on each.
    holds_the_past: bool = False
    # Whether its rows are brought to the present, where the sensor is late.
    predicts: bool = True
    # For an observer that ignores y outside a band: its rows' prediction errors within that band.
    band_error: Callable[[Estimate], Float[Array, "*samples p"]] | None = None
    # What to try after a divergence.
    remedy: str = (
        "Lower the gain, start nearer the true state, or check the plant model. A very stiff phi "
        "needs solver=diffrax.Kvaerno5(), and a gap of thousands of its time constants a split log."
    )

    @property
    def estimates_tones(self) -> bool:
        return self.assumes.band is not None


class Smoother(NamedTuple):
    """The two passes that `smooth` runs."""

    # It runs as any observer does, to one step past the log's end.
    forward: "AbstractHybridSystem"
    # (design, the forward rows, u, the log's length) -> the smoothed rows. It must not use what
    # was sampled past the log's end.
    backward: Callable[[PyTree, Estimate, Array, int | Int[Array, ""]], Estimate]


class AbstractHybridSystem(eqx.Module):
    """The methods that an observer defines. `AbstractObserver` adds those that a user calls."""

    plant: eqx.AbstractVar[Any]

    def design(self, sampling: Sampling) -> PyTree:
        """Numbers that stay fixed over a run, computed once outside the loop."""
        return None

    @abc.abstractmethod
    def start(self, design: PyTree, x0: Float[Array, " n"]) -> PyTree:
        """The carry before the first sample."""

    def flow(self, design: PyTree, carry: PyTree, sample: Sample) -> PyTree:
        """Move the carry across the interval, by passing a diffrax term to `sample.solve`."""
        return carry

    def predict(self, design: PyTree, carry: PyTree, sample: Sample) -> Float[Array, " p"] | None:
        """The expected measurement, between flow and jump. It must not depend on `sample.y`."""
        return None

    def jump(self, design: PyTree, carry: PyTree, sample: Sample) -> PyTree:
        """Take in the sample."""
        return carry

    @abc.abstractmethod
    def readout(self, design: PyTree, carry: PyTree, sample: Sample) -> Estimate:
        """The estimate at this sample."""

    def finish(self, design: PyTree, row: Estimate) -> Estimate:
        """Complete `row.extra` with whatever is too slow for the loop."""
        return row

    def check(self, dt: float | None = None) -> None:
        """Raise ValueError if the parameters are invalid, or cannot work at sample time `dt`.

        Called only with known values, never under `jit`.
        """

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        """Raise ValueError if the observer cannot step across one of these intervals."""

    @property
    def max_delay(self) -> float | None:
        """The seconds of past samples that the observer's buffers hold, if it has any."""
        return None

    @property
    def _traits(self) -> Traits:
        # A property, since Equinox takes long to bind a method. It is read under `jit` too.
        makers = type(self).readout, type(self).finish
        return Traits(is_built_in=all(m.__module__.startswith("jaxobs.") for m in makers))

    def _operating_limits(self, design: PyTree, sampling: Sampling, x0: Array) -> Limits | None:
        """How long the observer may coast, and what `check` would say, computed in JAX."""
        return None

    def _restarted(self, design: PyTree, carry: PyTree, now: FirstSample) -> PyTree:
        """For x0="auto", the carry that replaces `carry` when a channel has its first sample."""
        x0 = first_state(self.plant, now, self._traits.starts_with_d)
        return first_carry(self, design, x0)

    def _kicked(self, design: PyTree, carry: PyTree, kicks: Float[Array, "n k"]) -> PyTree:
        """Between flow and jump: leap by the sum of these columns, each known only roughly."""
        return carry

    def _as_felt(self, design: PyTree, now: FirstSample) -> FirstSample:
        """For x0="auto", the first sample as the plant's bare equations see it."""
        return now

    def _forecast(self, design: PyTree, carry: PyTree, row: Estimate, future: Future) -> Estimate:
        """`row`, which is of the time that a late sensor has seen, brought to the present."""
        if row.x is None:
            raise InputError(
                f"This {type(self).__name__} does not estimate the whole state, so it cannot "
                "predict across output_delay. Give the plant that time as input_delay instead: "
                "the estimate is then right, but late by it."
            )
        return dataclasses.replace(row, x=future.state(row.x, row.d))

    def _smoother(self) -> Smoother | None:
        return None


def first_carry(system: AbstractHybridSystem, design: PyTree, x0: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, system.start(design, x0))
