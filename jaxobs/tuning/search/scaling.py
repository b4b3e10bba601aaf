"""Scaling the coordinates by probing the loss, where a parameter's value does not tell its unit.

An entry that starts at or near zero says nothing of its scale. With a unit far too large, no step
is small enough for it; with one far too small, descent never moves it. Either looks converged.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ...numerics.arrays import Flag
from ..coordinates.entries import EntryCoordinates
from ..coordinates.vector import Part
from ..objective import Objective

# A unit is right if it moves the loss by less than this share, and ten of it by more.
_MOVE = 0.1
_MOST_DECADES = 30
# Each probe costs several losses, so a neural network keeps the sizes that its weights suggest.
_MOST_PROBES = 64
# A guessed unit is doubted if the entry is this far below it, or if the log of the loss is this
# steep along it, or this flat beside the other coordinates.
_NEAR_ZERO, _STEEP, _FLAT = 1e-6, 1e2, 1e-4
# L-BFGS makes up for units that are off by this many decades.
_HARMLESS = 1


def rescaled(objective: Objective, starts: int) -> Objective:
    """The objective, with better units for any coordinates whose guessed ones are far off."""
    coordinates = objective.coordinates
    guessed = coordinates.flags(lambda part: isinstance(part, EntryCoordinates) and part.is_guessed)
    start = coordinates.start
    if not guessed.any():
        return objective
    base = objective.loss_at(start)
    if not 0 < abs(base) < np.inf:
        return objective
    unit = objective.loss.unit(base)
    # The gradient is compiled for a batch of `starts` points in any case.
    _, gradients = objective.losses_and_gradients(np.tile(start, (starts, 1)))
    slopes = np.abs(gradients[0] / unit)
    usual = slopes[slopes < _STEEP].max(initial=_FLAT**0.5)
    is_sound = (slopes > _FLAT * usual) & (slopes < _STEEP) & ~coordinates.flags(_is_near_zero)
    doubted = np.flatnonzero(guessed & ~is_sound)
    if not 0 < len(doubted) <= _MOST_PROBES:
        return objective
    # One bad guess discredits the others, which came from the same entries.
    if guessed.sum() <= _MOST_PROBES:
        doubted = np.flatnonzero(guessed)

    def moves(k: int, decades: int) -> list[float]:
        """The loss's relative change to either side, as far as the box allows a step."""
        steps = np.outer([1, -1], np.arange(len(start)) == k) * 10.0**decades
        points = np.clip(start + steps, *coordinates.box)
        return [abs(objective.loss_at(z) - base) / unit for z in points if z[k] != start[k]]

    # What matters is that the units agree, so the others are matched to a sound one.
    units = np.ones(len(start))
    reference = 0
    if (guessed & is_sound).any():
        steepest = int(np.where(guessed & is_sound, slopes, 0.0).argmax())
        reference = _decades(functools.partial(moves, steepest)) or 0
    for k in doubted.tolist():
        decades = _decades(functools.partial(moves, k))
        if decades is not None and abs(decades - reference) > _HARMLESS:
            units[k] = 10.0 ** (decades - reference)
    units = np.minimum(units, np.maximum(np.ptp(coordinates.box, axis=0) / 10, 1.0))
    coordinates = dataclasses.replace(coordinates, units=units)
    return dataclasses.replace(objective, coordinates=coordinates)


def _is_near_zero(part: Part) -> Flag:
    if not isinstance(part, EntryCoordinates) or part.sizes is None:
        return False
    return np.abs(part.origin) < _NEAR_ZERO * part.sizes


def _decades(moves: Callable[[int], list[float]]) -> int | None:
    """The power of ten that a unit needs; None if the loss does not tell."""
    # On the edge of what is valid, one side fails at any distance and is no guide.
    combine = min if np.isinf(moves(-_MOST_DECADES)).any() else max

    def is_too_far(decades: int) -> bool:
        return combine(moves(decades), default=0.0) >= _MOVE

    # Outwards from the guess, since an absurd value can be very slow to run.
    if is_too_far(0):
        return next((n for n in range(-1, -_MOST_DECADES, -1) if not is_too_far(n)), None)
    return next((n - 1 for n in range(1, _MOST_DECADES) if is_too_far(n)), None)
