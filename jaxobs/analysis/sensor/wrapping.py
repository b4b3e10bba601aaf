"""Finding that an angle or a counter wraps, and at what."""

import math
from typing import NamedTuple

import numpy as np

from .noise import Samples, deviation

_USUAL_MODULI = (2 * np.pi, 360.0, *(2.0**bits for bits in range(8, 33)))
# A jump is compared with this many steps on each side, whose means may differ by this share.
_AROUND, _SLOPE_CHANGE = 8, 0.6
# The shares by which a modulus may fall short of y's range, and differ from a usual one.
_SHORT, _NEAR = 0.1, 0.02
# In standard deviations, the most that is an ordinary step.
_STEPS = 6.0


class Wrapping(NamedTuple):
    modulus: float
    # The row just after the first wrap.
    first: int
    # Whether the reading stays near its limit, and jumps to and fro across it.
    hovers: bool


def find_wrapping(t: Samples, y: Samples) -> Wrapping | None:
    """Look for jumps across y's whole range, against the way that y goes before and after."""
    steps, intervals = np.diff(y), np.diff(t)
    span = np.ptp(y) if len(y) < 200 else np.ptp(np.quantile(y, [0.005, 0.995]))
    jumps = np.flatnonzero(np.abs(steps) > span / 2)
    if not len(jumps) or len(jumps) > 0.45 * len(steps) or len(y) < 4 * _AROUND:
        return None
    # Two levels that are each held for a while are a switch, though they be 0 and 255.
    if len(y) > _AROUND * len(jumps) and np.isin(y, (y.min(), y.max())).all():
        return None
    jumps = jumps[:: math.ceil(len(jumps) / 500)]
    sizes, is_crossing = [], []
    for k in jumps:
        sides = [slice(max(k - _AROUND, 0), k), slice(k + 1, k + 1 + _AROUND)]
        near = [steps[side] / intervals[side] for side in sides]
        slope = np.median(np.concatenate(near))
        sizes.append(abs(steps[k] - slope * intervals[k]))
        is_crossing.append(_goes_on(y, k, span) and _keeps_its_slope(y, k, span))
    modulus = float(np.median(sizes))
    alike = np.abs(np.divide(sizes, modulus) - 1) < _SHORT
    if modulus < (1 - _SHORT) * span or alike.mean() < 0.5:
        return None
    tolerance = max(_NEAR * modulus, 3 * deviation(np.subtract(sizes, modulus)))
    usual = min(_USUAL_MODULI, key=lambda known: abs(known - modulus))
    is_usual = abs(usual - modulus) < tolerance
    # Only its modulus gives away a reading that hovers.
    hovers = is_usual and alike.sum() > 1 and _is_at_limits(y, usual)
    # Unlike an error code of all ones, it crosses the limit by an ordinary step.
    ordinary = max(deviation(steps), min(1.0, usual / 256))
    hovers = hovers and abs(usual - np.median(np.abs(steps[jumps]))) <= _STEPS * ordinary
    if not hovers and np.mean(np.array(is_crossing)[alike]) < 0.25:
        return None
    return Wrapping(usual if is_usual else modulus, int(jumps[alike][0]) + 1, bool(hovers))


def _goes_on(y: Samples, k: int, span: float) -> bool:
    """Whether y came a good way towards the limit without a jump, and goes on from the other."""
    direction = -np.sign(y[k + 1] - y[k])

    def travel(path: Samples) -> float:
        is_jump = np.abs(np.diff(path)) > span / 2
        path = path[: 1 + is_jump.argmax()] if is_jump.any() else path
        return float(np.median(path[len(path) // 2 :]) - path[0])

    reach = max(len(y) // 10, _AROUND)
    before = travel(y[max(k - reach, 0) : k + 1][::-1])
    after = travel(y[k + 1 : k + 1 + reach])
    return min(-before * direction, after * direction) > max(0.02 * span, 3 * _noise_near(y, k))


def _keeps_its_slope(y: Samples, k: int, span: float) -> bool:
    """Whether y's slope is alike on both sides of jump k, unlike that of a pulse that decays."""
    sides = np.diff(y[max(k - _AROUND, 0) : k + 1]), np.diff(y[k + 1 : k + 2 + _AROUND])
    steps = [side[np.abs(side) < span / 2] for side in sides]
    fewest = min(map(len, steps))
    if not fewest:
        return True
    before, after = map(np.mean, steps)
    allowed = _SLOPE_CHANGE * max(abs(before), abs(after)) + 2 * _noise_near(y, k) / fewest
    return bool(abs(after - before) <= allowed)


def _noise_near(y: Samples, k: int) -> float:
    return deviation(np.diff(y[max(k - 50, 0) : k + 50], 2)) / 6**0.5


def _is_at_limits(y: Samples, modulus: float) -> bool:
    """Whether y reaches the bottom of, and stays within, 0 to `modulus` or ± half of that."""
    low, high = np.quantile(y, [0.005, 0.995]) / modulus
    return any(0 <= low - start + 1e-6 < _NEAR and high <= start + 1 + 1e-6 for start in (0, -0.5))
