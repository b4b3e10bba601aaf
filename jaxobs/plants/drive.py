"""A motor and its load as one rigid body, with friction and gravity.

Dry friction is coulomb · tanh(speed / creep), where creep is the speed that this friction takes
away in one sample. That needs no unit of its own. At rest its time constant is then one sample,
so it cannot chatter, and it has the slope that a filter and a gradient need. A true sign has none.
"""

import copy
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, concrete, is_traced, namespace
from ..numerics.checks import finite
from .base import Disturbance, Input, Output, State
from .delays import AbstractDelayedPlant
from .linear import LinearPlant

CONSTANTS = ("inertia", "viscous", "coulomb", "offset", "gravity", "phase")
# The sample time of a drive whose `dynamics` is called directly, outside any run.
_USUAL_SAMPLE_TIME = 1e-3


class DrivePlant(AbstractDelayedPlant):
    """A drive, rotary or linear: an inertia with friction and gravity, pushed by u and a load d.

        inertia · x'' = u + d − viscous · x' − coulomb · sign x' − offset − gravity · sin(x − phase)

    Its state is x and x', and d is in the units of u. It suits the Kalman and high-gain observers,
    and `linear()` suits the others. The sign is rounded off over the speed that dry friction takes
    away in one sample, so under a force below `coulomb` it creeps at about that speed.

    Args:
        inertia: The u that gives a unit of acceleration.
        viscous: The u that a unit of speed takes.
        coulomb: The u that dry friction takes.
        offset: The u that a constant force takes.
        gravity: The u that holds an arm level. x is then in radians.
        phase: The x at which that arm hangs.
        measures: "position", or "speed". The state is then the speed alone, with no gravity.
        input_delay: The seconds until u acts, as for a `LinearPlant`.
        output_delay: The seconds by which the sensor is late.
        max_delay: The longest that a delay may be, which is needed if one is traced.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> motor = jo.DrivePlant(inertia=0.01, viscous=0.1, coulomb=0.5, measures="speed")
        >>> log = jo.simulate(jo.Scenario(motor, np.arange(1000) * 0.001, u=2.0))
        >>> print(f"{log.y[-1, 0]:.1f}")
        15.0
    """

    inertia: Float[Array, ""]
    viscous: Float[Array, ""]
    coulomb: Float[Array, ""]
    offset: Float[Array, ""]
    gravity: Float[Array, ""]
    phase: Float[Array, ""]
    measures: str = eqx.field(static=True)
    _sample_time: Float[Array, ""] | None
    _saved_arguments: ClassVar[tuple[str, ...]] = (*CONSTANTS, "measures")
    _positive: ClassVar[tuple[str, ...]] = ("inertia",)
    _not_negative: ClassVar[tuple[str, ...]] = ("viscous", "coulomb")
    inputs: ClassVar[int] = 1
    outputs: ClassVar[int] = 1
    disturbances: ClassVar[int] = 1
    dt: ClassVar[None] = None

    def __init__(
        self,
        inertia: ArrayLike,
        viscous: ArrayLike = 0.0,
        coulomb: ArrayLike = 0.0,
        offset: ArrayLike = 0.0,
        gravity: ArrayLike = 0.0,
        phase: ArrayLike = 0.0,
        measures: Literal["position", "speed"] = "position",
        *,
        input_delay: ArrayLike = 0.0,
        output_delay: ArrayLike = 0.0,
        max_delay: float | None = None,
    ) -> None:
        if measures not in ("position", "speed"):
            raise InputError(f"measures must be 'position' or 'speed', not {measures!r}.")
        given = inertia, viscous, coulomb, offset, gravity, phase
        for name, value in zip(CONSTANTS, given, strict=True):
            value = finite(value, name)
            if value.size != 1:
                raise InputError(f"{name} must be one number. A DrivePlant is a single axis.")
            setattr(self, name, value.reshape(()))
        self.measures, self._sample_time = measures, None
        self._set_optional(max_delay, input_delay=input_delay, output_delay=output_delay)

    @property
    def states(self) -> int:
        return 2 if self.measures == "position" else 1

    def dynamics(self, x: State, u: Input, d: Disturbance) -> State:
        force = u[0] + d[0] - self._resistance(x)
        # A constant that would have been refused, had it not been traced, ends the run.
        is_sound = (self.inertia > 0) & (self.viscous >= 0) & (self.coulomb >= 0)
        return jnp.append(x[1:], force / jnp.where(is_sound, self.inertia, np.nan))

    def output(self, x: State, u: Input, d: Disturbance) -> Output:
        return x[:1]

    def linear(self) -> LinearPlant:
        """The linear part, with the same state, offset and delays.

        Returns:
            A `LinearPlant` with no dry friction or gravity, so that its d holds those too.
        """
        xp, n = namespace(self), self.states
        last = np.eye(n)[:, -1:]
        A = np.eye(n, k=1) - last @ last.T * self.viscous / self.inertia
        B = xp.asarray(last / self.inertia)
        return LinearPlant(A, B, np.eye(1, n), G=B, u_offset=self.offset, **self._given_optional())

    def _resistance(self, x: State) -> Float[Array, ""]:
        """The u that keeps the speed as it is."""
        dt = _USUAL_SAMPLE_TIME if self._sample_time is None else self._sample_time
        speed, creep = x[-1], self.coulomb * dt / self.inertia
        rounded = jnp.tanh(speed / jnp.where(creep > 0, creep, 1.0))
        dry = self.coulomb * jnp.where(creep > 0, rounded, jnp.sign(speed))
        weight = self.gravity * jnp.sin(x[0] - self.phase) if self.measures == "position" else 0.0
        return self.viscous * speed + dry + self.offset + weight

    def _sampled_every(self, dt: Float[Array, ""]) -> Self:
        sampled = copy.copy(self)
        object.__setattr__(sampled, "_sample_time", dt)
        return sampled

    def _check(self) -> None:
        super()._check()
        if self.measures == "speed" and not is_traced(self.gravity) and self.gravity:
            raise InputError(
                "Gravity depends on the position, which a drive measured by its speed does not "
                "have. Leave it out, and it is part of d; or integrate y, and measure the position."
            )
        for name in (*self._positive, *self._not_negative):
            value, is_strict = concrete(getattr(self, name)), name in self._positive
            if value is not None and (value < 0 or (is_strict and value == 0)):
                raise InputError(
                    f"{name} must be {'positive' if is_strict else 'at least 0'}, but it is "
                    f"{value:g}. If y falls when u is positive, change the sign of one of them."
                )
