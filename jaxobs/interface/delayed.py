"""Any observer on a plant with delays or offsets. The pure step puts this around it.

What a late sensor sees, z(t) = x(t − output_delay), follows the plant's own equations under an
input that is late by both delays. So the observer runs on z as if nothing were late, and its
estimate is then predicted to the present. Where outputs differ, z is what the promptest sees.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..data.estimates import Estimate
from ..errors import InputError
from ..numerics.arrays import Array, T
from ..plants.delays import PlantDelays, without_delays
from ..plants.linear import as_linear
from .input_history import in_samples, rounding_of
from .late_inputs import Buffers, LateInputs
from .prediction import Future, Horizon
from .samples import DelayRoom, Limits, PastOutputs, Sample, Sampling
from .starts import FirstSample
from .system import AbstractHybridSystem, Traits


def with_delays(observer: AbstractHybridSystem) -> AbstractHybridSystem:
    """The system that is stepped for `observer`: itself, unless its plant has a delay or offset."""
    return Delayed(observer) if PlantDelays.of(observer.plant).has_any else observer


def with_plant(observer: T, plant: Any) -> T:
    """`observer` on another plant of the same equations, wherever it keeps its own."""
    old = cast(AbstractHybridSystem, observer).plant
    return jax.tree.map(lambda a: plant if a is old else a, observer, is_leaf=lambda a: a is old)


class _Design(NamedTuple):
    inner: PyTree
    sampling: Sampling
    # None for a plant with offsets alone.
    inputs: LateInputs | None
    # The nominal samples by which each output is later than the observer's own time.
    behind: Float[Array, " p"]


class _Carry(NamedTuple):
    inner: PyTree
    buffers: Buffers | None
    # For outputs that differ, the nominal samples since the start, up to the most `behind`.
    elapsed: Float[Array, ""] | None


class Delayed(AbstractHybridSystem):
    """The user's observer and plant, with the delays and offsets taken out of them."""

    plant: Any
    observer: AbstractHybridSystem
    _delayed_plant: Any

    def __init__(self, observer: AbstractHybridSystem) -> None:
        self._delayed_plant, self.plant = observer.plant, without_delays(observer.plant)
        self.observer = with_plant(observer, self.plant)

    @property
    def delays(self) -> PlantDelays:
        return PlantDelays.of(self._delayed_plant)

    def design(self, sampling: Sampling) -> _Design:
        room, plant, inner = _room(sampling), self.plant, self._inner_sampling(sampling)
        if not self.delays.given:
            return _Design(self.observer.design(inner), sampling, None, jnp.zeros(plant.outputs))
        input_age, ages = (in_samples(s, plant.dt or sampling.dt) for s in self.delays.in_seconds)
        ages = ages * jnp.ones(plant.outputs)
        common = ages[jnp.argmin(ages)]
        if room.late_outputs and plant.dt is not None:
            common = jnp.floor(common)  # The past in the filter's state interpolates exactly.
        horizon = Horizon.of(common, sampling.dt, room.horizon)
        are_ramps = inner.smooth_input and plant.dt is None
        inputs = LateInputs(
            plant, input_age, horizon, sampling, predicts=self._predicts, are_ramps=are_ramps
        )
        inner = dataclasses.replace(inner, _horizon=horizon if self._predicts else None)
        return _Design(self.observer.design(inner), sampling, inputs, ages - common)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        room = _room(design.sampling)
        buffers = None if design.inputs is None else design.inputs.start(design.sampling, room)
        elapsed = jnp.zeros(()) if room.late_outputs else None
        return _Carry(self.observer.start(design.inner, x0), buffers, elapsed)

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        inputs, (inner, buffers, elapsed) = design.inputs, carry
        if inputs is not None and buffers is not None:
            buffers = inputs.recorded(buffers, self._from_offsets(sample))
        if inputs is not None and elapsed is not None:
            elapsed += 1.0 if inputs.is_even(sample.sampling) else sample.samples
            elapsed = jax.lax.stop_gradient(jnp.minimum(elapsed, design.behind.max()))
        shown = self._shown(design, _Carry(inner, buffers, elapsed), sample)
        return _Carry(self.observer.flow(design.inner, inner, shown), buffers, elapsed)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Array | None:
        y = self.observer.predict(design.inner, carry.inner, self._shown(design, carry, sample))
        return self._as_read(y)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        shown = self._shown(design, carry, sample)
        return carry._replace(inner=self.observer.jump(design.inner, carry.inner, shown))

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        shown, inputs, buffers = self._shown(design, carry, sample), design.inputs, carry.buffers
        row = self.observer.readout(design.inner, carry.inner, shown)
        if inputs is None or buffers is None:
            return dataclasses.replace(row, y=self._as_read(row.y))
        history = buffers.history
        if self._predicts:
            ahead = functools.partial(inputs.ahead, history, self._from_offsets(sample))
            future = Future(self.plant, inputs.horizon, shown, ahead, inputs.linear, buffers.forced)
            row = self.observer._forecast(design.inner, carry.inner, row, future)
        valid = row.valid
        if not inputs.is_even(sample.sampling):
            # Live samples may come so fast that the buffers no longer span the delays.
            room = _room(sample.sampling)
            spans = history.ages(np.array([room.slots - 1, room.past], np.int32))
            valid &= spans[0] >= inputs.age.max() + sample.samples
            valid &= spans[1] + rounding_of(spans[1]) >= design.behind.max()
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

    def _as_felt(self, design: _Design, now: FirstSample, late: Array | float = 0.0) -> FirstSample:
        """`late` is what the inputs that have a delay are felt as."""
        assert now.y is not None and now.u is not None
        u = _less(now.u[: _room(design.sampling).inputs], self.delays.u_offset)
        u = u if design.inputs is None else jnp.where(design.inputs.age == 0, u, late)
        return FirstSample(_less(now.y, self.delays.y_offset), u)

    def _restarted(self, design: _Design, carry: _Carry, now: FirstSample) -> _Carry:
        late = 0.0 if carry.buffers is None else carry.buffers.felt[2, : len(jnp.asarray(now.u))]
        inner = self.observer._restarted(
            design.inner, carry.inner, self._as_felt(design, now, late)
        )
        return _Carry(inner, carry.buffers, jax.tree.map(jnp.zeros_like, carry.elapsed))

    @property
    def _predicts(self) -> bool:
        return self.delays.output_delay is not None and self._traits.predicts

    def _inner_sampling(self, sampling: Sampling) -> Sampling:
        # A held input becomes ramps only for a linear plant, which forgives their overshoot, and
        # for our own observers, which are known to follow them.
        is_linear = as_linear(self.plant) is not None and self.plant.dt is None
        follows_ramps = bool(self.delays.given) and is_linear and self._traits.is_built_in
        return dataclasses.replace(
            sampling,
            smooth_input=sampling.smooth_input or follows_ramps,
            regular=sampling.regular and not _room(sampling).late_outputs,
        )

    def _as_read(self, y: Array | None) -> Array | None:
        offset = self.delays.y_offset
        return y if y is None or offset is None else y + offset

    def _from_offsets(self, sample: Sample) -> Sample:
        """`sample`, counted from the operating point, with as many inputs as the buffers have."""
        y = jnp.where(sample.present, _less(sample.y, self.delays.y_offset), 0.0)
        inputs = _room(sample.sampling).inputs
        if len(sample.u) > inputs:
            raise InputError(
                f"The delay's buffer was sized for {inputs} input(s), but u has {len(sample.u)}. "
                "Give the plant an input_delay with one number for each input, zero if need be."
            )
        u, u_now = (
            jnp.pad(_less(u, self.delays.u_offset), (0, inputs - len(u)))
            for u in (sample.u, sample.u_now)
        )
        return dataclasses.replace(sample, y=y, u=u, u_now=u_now)

    def _shown(self, design: _Design, carry: _Carry, given: Sample) -> Sample:
        """A sample as the observer inside gets it."""
        sample = self._from_offsets(given)
        sample = dataclasses.replace(sample, sampling=self._inner_sampling(sample.sampling))
        if design.inputs is None or carry.buffers is None:
            return sample
        felt = carry.buffers.felt[:, : len(given.u)]
        start, end = design.inputs.ramp(felt)
        sample = dataclasses.replace(sample, u=start, _u_end=end, u_now=felt[2])
        if carry.elapsed is None:
            return sample
        # A sample of a time before the filter's start has no state to correct.
        is_since_start = carry.elapsed + rounding_of(carry.elapsed) >= design.behind
        present, room = sample.present & is_since_start, _room(sample.sampling)
        lags = np.arange(room.past + 1, dtype=np.int32)
        is_even = design.inputs.is_even(sample.sampling)
        ages = jnp.asarray(lags, float) if is_even else carry.buffers.history.ages(lags)
        behind = jnp.where(is_since_start, design.behind, carry.elapsed)
        past = PastOutputs.of(design.behind, behind, ages, room.late_outputs)
        y = jnp.where(present, sample.y, 0.0)
        return dataclasses.replace(sample, y=y, present=present, _past=past)


def _room(sampling: Sampling) -> DelayRoom:
    if sampling._room is None:
        raise InputError(
            "This state was made for a plant with no delay or offset. Call init again, on the "
            "observer that has them."
        )
    return sampling._room


def _less(value: Array, offset: Array | None) -> Array:
    return value if offset is None else value - offset
