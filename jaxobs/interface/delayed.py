"""Any observer on a plant with delays or offsets. The pure step puts this around it.

What a late sensor sees, z(t) = x(t − output_delay), follows the plant's own equations under an
input that is late by both delays. So the observer runs on z as if nothing were late, and its
estimate is then predicted to the present. Where outputs differ, z is what the promptest sees.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..data.estimates import Estimate
from ..errors import InputError
from ..numerics.arrays import Array, T
from ..numerics.loops import in_any_run, replaced_if
from ..plants.delays import PlantDelays, without_delays
from ..plants.linear import as_linear
from .input_history import InputHistory, Ramp, Taps, in_samples, rounding_of
from .prediction import Future, Horizon, LinearPredictor, SlidingSum, first_steps
from .samples import DelayRoom, Limits, PastOutputs, Sample, Sampling
from .starts import FirstSample
from .system import AbstractHybridSystem, Traits


def with_delays(observer: AbstractHybridSystem) -> AbstractHybridSystem:
    """The system that is stepped for `observer`: itself, unless its plant has a delay or offset."""
    plant = observer.plant
    if not PlantDelays.of(plant).has_any:
        return observer
    bare = without_delays(plant)
    return Delayed(bare, with_plant(observer, bare), PlantDelays.of(plant))


def with_plant(observer: T, plant: Any) -> T:
    """`observer` on another plant of the same equations, wherever it keeps its own."""
    old = cast(AbstractHybridSystem, observer).plant
    return jax.tree.map(lambda a: plant if a is old else a, observer, is_leaf=lambda a: a is old)


class _Design(NamedTuple):
    inner: PyTree
    sampling: Sampling
    # In nominal samples: each input's own delay, the promptest output's, and each output's beyond.
    input_age: Float[Array, " #m"]
    horizon: Horizon
    behind: Float[Array, " p"]
    # On even stamps: what the observer is given, what enters the horizon, and its fraction.
    late: Taps
    entering: Taps
    rest: Taps
    linear: LinearPredictor | None


class _Carry(NamedTuple):
    inner: PyTree
    history: InputHistory | None
    # The late input's ramp over the last interval, and its value at the sample.
    felt: Float[Array, "3 m"]
    sums: SlidingSum | None
    # What the inputs within the horizon add to a linear plant's x.
    forced: Float[Array, " n"] | None
    # The nominal intervals that must yet follow in a row before `sums` can be trusted.
    unsettled: Int[Array, ""]
    # For outputs that differ, the nominal samples since the first, up to the longest delay.
    elapsed: Float[Array, ""]


class Delayed(AbstractHybridSystem):
    """`observer` and `plant` are the user's, with the `delays` taken out of them."""

    plant: Any
    observer: AbstractHybridSystem
    _delays: tuple[Array | None, ...]
    _max_delay: float | None = eqx.field(static=True)

    def __init__(self, plant: Any, observer: AbstractHybridSystem, delays: PlantDelays) -> None:
        self.plant, self.observer = plant, observer
        self._delays, self._max_delay = tuple(delays._replace(max_delay=None)), delays.max_delay

    @property
    def delays(self) -> PlantDelays:
        return PlantDelays(*self._delays)._replace(max_delay=self._max_delay)

    def design(self, sampling: Sampling) -> _Design:
        room, dt, delays = _room(sampling), self.plant.dt or sampling.dt, self.delays
        input_age = in_samples(jnp.atleast_1d(_or_zero(delays.input_delay)), dt)
        ages = in_samples(_or_zero(delays.output_delay) * jnp.ones(self.plant.outputs), dt)
        common = ages[jnp.argmin(ages)]
        if room.late_outputs and self.plant.dt is not None:
            common = jnp.floor(common)  # The past in the filter's state interpolates exactly.
        horizon = Horizon.of(common, sampling.dt, room.horizon)
        ends = 1 + sampling.smooth_input
        if self.plant.dt is None:
            late = Taps.on_even_stamps(in_samples(input_age + common, 1.0), 1.0, ends)
            entering = Taps.on_even_stamps(input_age + horizon.fraction, 1.0, ends)
            rest = Taps.on_even_stamps(input_age, horizon.fraction, ends)
        else:
            ahead = common, horizon.fraction, jnp.zeros(())
            late, entering, rest = (Taps.interpolating(input_age, age, ends) for age in ahead)
        linear = as_linear(self.plant) if self._predicts else None
        predictor = None if linear is None else LinearPredictor.of(linear, horizon, sampling.dt)
        inner = self._inner_sampling(sampling)
        ahead = dataclasses.replace(inner, _horizon=horizon if self._predicts else None)
        parts = input_age, horizon, ages - common, late, entering, rest, predictor
        return _Design(self.observer.design(ahead), sampling, *parts)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        sampling, room = design.sampling, _room(design.sampling)
        history = sums = forced = None
        if self.delays.given:
            is_even = self._is_even(sampling)
            history = InputHistory.empty(sampling, room.slots, room.inputs, is_even)
        if design.linear is not None:
            sums, forced = design.linear.none_yet(), jnp.zeros(self.plant.states)
        inner, felt = self.observer.start(design.inner, x0), jnp.zeros((3, room.inputs))
        return _Carry(inner, history, felt, sums, forced, jnp.zeros((), jnp.int32), jnp.zeros(()))

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if carry.history is not None:
            carry = self._recorded(design, carry, carry.history, self._from_offsets(sample))
        shown = self._shown(design, carry, sample)
        return carry._replace(inner=self.observer.flow(design.inner, carry.inner, shown))

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Array | None:
        y = self.observer.predict(design.inner, carry.inner, self._shown(design, carry, sample))
        return self._as_read(y)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        shown = self._shown(design, carry, sample)
        return carry._replace(inner=self.observer.jump(design.inner, carry.inner, shown))

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        shown = self._shown(design, carry, sample)
        row = self.observer.readout(design.inner, carry.inner, shown)
        valid, history = row.valid, carry.history
        if history is not None and self._predicts:
            inputs = self._inputs_ahead(design, history, self._from_offsets(sample))
            future = Future(self.plant, design.horizon, shown, inputs, design.linear, carry.forced)
            row = self.observer._forecast(design.inner, carry.inner, row, future)
        if history is not None and not self._is_even(sample.sampling):
            oldest = design.input_age.max() + _samples(design.horizon) + sample.samples
            valid &= history.reaches(oldest) | sample.after_gap
        return dataclasses.replace(row, y=self._as_read(row.y), valid=valid)

    def finish(self, design: _Design, row: Estimate) -> Estimate:
        return self.observer.finish(design.inner, row)

    @property
    def max_delay(self) -> float | None:
        return self.observer.max_delay

    @property
    def _traits(self) -> Traits:
        return self.observer._traits

    def _operating_limits(self, design: _Design, sampling: Sampling, x0: Array) -> Limits:
        inner = self.observer._operating_limits(design.inner, self._inner_sampling(sampling), x0)
        sound, coasting = inner or Limits(jnp.asarray(True))
        if not _room(sampling).late_outputs:
            sound &= (design.behind <= rounding_of(design.behind)).all()
        return Limits(sound & self.delays.are_in_range, coasting)

    def _as_felt(self, design: _Design, now: FirstSample, felt: Array | float = 0.0) -> FirstSample:
        assert now.y is not None and now.u is not None
        u = _less(now.u[: _room(design.sampling).inputs], self.delays.u_offset)
        is_prompt = design.input_age + _samples(design.horizon) == 0
        return FirstSample(_less(now.y, self.delays.y_offset), jnp.where(is_prompt, u, felt))

    def _restarted(self, design: _Design, carry: _Carry, now: FirstSample) -> _Carry:
        now = self._as_felt(design, now, carry.felt[2, : len(jnp.asarray(now.u))])
        return carry._replace(inner=self.observer._restarted(design.inner, carry.inner, now))

    @property
    def _predicts(self) -> bool:
        return self.delays.output_delay is not None and self._traits.predicts

    def _is_even(self, sampling: Sampling) -> bool:
        # A discrete plant steps once a sample, whatever the stamps say.
        return sampling._stamps == "even" or self.plant.dt is not None

    @property
    def _follows_ramps(self) -> bool:
        """Whether held inputs become ramps, whose overshoot only a linear plant forgives."""
        is_linear = as_linear(self.plant) is not None and self.plant.dt is None
        return bool(self.delays.given) and is_linear and self._traits.is_built_in

    def _inner_sampling(self, sampling: Sampling) -> Sampling:
        return dataclasses.replace(
            sampling,
            smooth_input=sampling.smooth_input or self._follows_ramps,
            regular=sampling.regular and not _room(sampling).late_outputs,
        )

    def _as_read(self, y: Array | None) -> Array | None:
        offset = self.delays.y_offset
        return y if y is None or offset is None else y + offset

    def _from_offsets(self, sample: Sample) -> Sample:
        """`sample`, counted from the operating point."""
        y = jnp.where(sample.present, _less(sample.y, self.delays.y_offset), 0.0)
        inputs = _room(sample.sampling).inputs
        if self.delays.given and len(sample.u) > inputs:
            raise InputError(
                f"The delay's buffer was sized for {inputs} input(s), but u has {len(sample.u)}. "
                "Give the plant an input_delay with one number for each input, zero if need be."
            )
        u, u_now = (
            jnp.pad(_less(u, self.delays.u_offset), (0, max(inputs - len(u), 0)))
            for u in (sample.u, sample.u_now)
        )
        return dataclasses.replace(sample, y=y, u=u, u_now=u_now)

    def _shown(self, design: _Design, carry: _Carry, given: Sample) -> Sample:
        """A sample as the observer inside gets it."""
        sample, inputs = self._from_offsets(given), len(given.u)
        fields: dict[str, Any] = {"sampling": self._inner_sampling(sample.sampling)}
        if carry.history is None:
            return dataclasses.replace(sample, **fields)
        start, end = self._ramp(carry.felt, sample)
        # The first sample's flow is undone, so what acts at once is taken from the sample itself.
        at_once = design.late.weights[2, 0, 0] * (design.late.lags[0] < 0) * sample.u_now
        now = jnp.where(sample.first, at_once, carry.felt[2])
        fields |= {"u": start[:inputs], "_u_end": end[:inputs], "u_now": now[:inputs]}
        if _room(sample.sampling).late_outputs:
            # A sample of a time before the filter's first has no state to correct.
            present = sample.present & (carry.elapsed + rounding_of(carry.elapsed) >= design.behind)
            past = self._past_outputs(design, carry.history, sample)
            fields |= {"present": present, "y": jnp.where(present, sample.y, 0.0), "_past": past}
        return dataclasses.replace(sample, **fields)

    def _ramp(self, read: Float[Array, "3 m"], sample: Sample) -> Ramp:
        if self._follows_ramps or (sample.sampling.smooth_input and self.plant.dt is None):
            return Ramp(read[0], read[1])
        return Ramp(*[(read[0] + read[1]) / 2] * 2)

    def _recorded(
        self, design: _Design, carry: _Carry, history: InputHistory, sample: Sample
    ) -> _Carry:
        """The carry with the sample's inputs in its history, and with what follows from them."""
        history, horizon, linear = history.after(sample), design.horizon, design.linear
        is_even = self._is_even(sample.sampling)

        def read() -> tuple[Array, ...]:
            taps = design.late, design.entering, design.rest
            return tuple(history.read(each, sample.u_now) for each in taps)

        felt, entering, rest = history.line.read_if(True, read)
        sums, forced = carry.sums, carry.forced
        if linear is not None and sums is not None:
            ramps = self._ramp(entering, sample), self._ramp(felt, sample)
            sums = linear.slid(sums, *ramps, horizon.whole)
            forced = linear.rest(sums.total, *self._ramp(rest, sample))
        unsettled = carry.unsettled
        if not is_even:
            is_nominal = jnp.abs(sample.samples - 1) <= rounding_of(sample.samples)
            wait = 3 * len(history.line.values)
            unsettled = jnp.where(is_nominal, jnp.maximum(unsettled - 1, 0), wait)
            felt, forced = replaced_if(
                in_any_run(unsettled > 0),
                lambda _: self._on_uneven_stamps(design, history, sample),
                (felt, forced),
            )
        step = 1.0 if is_even else jax.lax.stop_gradient(sample.samples)
        elapsed = jnp.minimum(carry.elapsed + step, jax.lax.stop_gradient(design.behind.max()))
        return _Carry(carry.inner, history, felt, sums, forced, unsettled, elapsed)

    def _on_uneven_stamps(
        self, design: _Design, history: InputHistory, sample: Sample
    ) -> tuple[Array, Array | None]:
        """The late input and the forced response, which must then be summed anew."""
        horizon, linear = design.horizon, design.linear
        age = design.input_age + _samples(horizon)
        felt = history.read_uneven(age, sample.samples, sample.u_now)
        if linear is None:
            return felt, None
        forced = jnp.zeros(self.plant.states)
        if not len(sample.u):
            return felt, forced
        inputs = self._inputs_ahead(design, history, sample)

        def across(x: Array, k: Array) -> Array:
            is_whole = k < horizon.whole
            ramp = inputs(k, jnp.where(is_whole, 1.0, horizon.fraction))
            return jnp.where(is_whole, linear.step(x, *ramp), linear.rest(x, *ramp))

        return felt, first_steps(across, forced, horizon.whole + 1, horizon.most + 1)

    def _inputs_ahead(self, design: _Design, history: InputHistory, sample: Sample) -> Any:
        """`Future.inputs`."""
        horizon = design.horizon

        def inputs(k: Array, length: Array) -> Ramp:
            ahead = jnp.where(k < horizon.whole, horizon.whole - k - 1 + horizon.fraction, 0.0)
            if self.plant.dt is not None:
                taps = Taps.interpolating(design.input_age, ahead, history.ends)
            elif self._is_even(sample.sampling):
                taps = Taps.on_even_stamps(design.input_age + ahead, length, history.ends)
            else:
                read = history.read_uneven(design.input_age + ahead, length, sample.u_now)
                return self._ramp(read, sample)
            return self._ramp(history.read(taps, sample.u_now), sample)

        return inputs

    def _past_outputs(self, design: _Design, history: InputHistory, sample: Sample) -> PastOutputs:
        room = _room(sample.sampling)
        lags = np.arange(room.past + 1, dtype=np.int32)
        ages = lags * 1.0 if self._is_even(sample.sampling) else history.ages(lags)
        return PastOutputs.of(design.behind, jnp.asarray(ages), room.late_outputs)


def _room(sampling: Sampling) -> DelayRoom:
    if sampling._room is None:
        raise InputError(
            "This state was made for a plant with no delay or offset. Call init again, on the "
            "observer that has them."
        )
    return sampling._room


def _samples(horizon: Horizon) -> Float[Array, ""]:
    return horizon.whole + horizon.fraction


def _or_zero(value: Array | None) -> Array:
    return jnp.asarray(0.0 if value is None else value)


def _less(value: Array, offset: Array | None) -> Array:
    return value if offset is None else value - offset
