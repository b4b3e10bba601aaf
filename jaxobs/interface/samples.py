"""What an observer is told of the sampling and of each sample, and how long it may have none."""

import dataclasses
import functools
import math
from typing import Any, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..errors import InputError
from ..numerics.arrays import Array
from ..solvers.fixed_step import RK4
from ..solvers.integration import Stiffness, integrate

MAX_BUFFER_SAMPLES = 10_000_000
# Samples kept past the longest delay, for the interpolation kernels.
KERNEL_MARGIN = 12
# Where stamps are steady, this many intervals in a row take all but one nominal interval as long.
STEADY_RUN = 5
# An interval of more nominal samples than this is a gap: nothing is interpolated across it.
GAP = 3.5
# After this many, the observer has forgotten its last sample, and only the model is left.
_TIME_CONSTANTS = 5
# Repeated poles are computed only this well, and a round limit would sit on a sample.
_SLACK = 1 + 1e-4


class DelayRoom(NamedTuple):
    """The sizes of what is kept for a plant's delays."""

    inputs: int
    # The intervals of input that are buffered.
    slots: int = 0
    # The most whole samples that the estimate is predicted by.
    horizon: int = 0
    # The outputs that may be later than the rest, and the past samples of each that a filter holds.
    late_outputs: int = 0
    past: int = 0
    # Whether a prediction's sum slides. Summed anew, the step is the same map at every sample.
    slides: bool = True


class PastOutputs(NamedTuple):
    """Where a sample's channels lie among the outputs of the recent past."""

    # Picks the channels whose past is kept.
    kept: Float[Array, "late p"]
    # Each channel's weights on its output now, one sample ago, and so on.
    weights: Float[Array, "p past+1"]

    @staticmethod
    def of(delays: Array, behind: Array, ages: Float[Array, " past+1"], late: int) -> "PastOutputs":
        """For channels that are so far `behind`, of which the `late` longest `delays` are kept."""
        order = np.arange(len(delays))
        ties = (delays[None] == delays[:, None]) & (order[None] > order[:, None])
        rank = ((delays[None] > delays[:, None]) | ties).sum(axis=1)
        passed = (behind[:, None] - ages[None, :-1]) / jnp.maximum(jnp.diff(ages), 1e-9)[None]
        # Unlike `clip`, at a sample this has the slope for a delay that grows.
        passed = jnp.where(passed < 0, 0.0, jnp.where(passed >= 1, 1.0, passed))
        passed = jnp.where(rank[:, None] < late, passed, 0.0)
        ones = jnp.ones((len(behind), 1))
        weights = -jnp.diff(jnp.hstack([ones, passed, 0 * ones]), axis=1)
        return PastOutputs((rank[None] == np.arange(late)[:, None]) * 1.0, weights)


class Branch(NamedTuple):
    """The turn on which an output that wraps is compared with its unwrapped sample."""

    # Infinite for a channel that does not wrap.
    modulus: Float[Array, " p"]
    near: Float[Array, "*samples p"]

    def holding(self, y: Float[Array, "*samples p"]) -> Float[Array, "*samples p"]:
        """`y`, moved by whole turns to within half a turn of `near`."""
        wraps = jnp.broadcast_to(jnp.isfinite(self.modulus), y.shape)
        modulus = jnp.where(wraps, jnp.broadcast_to(self.modulus, y.shape), 1.0)
        return y + jax.lax.stop_gradient(wraps * modulus * jnp.round((self.near - y) / modulus))


class Sampling(eqx.Module):
    """How samples will arrive. An observer's `design` gets it once for a run.

    Attributes:
        dt: The nominal interval in seconds.
        slots: The length of a buffer that covers the observer's `max_delay`.
        regular: A promise of even stamps and no missing sample, made to observers that gain by
            it, such as those with a buffer.
        smooth_input: Whether the input is a straight line between samples, and not held.
        solver: The user's diffrax solver, or None for the default.
    """

    dt: Float[Array, ""]
    slots: int = eqx.field(static=True, default=0)
    regular: bool = eqx.field(static=True, default=False)
    smooth_input: bool = eqx.field(static=True, default=False)
    solver: diffrax.AbstractSolver | None = None
    # What is known of the stamps. Steady ones may jitter and have gaps, but never crowd together.
    _stamps: Literal["even", "steady", "unknown"] = eqx.field(static=True, default="unknown")
    # For a plant with delays: its buffers' sizes and, for `design`, its prediction's `Horizon`.
    _room: DelayRoom | None = eqx.field(static=True, default=None)
    _horizon: Any = None


def buffer_slots(max_delay: float, dt: float) -> int:
    """The ring length for delays up to `max_delay`."""
    samples = math.ceil(max_delay / dt - 1e-9)
    if samples > MAX_BUFFER_SAMPLES:
        raise InputError(
            f"A delay of {max_delay:g} s at a sample time of {dt:g} s needs a buffer of "
            f"{samples:,} samples, and the limit is {MAX_BUFFER_SAMPLES:,}. Check the units, "
            "or decimate the log."
        )
    return samples + KERNEL_MARGIN


