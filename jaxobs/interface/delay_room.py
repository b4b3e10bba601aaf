"""Sizing the buffers for a plant's delays, and refusing those that an observer cannot take."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, Message
from ..numerics.arrays import Array, ArrayLike, concrete
from ..numerics.printing import show
from ..plants.base import AbstractPlant
from ..plants.delays import DELAYS, OFFSETS, PlantDelays
from .delayed import with_plant
from .parameters import optional_name
from .samples import DelayRoom, buffer_slots
from .system import AbstractHybridSystem

Observer = TypeVar("Observer", bound=AbstractHybridSystem)
# The most intervals that so many seconds may touch.
RowCount = Callable[[float], int]
# A filter's work grows with the cube of the past values in its state.
_MOST_PAST_VALUES = 400
# Live samples may come this much faster than nominal, over the length of a delay.
_FASTER = 1.1


def check_plant(observer: AbstractHybridSystem) -> None:
    """Refuse the plant's numbers, where they are known, if it or `observer` cannot take them."""
    if isinstance(observer.plant, AbstractPlant):
        observer.plant._check()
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


def with_buffer(observer: Observer, longest: dict[str, ArrayLike]) -> Observer:
    """`observer`, ready for any delays among these parameters to vary up to their `longest`."""
    varied = {optional_name(observer, name): value for name, value in longest.items()}
    if not varied.keys() & {*DELAYS, *OFFSETS}:
        return observer
    plant, delays = observer.plant, PlantDelays.of(observer.plant)
    fields: dict[str, Any] = {
        # A zero must be there to be varied, and one number for each channel needs their room.
        name: getattr(plant, name) + np.zeros(np.shape(value))
        for name, value in varied.items()
        if name is not None
    }
    seconds = [np.max(varied[name]) for name in DELAYS if name in varied]
    if seconds:
        fields["max_delay"] = float(
            max(*seconds, delays.max_delay or 0, *map(delays.longest, DELAYS))
        )
    return with_plant(observer, plant._with_optional(**fields))


def rows_with_jitter(dt: float) -> RowCount:
    """For live samples, which are nominally `dt` apart."""
    return lambda seconds: math.ceil(_FASTER * seconds / dt) + 1


def room_for(
    observer: AbstractHybridSystem, dt: float, inputs: int | None, rows_in: RowCount | None
) -> DelayRoom:
    """The sizes for samples `dt` apart or, if they may be uneven, as close as `rows_in` says."""
    plant, delays = observer.plant, PlantDelays.of(observer.plant)
    dt, rows_in = (dt, rows_in) if plant.dt is None else (plant.dt, None)
    before, after = (delays.longest(name) for name in DELAYS)
    listed = len(delays.in_seconds[0])
    if plant.inputs is not None or listed > 1:
        inputs = int(listed if plant.inputs is None else plant.inputs)
    elif inputs is None:
        inputs = int(plant.outputs)  # phi does not say how many it takes.
    if not delays.given:
        return DelayRoom(inputs)
    late_outputs, least, spread = 0, after, 0.0
    if delays.output_delay is not None and observer._traits.holds_the_past:
        late_outputs, least, spread = _spread(delays, plant.outputs, plant.dt)

    def rows(seconds: float) -> int:
        return math.ceil(seconds / dt - 1e-6) if rows_in is None else rows_in(seconds)

    past = rows(spread) if late_outputs else 0
    if late_outputs * past > _MOST_PAST_VALUES:
        raise InputError(
            f"The outputs' delays may differ by {spread:g} s, so the filter's state would hold "
            f"{late_outputs * past:,} past values, and the limit is {_MOST_PAST_VALUES}. Lower "
            "max_delay or the delay's bounds, give one delay for all outputs, or decimate the log."
        )
    slots = buffer_slots(rows(before + after) * dt, dt)
    return DelayRoom(inputs, slots, rows(least), late_outputs, past)


def _spread(delays: PlantDelays, outputs: int, plant_dt: float | None) -> tuple[int, float, float]:
    """How many outputs need their past; and at most, the promptest's delay and the spread."""
    is_one = len(delays.in_seconds[1]) == 1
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
