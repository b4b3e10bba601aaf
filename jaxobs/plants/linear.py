"""Linear time-invariant plants."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..errors import InputError, warn
from ..numerics.arrays import Array, ArrayLike, namespace
from ..numerics.checks import finite, matrix, positive
from ..numerics.matrices import balancing, input_responses, product
from .base import AbstractPlant, Disturbance, Input, Output, State, as_sample_time
from .delays import DELAY_ARGUMENTS, OFFSETS, AbstractDelayedPlant, OptionalArgument


class LinearPlant(AbstractDelayedPlant):
    """A linear time-invariant plant. In discrete time, x' is the next x.

        x' = Ax + Bu + Gd,   y = Cx + Du + G2 d

    A matrix that is None is zero, and has no columns if nothing else gives it a width. A flat
    list serves as one row or one column.

    The plant feels u(t − input_delay) − u_offset, and its sensor reads y_offset plus the output at
    t − output_delay. Each of the four is one number, or one for each channel.

    Args:
        A: From the state to its derivative.
        B: From the known input to the state's derivative.
        C: From the state to the output.
        D: From the known input to the output.
        G: From the unknown disturbance to the state's derivative.
        G2: From that disturbance to the output.
        dt: The sample time in seconds, or None in continuous time.
        input_delay: The seconds until u acts, to any fraction of a sample. A discrete plant
            interpolates linearly between samples.
        output_delay: The seconds by which the sensor is late. Estimates are still of the present.
        max_delay: The longest that a delay may be. It sizes the buffers where a delay is traced,
            as under `jit` or in `randomize`.
        u_offset: The input at the operating point, and before a log begins.
        y_offset: What the sensor reads at the operating point.

    Examples:
        >>> import jaxobs as jo
        >>> mass = jo.LinearPlant([[0, 1], [0, 0]], B=[0, 1], C=[1, 0], G=[0, 1])
        >>> mass.discretize(0.1).B.round(9).ravel().tolist()
        [0.005, 0.1]
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]
    G: Float[Array, "n q"]
    G2: Float[Array, "p q"]
    dt: float | None = eqx.field(static=True)
    _u_offset: Float[Array, "*m"] | None = eqx.field(default=None, kw_only=True)
    _y_offset: Float[Array, "*p"] | None = eqx.field(default=None, kw_only=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = ("A", "B", "C", "D", "G", "G2", "dt")
    _optional_arguments: ClassVar[tuple[str, ...]] = (*DELAY_ARGUMENTS, *OFFSETS)

    u_offset = OptionalArgument(np.float64(0))
    y_offset = OptionalArgument(np.float64(0))

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        G: ArrayLike | None = None,
        G2: ArrayLike | None = None,
        dt: float | None = None,
        input_delay: ArrayLike = 0.0,
        output_delay: ArrayLike = 0.0,
        max_delay: float | None = None,
        u_offset: ArrayLike = 0.0,
        y_offset: ArrayLike = 0.0,
    ) -> None:
        A = finite(A, "A")
        n = len(A) if A.ndim else 1
        if n == 0:
            raise InputError("A is empty, and a plant needs at least one state.")
        self.A = matrix(A, "A", n, n)
        self.C = matrix(C, "C", None, n)
        self.B, self.D = _input_pair(B, D, ("B", "D"), n, len(self.C))
        self.G, self.G2 = _input_pair(G, G2, ("G", "G2"), n, len(self.C))
        self.dt = as_sample_time(dt)
        delays = {"input_delay": input_delay, "output_delay": output_delay}
        self._set_optional(max_delay, **delays, u_offset=u_offset, y_offset=y_offset)

    @classmethod
    def from_system(
        cls, system: Any, *, G: ArrayLike | None = None, G2: ArrayLike | None = None, **delays: Any
    ) -> "LinearPlant":
        """Convert a python-control or `scipy.signal` system, with any delays and offsets."""
        if hasattr(system, "to_ss"):
            system = system.to_ss()
        if not all(hasattr(system, name) for name in "ABCD"):
            raise InputError(
                f"Expected a linear python-control or scipy.signal system, not "
                f"{type(system).__name__}. For matrices, call LinearPlant(A, B, C, D)."
            )
        dt = getattr(system, "dt", None)
        if dt is True:
            raise InputError("The system is discrete but has no sample time. Give it a dt.")
        return cls(system.A, system.B, system.C, system.D, G=G, G2=G2, dt=dt or None, **delays)

    def discretize(self, dt: float) -> "LinearPlant":
        """The exact discrete plant, with a zero-order hold of `dt` seconds on u and d.

        It keeps the delays and offsets. A fraction of a sample is then interpolated, and not exact.
        """
        if self.dt is not None:
            raise InputError(f"The plant is already discrete, with dt = {self.dt:g}.")
        both = namespace(self).concatenate([self.B, self.G], axis=1)
        A, held, _ = input_responses(self.A, both, positive(dt, "dt"), balancing(self.A))
        B, G = held[:, : self.inputs], held[:, self.inputs :]
        return LinearPlant(A, B, self.C, self.D, G=G, G2=self.G2, dt=dt, **self._given_optional())

    def augmented(self) -> "LinearPlant":
        """The plant with d appended to x as a constant."""
        xp = namespace(self)
        n, q = self.states, self.disturbances
        constant = np.zeros((q, n + q)) if self.dt is None else np.eye(q, n + q, k=n)
        A = xp.concatenate([xp.concatenate([self.A, self.G], axis=1), constant])
        B = xp.concatenate([self.B, np.zeros((q, self.inputs))])
        C = xp.concatenate([self.C, self.G2], axis=1)
        return LinearPlant(A, B, C, self.D, dt=self.dt, **self._given_optional())

    @property
    def states(self) -> int:
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        return self.C.shape[-2]

    @property
    def disturbances(self) -> int:
        return self.G.shape[-1]

    def dynamics(self, x: State, u: Input, d: Disturbance) -> State:
        u = u if self._u_offset is None else u - self._u_offset
        return product(self.A, x) + product(self.B, u) + product(self.G, d)

    def output(self, x: State, u: Input, d: Disturbance) -> Output:
        u = u if self._u_offset is None else u - self._u_offset
        y = product(self.C, x) + product(self.D, u) + product(self.G2, d)
        return y if self._y_offset is None else y + self._y_offset

    def _saved_otherwise(self) -> dict[str, Any]:
        """A matrix with no columns is saved as None."""
        return {name: None for name in ("B", "D", "G", "G2") if not getattr(self, name).size}


