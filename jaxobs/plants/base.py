"""What every plant model must provide.

Any plant has the five attributes and two methods of `AbstractPlant`. A built-in one also:
- checks its arguments with `numerics.checks`, and keeps numbers as arrays, so that they can be
  tuned, and sizes and `dt` as static fields;
- lists its constructor's arguments in `_saved_arguments`, and is named in `jaxobs/__init__.pyi`,
  which is how `save` and `load` find it;
- derives from `AbstractDelayedPlant`, and ends its constructor with `_set_optional`;
- derives from `AbstractNormalForm` if it can be linear, so that the Kalman filter is then exact;
- calls any function of the user's as `nonlinear.py` does, so that its faults are explained.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from ..numerics.arrays import Array, T, namespace
from ..numerics.checks import positive
from ..numerics.printing import module_repr

State = Float[Array, " n"]
Input = Float[Array, " m"]
Disturbance = Float[Array, " q"]
Output = Float[Array, " p"]
# A discrete plant steps once a sample. An interval off by more than this share is no mere jitter.
_MOST_JITTER = 0.5
# A clock may run this much fast or slow.
_MOST_DRIFT = 1e-3


class AbstractPlant(eqx.Module):
    """A model with state x, known input u, unknown disturbance d and output y.

        x' = dynamics(x, u, d),   y = output(x, u, d)

    Subclass it to simulate a plant of your own in a `Scenario`, or to give your own observer its
    sizes. Write the two methods with `jax.numpy`, and set the attributes as fields, properties
    or class variables.

    Attributes:
        states: The length of x.
        inputs: The length of u, or None if any will do.
        outputs: The length of y.
        disturbances: The length of d.
        dt: The sample time in seconds, or None in continuous time.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxobs as jo
        >>> class Tank(jo.AbstractPlant):
        ...     states, inputs, outputs, disturbances, dt = 1, 1, 1, 0, None
        ...     def dynamics(self, x, u, d):
        ...         return u - jnp.sqrt(x)
        ...     def output(self, x, u, d):
        ...         return x
        >>> log = jo.simulate(jo.Scenario(Tank(), t=[0, 1, 2], x0=4.0))
        >>> log.y.round(3).ravel().tolist()
        [4.0, 2.25, 1.0]
    """

    inputs: eqx.AbstractVar[int | None]
    states: eqx.AbstractVar[int]
    outputs: eqx.AbstractVar[int]
    disturbances: eqx.AbstractVar[int]
    dt: eqx.AbstractVar[float | None]
    # The parameters that `tune` must keep so.
    _positive: ClassVar[tuple[str, ...]] = ()
    _not_negative: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        return module_repr(self)

    @abc.abstractmethod
    def dynamics(self, x: State, u: Input, d: Disturbance) -> State:
        """The derivative of x, or in discrete time its next value."""

    @abc.abstractmethod
    def output(self, x: State, u: Input, d: Disturbance) -> Output:
        """What a perfect sensor reads."""

    def _check_functions(self, inputs: int) -> None:
        """Refuse a fault that tracing would not show in the user's functions, once u has a size."""

    def _check(self) -> None:
        """Refuse numbers that are known to be impossible, as they may be after `replace`."""

    def _sampled_every(self, dt: Float[Array, ""]) -> Self:
        """The plant as a run at this nominal interval uses it, if its equations depend on that."""
        return self


def sampled_every(tree: T, dt: Float[Array, ""]) -> T:
    """`tree` with each plant in it ready for a run at this nominal interval."""

    def depends(node: Any) -> bool:
        hook = getattr(type(node), "_sampled_every", AbstractPlant._sampled_every)
        return hook is not AbstractPlant._sampled_every

    if not any(map(depends, jax.tree.leaves(tree, is_leaf=depends))):
        return tree
    return jax.tree.map(lambda a: a._sampled_every(dt) if depends(a) else a, tree, is_leaf=depends)


class Sizes(NamedTuple):
    states: int
    inputs: int | None
    outputs: int
    disturbances: int


def signal_sizes(plant: Any) -> Sizes:
    """The lengths of the plant's signals. Without a plant there is one bare signal."""
    if isinstance(plant, AbstractPlant):
        return Sizes(plant.states, plant.inputs, plant.outputs, plant.disturbances)
    return Sizes(states=0, inputs=0, outputs=1, disturbances=0)


def as_sample_time(dt: float | None) -> float | None:
    if isinstance(dt, bool):
        raise InputError("dt must be the sample time in seconds, or None in continuous time.")
    return None if dt is None else float(positive(dt, "dt"))


def even_intervals(dt: Array | float) -> Float[Array, " 2"]:
    """Two intervals of `dt`, which stand for an even grid. One would be taken for a live step."""
    return dt * np.ones(2)


def keeps_sample_time(plant: AbstractPlant, intervals: Float[Array, " samples"]) -> Bool[Array, ""]:
    """Whether the intervals suit the plant's sample time, as any do in continuous time."""
    if plant.dt is None:
        return np.asarray(True)
    xp = namespace(intervals)
    ratios = intervals / plant.dt
    # One interval alone, as in a live step, cannot tell drift from jitter.
    drift = xp.maximum(_MOST_DRIFT, xp.ptp(ratios) / len(ratios) ** 0.5)
    if len(ratios) == 1:
        drift = _MOST_JITTER
    return (xp.abs(ratios.mean() - 1) <= drift) & (xp.abs(ratios - 1) <= _MOST_JITTER).all()


def check_sample_time(plant: AbstractPlant, intervals: Float[Array, " samples"]) -> None:
    intervals = np.atleast_1d(intervals)
    if plant.dt is None or keeps_sample_time(plant, intervals):
        return
    ratios = intervals / plant.dt
    if abs(np.median(ratios) - 1) < _MOST_JITTER / 2 and ratios.max() > 1 + _MOST_JITTER:
        raise InputError(
            f"The plant steps every {plant.dt:g} s, but the log skips {intervals.max():g} "
            f"s before sample {ratios.argmax() + 1}. Insert the lost rows with y = NaN."
        )
    raise InputError(
        f"The plant's sample time is {plant.dt:g} s, but the samples are "
        f"{intervals.mean():g} s apart, the closest {intervals.min():g} s. "
        "Discretise the plant at the log's sample time, or resample the log."
    )