class Sample(eqx.Module):
    """One measurement and the interval that led up to it, as an observer's methods get them.

    Attributes:
        y: The measurement, zero where it is missing.
        present: Where it is not missing.
        u: The input at the start of the interval.
        u_now: The input that acts on this sample.
        dt: The interval in seconds.
        first: Whether this is the first sample. It has no interval, and its flow is discarded.
        sampling: How samples arrive.
        nominal: Whether `dt` is known, at compile time, to be the nominal interval.
    """

    y: Float[Array, " p"]
    present: Bool[Array, " p"]
    u: Float[Array, " m"]
    u_now: Float[Array, " m"]
    dt: Float[Array, ""]
    first: Bool[Array, ""]
    sampling: Sampling
    nominal: bool = eqx.field(static=True)
    # Set for a plant with delays, whose input may step at the sample, and whose outputs may differ.
    _u_end: Float[Array, " m"] | None = None
    _past: PastOutputs | None = None
    # The sample's accuracy, which is one where it is missing.
    _y_std: Float[Array, " p"] | None = None
    # Set by a guard, for a plant whose own output wraps.
    _branch: Branch | None = None

    @property
    def u_end(self) -> Float[Array, " m"]:
        """The input just before this sample."""
        if self._u_end is not None:
            return self._u_end
        return self.u_now if self.sampling.smooth_input else self.u

    @property
    def samples(self) -> Float[Array, ""]:
        """The interval's length in nominal intervals."""
        return jnp.ones(()) if self.nominal else self.dt / self.sampling.dt

    @property
    def after_gap(self) -> Bool[Array, ""]:
        return self.samples > GAP

    def shortened_after_gap(self) -> "Sample":
        """This sample with a gap cut to one nominal interval."""
        dt = jnp.where(self.after_gap, self.sampling.dt, self.dt)
        return self if self.nominal else dataclasses.replace(self, dt=dt)

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        """The input `t` seconds into the interval."""
        if not self.sampling.smooth_input:
            return self.u
        return self.u + (self.u_end - self.u) * (t / self.dt)

    def solve(
        self,
        term: diffrax.AbstractTerm,
        y0: PyTree,
        args: Any = None,
        *,
        rate: Array | Stiffness | None = None,
    ) -> PyTree:
        """Integrate a flow across the interval, with the user's solver or else `RK4`.

        Args:
            term: A diffrax term, whose time is 0 at the previous sample.
            y0: The solution there.
            args: Passed on to the term.
            rate: The flow's fastest mode in 1/s, so that enough substeps are taken.

        Returns:
            The solution at this sample, or NaN if the solver fails.
        """
        samples = None if self.nominal else self.samples
        solver = self.sampling.solver or RK4()
        return integrate(term, solver, y0, args, self.dt, samples=samples, rate=rate)


class CoastingLimit(NamedTuple):
    """How long an observer may go without samples before its estimate stops being valid."""

    # The slowest time constant of the error that each output corrects, in seconds.
    time_constant: Float[Array, " #p"]
    # The outputs that the observer can do without, one at a time.
    spare: Bool[Array, " p"] | None

    @staticmethod
    def of(decay_rate: Array, spare: Array | None = None) -> "CoastingLimit":
        rate = jnp.atleast_1d(decay_rate)
        return CoastingLimit(jnp.where(rate > 0, 1 / rate, jnp.inf), spare)


class Limits(NamedTuple):
    """The limits of one design. `coasting` is None if the observer's own `valid` covers holes."""

    # Whether `check` would pass, for when tracing hides the values from it.
    sound: Bool[Array, ""]
    coasting: CoastingLimit | None = None


class SampleAge(NamedTuple):
    """For each output, in nominal samples: how long it has been missing, and its spacings."""

    age: Float[Array, " p"]
    last_spacing: Float[Array, " p"]
    # The shorter of the last two, so that one hole does not excuse the next.
    recent_spacing: Float[Array, " p"]

    @staticmethod
    def none(outputs: int) -> "SampleAge":
        zero = jnp.zeros(outputs)
        return SampleAge(zero, zero + jnp.inf, zero + 1)

    def after(self, sample: Sample) -> "SampleAge":
        age = self.age + jnp.where(sample.first, 0.0, jax.lax.stop_gradient(sample.samples))
        arrived = sample.present & ~sample.first
        # Unlike `minimum` it needs no test for NaN, which counts on a microcontroller.
        shorter = jnp.where(age < self.last_spacing, age, self.last_spacing)
        return SampleAge(
            jnp.where(sample.present, 0.0, age),
            jnp.where(arrived, age, self.last_spacing),
            jnp.where(arrived, shorter, self.recent_spacing),
        )

    def is_too_long(self, coasting: CoastingLimit, dt: Array) -> Bool[Array, ""]:
        time_constant, spare = coasting
        is_forgotten = self.age > _SLACK * _TIME_CONSTANTS * time_constant / dt
        lost = is_forgotten & (self.age > _SLACK * GAP * self.recent_spacing)
        if spare is not None:
            return jnp.any(lost & ~spare) | (lost.sum() > 1)
        return functools.reduce(jnp.logical_or, list(lost))