class AbstractNormalForm(AbstractDelayedPlant):
    """A plant of a fixed structure, which is linear unless it has a function of the user's."""

    @abc.abstractmethod
    def _matrices(self) -> LinearPlant | None:
        """The same plant as matrices, or None if it has such a function."""


def as_linear(plant: AbstractPlant) -> LinearPlant | None:
    """The same plant as matrices, if it is known to be linear."""
    if isinstance(plant, AbstractNormalForm):
        linear = plant._matrices()
        return None if linear is None else linear._with_optional(**plant._given_optional())
    return plant if isinstance(plant, LinearPlant) else None


def require_linear(plant: Any, user: str, *, discrete: bool | None = None) -> LinearPlant:
    """`plant`, or an error that names the `user`. `discrete=None` takes either kind of time."""
    if not isinstance(plant, LinearPlant):
        remedy = "LinearPlant.from_system converts python-control and SciPy systems."
        if isinstance(plant, AbstractPlant) and hasattr(plant, "linear"):
            remedy = "Give it plant.linear(), whose d then holds what is not linear too."
        raise InputError(f"{user} needs a LinearPlant, not {type(plant).__name__}. {remedy}")
    if discrete and plant.dt is None:
        raise InputError(f"{user} needs a discrete plant. Call plant.discretize(dt) first.")
    if discrete is False and plant.dt is not None:
        raise InputError(f"{user} needs a continuous plant. Pass the model before discretisation.")
    return plant


def warn_if_loaded(plant: LinearPlant, user: str) -> None:
    """For an observer that has no estimate of d, and no way to be blind to it."""
    if plant.disturbances:
        warn(
            f"{user} does not estimate the plant's disturbance and takes it to be zero, so a load "
            "will bias the estimate. Give it plant.augmented(), whose last states are d; or a "
            "plant with no G, if there is no load."
        )


def _input_pair(
    to_state: ArrayLike | None, to_output: ArrayLike | None, names: tuple[str, str], n: int, p: int
) -> tuple[Array, Array]:
    """An input's two matrices, (B, D) or (G, G2), with zeros for one that is missing."""
    B = None if to_state is None else matrix(to_state, names[0], n, None)
    width = None if B is None else B.shape[1]
    # As in python-control, a plain 0 stands for a zero matrix of any shape.
    if to_output is None or (isinstance(to_output, int | float) and to_output == 0):
        D = np.zeros((p, width or 0))
    else:
        D = matrix(to_output, names[1], p, width)
    return (np.zeros((n, D.shape[1])) if B is None else B), D
