"""How long float32 lasts where a state grows without bound."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...analysis.sensor.differences import Samples
from ...interface.observer import AbstractObserver
from .comparison import Reference, Run, Stretch, rms

# A state grows if its trend is this many times what is left about the trend, over one of these
# last shares of the log, and it has kept to one direction for this share of its range.
_STEADY, _LAST_SHARES, _ONE_WAY = 20.0, (0.5, 0.25), 0.9
# An unwrapped angle that has gained this many turns will go on, however unsteadily.
_FEWEST_TURNS = 2
_SNAPSHOTS, _MOST_ENTRIES = 32, 16


class Growth(NamedTuple):
    # The seconds from the log's start.
    lasts: float
    name: str
    is_whole: bool


def first_to_fail(
    observer: AbstractObserver, reference: Reference, run: Run, stretches: list[Stretch]
) -> Growth | None:
    """Rounding is in proportion to a number's size, and whole numbers end at 2³¹."""
    t = reference.elapsed[reference.rows]
    signals = [(name, t, expected) for name, expected, *_ in reference.channels(run.estimate)]
    # The built-in families keep no clock or count whose growth does harm.
    if not type(getattr(observer, "observer", observer)).__module__.startswith("jaxobs."):
        signals += _hidden(reference, run)
    last = max(each.start for each in stretches)
    excess = max(each.excess for each in stretches if each.start == last) or np.finfo(float).eps
    found = []
    wrap = observer._traits().assumes.wrap
    moduli = np.broadcast_to(np.inf if wrap is None else wrap, reference.log.y.shape[1])
    turns = {f"y[{k}]": _FEWEST_TURNS * modulus for k, modulus in enumerate(moduli)}
    for name, times, values in signals:
        slope, advance = _steady_slope(times, values.astype(float)), float(values[-1]) - values[0]
        if slope is None and abs(advance) > turns.get(name, np.inf):
            slope = float(advance / np.ptp(times))
        if slope is not None:
            is_whole, now = values.dtype.kind in "iu", float(values[-1]) * np.sign(slope)
            limit = 2.0**31 if is_whole else rms(values[times >= last]) / excess
            found.append(
                Growth(max(float(times[-1] + (limit - now) / abs(slope)), 0), name, is_whole)
            )
    return min(found, key=lambda each: float(f"{each.lasts:.1g}"), default=None)


def _hidden(reference: Reference, run: Run) -> Iterator[tuple[str, Samples, np.ndarray]]:
    stops = np.unique(np.linspace(1, len(reference.log), _SNAPSHOTS).astype(int))
    states = run.states(stops.tolist())
    for name in states.dtype.names or ():
        if not name.startswith("work_") and states[name].shape[1] <= _MOST_ENTRIES:
            for values in states[name].T:
                yield f"The carry's {name}", reference.elapsed[stops - 1], values


def _steady_slope(t: Samples, values: Samples) -> float | None:
    if not abs(values[-1] - values[0]) > _ONE_WAY * np.ptp(values) > 1e-9 * np.abs(values).max():
        return None
    for share in _LAST_SHARES:
        rows = slice(-max(int(share * len(t)), 4), None)
        slope, start = np.polyfit(t[rows] - t[-1], values[rows], 1)
        if abs(slope) * np.ptp(t[rows]) > _STEADY * np.std(
            values[rows] - slope * (t[rows] - t[-1]) - start
        ):
            # A response that dies away has a trend too, but a slighter one than before.
            is_lasting = abs(slope) * np.ptp(t) > np.ptp(values) / 2
            return float(slope) if is_lasting else None
    return None
