"""The delays and offsets that stand around a plant's equations.

The plant feels u(t − input_delay) − u_offset, and its sensor reads y_offset plus the output at
t − output_delay. One that is zero is stored as None, so that it costs nothing.
"""

import copy
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, concrete, is_traced, namespace
from ..numerics.checks import finite
from ..numerics.printing import show
from .base import AbstractPlant

DELAYS = ("input_delay", "output_delay")
OFFSETS = ("u_offset", "y_offset")
DELAY_ARGUMENTS = (*DELAYS, "max_delay")
# A delay may pass `max_delay` by this factor, which is rounding.
_SLACK = 1 + 1e-6


class OptionalArgument:
    """Reads the field `_name`, or a default if that is None.

    Unlike a property, it gives way to a field of the same name in a user's subclass.
    """

    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._field = f"_{name}"

    def __get__(self, plant: Any, owner: type) -> Any:
        if plant is None:
            raise AttributeError(self._field[1:])
        value = getattr(plant, self._field)
        return self._default if value is None else value


class AbstractDelayedPlant(AbstractPlant):
    """A plant of ours. Its `dynamics` and `output` know nothing of its delays."""

    _input_delay: Float[Array, "*m"] | None = eqx.field(default=None, kw_only=True)
    _output_delay: Float[Array, "*p"] | None = eqx.field(default=None, kw_only=True)
    _max_delay: float | None = eqx.field(default=None, kw_only=True, static=True)
    _optional_arguments: ClassVar[tuple[str, ...]] = DELAY_ARGUMENTS

    input_delay = OptionalArgument(np.float64(0))
    output_delay = OptionalArgument(np.float64(0))
    max_delay = OptionalArgument(None)

    def __check_init__(self) -> None:
        # Equinox flattens a field that was left at its default differently from one that was set.
        for name in self._optional_arguments:
            object.__setattr__(self, f"_{name}", getattr(self, f"_{name}"))

    def _set_optional(self, max_delay: float | None, **values: ArrayLike) -> None:
        """The end of a constructor, once the plant's sizes are known."""
        if max_delay is not None:
            held = finite(max_delay, "max_delay")
            if is_traced(held) or held.ndim or held < 0:
                raise InputError(
                    "max_delay sizes a buffer, so it must be one plain number of seconds, at "
                    "least 0, and cannot be traced."
                )
            self._max_delay = float(held)
        for name, given in values.items():
            value = finite(given, name)
            if is_traced(value) or value.ndim or value != 0:
                setattr(self, f"_{name}", self._by_channel(name, value))
        self._check()

    def _check(self) -> None:
        _check_delays(self)

    def _by_channel(self, name: str, value: Array) -> Array:
        """`value` as one number for all channels, or as one for each."""
        is_input = name in ("input_delay", "u_offset")
        kind, channels = ("input", self.inputs) if is_input else ("output", self.outputs)
        if channels == 0 and (is_traced(value) or value.any()):
            remedy = " Use output_delay for a late sensor." if name in DELAYS else ""
            raise InputError(f"The plant has no input, so it takes no {name}.{remedy}")
        if value.squeeze().ndim > 1 or (channels is not None and value.size not in (1, channels)):
            raise InputError(
                f"{name} must be one number, or one for each of the plant's {channels} "
                f"{kind}(s), but its shape is {value.shape}."
            )
        return value.reshape(-1) if value.ndim else value

    def _with_optional(self, **values: Any) -> Self:
        """A copy with other delays, offsets or `max_delay`. None takes one away."""
        changed = copy.copy(self)
        for name, value in values.items():
            if value is not None and name != "max_delay":
                value = self._by_channel(name, value)
            object.__setattr__(changed, f"_{name}", value)
        return changed

    def _given_optional(self) -> dict[str, Any]:
        """The delays and offsets that the plant has, as a constructor's arguments."""
        values = {name: getattr(self, f"_{name}") for name in self._optional_arguments}
        return {name: value for name, value in values.items() if value is not None}


class PlantDelays(NamedTuple):
    """A plant's delays and offsets, each None if it has none."""

    input_delay: Float[Array, "*m"] | None = None
    output_delay: Float[Array, "*p"] | None = None
    max_delay: float | None = None
    u_offset: Float[Array, "*m"] | None = None
    y_offset: Float[Array, "*p"] | None = None

    @staticmethod
    def of(plant: Any) -> "PlantDelays":
        is_ours = isinstance(plant, AbstractDelayedPlant)
        return PlantDelays(**plant._given_optional()) if is_ours else _NONE

    @property
    def given(self) -> dict[str, Array]:
        """The delays that are not None, by name."""
        return {name: getattr(self, name) for name in DELAYS if getattr(self, name) is not None}

    @property
    def in_seconds(self) -> tuple[Float[Array, " #m"], Float[Array, " #p"]]:
        """The two delays as vectors, with zero for None."""
        before, after = (self.given.get(name, np.zeros(1)).reshape(-1) for name in DELAYS)
        return before, after

    @property
    def has_any(self) -> bool:
        """Whether there is a delay or an offset."""
        return any(getattr(self, name) is not None for name in (*DELAYS, *OFFSETS))

    def longest(self, name: str) -> float:
        """The seconds that a buffer must hold for the delay `name`."""
        if getattr(self, name) is None:
            return 0.0
        if self.max_delay is not None:
            return self.max_delay
        known = concrete(getattr(self, name))
        if known is None:
            raise InputError(
                f"The plant's {name} is traced here, so it cannot size its own buffer. Build the "
                "plant with max_delay, the longest that the delay may be, in seconds."
            )
        return float(np.max(known, initial=0.0))

    @property
    def span(self) -> float:
        """The seconds of past inputs that a late sensor's reading may depend on."""
        return sum(map(self.longest, DELAYS))

    @property
    def are_in_range(self) -> Bool[Array, ""]:
        """What the plant's check would say, for when tracing hides the values from it."""
        xp = namespace(self)
        values = xp.concatenate([np.zeros(1), *map(xp.ravel, self.given.values())])
        most = np.inf if self.max_delay is None else _SLACK * self.max_delay
        return ((values >= 0) & (values <= most)).all()


_NONE = PlantDelays()


def _check_delays(plant: Any) -> None:
    """Refuse a delay that is known to be negative, or to be past the buffer."""
    delays = PlantDelays.of(plant)
    for name, given in delays.given.items():
        delay = concrete(given)
        if delay is not None and np.any(delay < 0):
            raise InputError(
                f"{name} cannot be negative, but it is {show(delay)} s. If the logger wrote u "
                "later than it acted, move u earlier with log.shifted(u=-seconds)."
            )
        most = np.inf if delays.max_delay is None else delays.max_delay
        if delay is not None and np.any(delay > _SLACK * most):
            raise InputError(
                f"{name} is {show(delay)} s, which is beyond the buffer of max_delay = {most:g} s. "
                "Build the plant with a larger max_delay, or with none."
            )


def without_delays(plant: Any) -> Any:
    """The plant's bare equations, with no delay and no offset."""
    if not PlantDelays.of(plant).has_any:
        return plant
    return plant._with_optional(**dict.fromkeys(plant._optional_arguments))
