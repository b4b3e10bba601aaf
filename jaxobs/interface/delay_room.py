"""Sizing the buffers for a plant's delays, and refusing those that an observer cannot take."""

import math

import numpy as np

from ..errors import InputError, Message
from ..numerics.arrays import Array, concrete
from ..numerics.printing import show
from ..plants.delays import DELAYS, PlantDelays, check_delays
from .samples import DelayRoom, buffer_slots
from .system import AbstractHybridSystem

# A filter's work grows with the cube of the past values in its state.
_MOST_PAST_VALUES = 400


def check_observer_delays(observer: AbstractHybridSystem) -> None:
    """Refuse delays, as far as their values are known, that the plant or `observer` cannot take."""
    check_delays(observer.plant)
    given = PlantDelays.of(observer.plant).output_delay
    delay = None if given is None else concrete(given)
    if delay is not None and _differ(delay) and not observer._traits.holds_the_past:
        kalman = Message("a KalmanObserver", "--observer kalman")
        raise InputError(
            f"The outputs are late by different times, {show(delay)} s, and this observer takes "
            "them all at once. Use " + kalman + ", which takes a delay for each."
        )


def _differ(delay: Array) -> bool:
    return bool(np.ptp(delay) > 1e-9 * np.max(delay))


def room_for(
    observer: AbstractHybridSystem, dt: float, inputs: int | None, crowding: float = 1.0
) -> DelayRoom:
    """The sizes for samples `dt` apart, or at the most `crowding` times as close."""
    plant, delays = observer.plant, PlantDelays.of(observer.plant)
    dt = plant.dt or dt
    before, after = (delays.longest(name) for name in DELAYS)
    if plant.inputs is not None:
        inputs = plant.inputs
    elif np.ndim(delays.input_delay) and np.size(delays.input_delay) > 1:
        inputs = np.size(delays.input_delay)
    elif inputs is None:
        inputs = plant.outputs  # phi does not say how many it takes.
    if not delays.given:
        return DelayRoom(inputs)
    late_outputs, least, spread = 0, after, 0.0
    if delays.output_delay is not None and observer._traits.holds_the_past:
        late_outputs, least, spread = _spread(delays, plant.outputs, plant.dt)
    past = math.ceil(crowding * spread / dt + (crowding > 1) - 1e-6) if late_outputs else 0
    if late_outputs * past > _MOST_PAST_VALUES:
        raise InputError(
            f"The outputs' delays may differ by {spread:g} s, so the filter's state would hold "
            f"{late_outputs * past:,} past values, and the limit is {_MOST_PAST_VALUES}. Lower "
            "max_delay or the delay's bounds, give one delay for all outputs, or decimate the log."
        )
    slots = buffer_slots(crowding * (before + after), dt)
    return DelayRoom(inputs, slots, math.floor(least / dt + 1e-3), late_outputs, past)


def _spread(delays: PlantDelays, outputs: int, plant_dt: float | None) -> tuple[int, float, float]:
    """How many outputs need their past; and at most, the promptest's delay and the spread."""
    is_one = np.size(delays.output_delay) == 1
    if delays.max_delay is not None:
        if plant_dt is not None:
            return outputs, delays.max_delay, plant_dt + (0.0 if is_one else delays.max_delay)
        return 0 if is_one else outputs - 1, delays.max_delay, delays.max_delay
    delay = np.asarray(concrete(delays.output_delay)) * np.ones(outputs)
    least = delay.min()
    if plant_dt is not None:
        least = plant_dt * math.floor(least / plant_dt + 1e-9)
    behind = delay - least
    return int((behind > 1e-9 * delay.max()).sum()), least, behind.max()
