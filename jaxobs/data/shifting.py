"""A sampled signal moved in time, and read again at the same stamps."""

import numpy as np
from jaxtyping import Float

_Signal = Float[np.ndarray, " samples"]
# A time within this share of an interval from a stamp is that stamp.
_SAME = 1e-6


def later(t: _Signal, values: _Signal, seconds: float, edge: float | None = None) -> _Signal:
    """A signal that is a line between samples. Past its ends it is `edge`, or else stays level."""
    place = np.interp(t - seconds, t, np.arange(len(t)))
    place = np.where(np.abs(place - np.round(place)) < _SAME, np.round(place), place)
    before, after = values[np.floor(place).astype(int)], values[np.ceil(place).astype(int)]
    moved = before + place % 1 * (after - before)
    slack = _SAME * np.diff(t).min()
    is_outside = (t - seconds < t[0] - slack) | (t - seconds > t[-1] + slack)
    return moved if edge is None else np.where(is_outside, edge, moved)


def held_later(t: _Signal, values: _Signal, seconds: float) -> _Signal:
    """A signal that is held between samples, as its mean over each interval."""
    edges = np.append(t, 2 * t[-1] - t[-2])
    widths, wanted = np.diff(edges), edges - seconds
    slack = _SAME * widths.min()
    first = np.clip(np.searchsorted(t, wanted[:-1] + slack, side="right") - 1, 0, None)
    last = np.clip(np.searchsorted(t, wanted[1:] - slack, side="right") - 1, 0, None)
    # The whole intervals in between, which only uneven stamps have, come from a running sum.
    areas = np.append(0.0, np.cumsum(values * widths))
    between = np.where(last > first + 1, areas[last] - areas[first + 1], 0.0)
    ends = values[first] * (edges[first + 1] - wanted[:-1]) + values[last] * (wanted[1:] - t[last])
    return np.where(first == last, values[first], (ends + between) / widths)
