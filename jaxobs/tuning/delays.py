"""The range in which a plant's delays are tuned, and the buffer that holds it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.logs import Log
from ..errors import InputError
from ..interface.delay_room import with_buffer
from ..interface.observer import AbstractObserver
from ..interface.parameters import Positive, Real, optional_name
from ..numerics.checks import real
from ..plants.delays import DELAYS, PlantDelays
from ..simulation.scenario import Scenario

# With no bound, a delay is sought up to so many samples, or twice its start. A filter pays far
# more for the samples by which its outputs may differ.
_DEFAULT_SAMPLES, _DEFAULT_SAMPLES_APART = 50, 16


def ready_for_delays(
    observer: AbstractObserver, names: Sequence[str], bounds: dict[str, Any], data: Any
) -> tuple[AbstractObserver, dict[str, Any]]:
    """The observer with room for the delays and offsets among `names`, and the delays' bounds."""
    longest, bounds = {}, dict(bounds)
    for name in names:
        kind, value = optional_name(observer, name), observer.parameter(name)
        if kind in DELAYS:
            is_apart = kind == "output_delay" and np.size(value) > 1
            if is_apart and not observer._traits.holds_the_past:
                raise InputError(
                    "Only a KalmanObserver can tune a delay for each output. Use one, or give the "
                    "plant one output_delay for all."
                )
            samples = _DEFAULT_SAMPLES_APART if is_apart else _DEFAULT_SAMPLES
            default = max(samples * _sample_time(data), 2 * float(np.max(value)))
            default = PlantDelays.of(observer.plant).max_delay or default
            bounds[name] = domain = _domain(name, bounds.get(name), default)
            longest[name] = np.max(domain.upper) + np.zeros(np.shape(value))
        elif kind is not None:
            longest[name] = value
    return with_buffer(observer, longest), bounds


def _domain(name: str, given: Any, default: float) -> Real:
    if isinstance(given, Real | Positive):
        given = given.lower, given.upper
    if given is not None and (not isinstance(given, tuple | list | np.ndarray) or len(given) != 2):
        raise InputError(f"bounds[{name!r}] must be (lower, upper), not {given!r}.")
    lower, upper = (
        real(np.inf if side is None else side, f"bounds[{name!r}]")
        for side in ((None, None) if given is None else given)
    )
    lower = np.where(np.isinf(lower), 0.0, lower)
    upper = np.where(np.isinf(upper), np.maximum(default, 2 * lower), upper)
    if np.any(lower < 0):
        raise InputError(
            f"A delay cannot be negative, so bounds[{name!r}] must start at 0 or above. If u may "
            "have been logged late, move it earlier first, with log.shifted(u=-seconds)."
        )
    if not np.all(lower < upper):
        raise InputError(f"bounds[{name!r}] must be (lower, upper) in that order, not {given!r}.")
    # The loss has a basin wherever the signals nearly repeat.
    return Real(lower, upper, basins=True)


def _sample_time(data: Any) -> float:
    """The longest nominal interval. Data of the wrong kind is refused later."""
    parts = data if isinstance(data, Sequence) else [data]
    known = [part.timeline.dt for part in parts if isinstance(part, Log | Scenario)]
    return max(filter(None, known), default=1.0)
