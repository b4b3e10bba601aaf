"""Finding a coordinate's unit from the loss, where the parameter's value does not tell it.

An entry that starts at or near zero says nothing of its scale. With a unit far too large, no step
is small enough for it; with one far too small, descent never moves it. Either looks converged.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np

from ..numerics.arrays import Flag
from .coordinates import Part
from .entry_coordinates import EntryCoordinates
from .objective import Objective

# A unit is right if it moves the loss by less than this share, and ten of it by more.
_MOVE = 0.1
_MOST_DECADES = 15
# Each probe costs several losses, so a neural network keeps the sizes that its weights suggest.
_MOST_PROBES = 64
# A guessed unit is doubted if the entry is this far below it, or the slope of the log of the loss
# is outside this range.
_NEAR_ZERO, _USUAL_SLOPES = 1e-2, (1e-4, 1e2)


def calibrated(objective: Objective, starts: int) -> Objective:
    """`starts` is the size of the batch for which the gradient is compiled anyway."""
    coordinates = objective.coordinates
    guessed = coordinates.flags(lambda part: isinstance(part, EntryCoordinates) and part.is_guessed)
    start = coordinates.start
    if not guessed.any() or not 0 < abs(base := objective.loss_at(start)) < np.inf:
        return objective
    slopes = np.abs(objective.losses_and_gradients(np.tile(start, (starts, 1)))[1][0] / base)
    is_usual = (slopes > _USUAL_SLOPES[0]) & (slopes < _USUAL_SLOPES[1])
    doubted = np.flatnonzero(guessed & (coordinates.flags(_is_near_zero) | ~is_usual))
    if len(doubted) > _MOST_PROBES:
        return objective

    def moves(k: int, decades: int) -> list[float]:
        """The loss's relative change to either side, as far as the box allows a step."""
        steps = np.outer([1, -1], np.arange(len(start)) == k) * 10.0**decades
        points = np.clip(start + steps, *coordinates.box)
        return [abs(objective.loss_at(z) / base - 1) for z in points if z[k] != start[k]]

    units = np.ones(len(start))
    for k in doubted.tolist():
        units[k] = 10.0 ** _decades(functools.partial(moves, k))
    units = np.minimum(units, np.maximum(np.ptp(coordinates.box, axis=0) / 10, 1.0))
    coordinates = eqx.tree_at(lambda c: c.units, coordinates, units)
    return dataclasses.replace(objective, coordinates=coordinates)


def _is_near_zero(part: Part) -> Flag:
    if not isinstance(part, EntryCoordinates) or part.sizes is None:
        return False
    return np.abs(part.origin) < _NEAR_ZERO * part.sizes


def _decades(moves: Callable[[int], list[float]]) -> int:
    """The power of ten that a unit needs; zero if the loss does not tell."""
    # On the edge of what is valid, one side fails at any distance and is no guide.
    on_edge = np.isinf(moves(-_MOST_DECADES)).any()

    def is_too_far(decades: int) -> bool:
        changes = moves(decades)
        return (min(changes) if on_edge else max(changes)) >= _MOVE

    direction = -1 if is_too_far(0) else 1
    # Outwards from the guess, since an absurd value can be very slow to run.
    for decades in range(direction, direction * _MOST_DECADES, direction):
        if is_too_far(decades) == (direction > 0):
            return decades - (direction > 0)
    return 0
