"""The input as a plant with delays feels it: in the interval just past, and over the horizon."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ..numerics.arrays import Array
from ..numerics.loops import in_any_run, replaced_if
from ..numerics.matrices import product
from ..plants.linear import as_linear
from ..solvers.fixed_step import Transition
from .input_history import InputHistory, Ramp, Taps, in_samples, rounding_of
from .prediction import Horizon, LinearPredictor, SlidingSum, over_horizon
from .samples import DelayRoom, Sample, Sampling


class Buffers(NamedTuple):
    """What is carried of the inputs. Like a ring, it goes on when an observer starts anew."""

    history: InputHistory
    # The late input's ramp over the last interval, and its value at the sample.
    felt: Float[Array, "3 m"]
    sums: SlidingSum | None
    # What the inputs within the horizon add to a linear plant's x.
    forced: Float[Array, " n"] | None
    # The nominal intervals that must yet follow in a row before `sums` can be trusted.
    unsettled: Int[Array, ""]
    has_begun: Bool[Array, ""]
    _is_ring = True  # pyright: ignore[reportGeneralTypeIssues]


class LateInputs(eqx.Module):
    """The design of the input's delay, for an observer that runs `horizon` behind the present."""

    # Each input's own delay, in nominal samples.
    input_age: Float[Array, " #m"]
    horizon: Horizon
    # On even stamps: what the observer is given, what enters the horizon, and its fraction.
    taps: tuple[Taps, Taps, Taps]
    linear: LinearPredictor | None
    # For a linear plant, the same three as what they add to x.
    responses: tuple[tuple[Array, Array], ...]
    is_discrete: bool = eqx.field(static=True)
    # Whether an interval's input is a ramp, or else its mean.
    are_ramps: bool = eqx.field(static=True)

    def __init__(
        self,
        plant: Any,
        input_age: Array,
        horizon: Horizon,
        sampling: Sampling,
        *,
        predicts: bool,
        are_ramps: bool,
    ) -> None:
        self.input_age, self.horizon = input_age, horizon
        self.is_discrete, self.are_ramps = plant.dt is not None, are_ramps
        ends, one = 1 + sampling.smooth_input, jnp.ones(())
        self.taps = (
            self._even_taps(horizon.samples, one, ends),
            self._even_taps(horizon.fraction, one, ends),
            self._even_taps(0 * one, horizon.fraction, ends),
        )
        linear = as_linear(plant) if predicts else None
        self.linear = None if linear is None else LinearPredictor.of(linear, horizon, sampling.dt)
        self.responses = ()
        if self.linear is not None:
            steps = self.linear.leaving, self.linear.step, self.linear.rest
            self.responses = tuple(map(self._response, steps, self.taps))

    def _response(self, step: Transition, taps: Taps) -> tuple[Array, Array]:
        """For `InputHistory.response`: what the input at `taps` adds to x over `step`."""
        # The first tap is only for the value at the sample.
        start, end = self.ramp(taps.weights[:, 1:, :, :, None])
        return taps.lags[1:], start * step.start.T[None, None] + end * step.end.T[None, None]

    @property
    def age(self) -> Float[Array, " #m"]:
        """How late each input reaches the observer."""
        return self.input_age + self.horizon.samples

    def is_even(self, sampling: Sampling) -> bool:
        # A discrete plant steps once a sample, whatever the stamps say.
        return sampling._stamps == "even" or self.is_discrete

    def start(self, sampling: Sampling, room: DelayRoom) -> Buffers:
        history = InputHistory.empty(sampling, room.slots, room.inputs, self.is_even(sampling))
        sums = forced = None
        if self.linear is not None:
            forced = jnp.zeros(len(self.linear.free))
            sums = self.linear.none_yet() if room.slides and room.inputs else None
        felt, none = jnp.zeros((3, room.inputs)), jnp.zeros((), jnp.int32)
        return Buffers(history, felt, sums, forced, none, jnp.asarray(False))

    def recorded(self, buffers: Buffers, sample: Sample) -> Buffers:
        """The buffers after the interval that led up to `sample`."""
        history, linear = buffers.history.after(sample, buffers.has_begun), self.linear
        felt = history.read(self.taps[0], sample.u_now)
        sums, forced, unsettled = buffers.sums, buffers.forced, buffers.unsettled
        if linear is not None and sums is not None:
            leaving, entering, rest = (history.response(*each) for each in self.responses)
            sums = linear.slid(sums, entering, leaving, self.horizon.whole)
            forced = product(linear.rest.state, sums.total) + rest
        elif self.is_even(sample.sampling):
            forced = self._summed(history, sample)
        if not self.is_even(sample.sampling):
            is_nominal = jnp.abs(sample.samples - 1) <= rounding_of(sample.samples)
            wait = 3 * len(history.line.values)
            unsettled = jnp.where(is_nominal, jnp.maximum(unsettled - 1, 0), wait)

            def by_stamps(_: Any) -> tuple[Array, Array | None]:
                felt = history.read_uneven(self.age, sample.samples, sample.u_now)
                return felt, self._summed(history, sample)

            felt, forced = replaced_if(in_any_run(unsettled > 0), by_stamps, (felt, forced))
        return Buffers(history, felt, sums, forced, unsettled, jnp.asarray(True))

    def ramp(self, read: Float[Array, "3 m"]) -> Ramp:
        return Ramp(read[0], read[1]) if self.are_ramps else Ramp(*[(read[0] + read[1]) / 2] * 2)

    def ahead(self, history: InputHistory, sample: Sample, k: Array, length: Array) -> Ramp:
        """The input in the horizon's k-th interval, which has this `length`."""
        horizon = self.horizon
        age = jnp.where(k < horizon.whole, horizon.whole - k - 1 + horizon.fraction, 0.0)
        if self.is_even(sample.sampling):
            taps = self._even_taps(age, length, history.ends)
            return self.ramp(history.read(taps, sample.u_now))
        return self.ramp(history.read_uneven(self.input_age + age, length, sample.u_now))

    def _even_taps(self, age: Array, length: Array, ends: int) -> Taps:
        """For the interval that ended `age` before the plant's own input did."""
        if self.is_discrete:
            return Taps.interpolating(self.input_age, age, ends)
        return Taps.on_even_stamps(in_samples(self.input_age + age, 1.0), length, ends)

    def _summed(self, history: InputHistory, sample: Sample) -> Float[Array, " n"] | None:
        """`Buffers.forced`, summed anew."""
        horizon, linear = self.horizon, self.linear
        if linear is None:
            return None
        zero = jnp.zeros(len(linear.free))

        def across(x: Array, k: Array) -> Array:
            is_whole = k < horizon.whole
            ramp = self.ahead(history, sample, k, jnp.where(is_whole, 1.0, horizon.fraction))
            return jnp.where(is_whole, linear.step(x, *ramp), linear.rest(x, *ramp))

        return over_horizon(across, zero, horizon) if len(sample.u) else zero
