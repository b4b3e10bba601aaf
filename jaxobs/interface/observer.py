"""The base class of every observer: its parameters by name, and stepping one sample at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import diffrax
import equinox as eqx

from ..data.estimates import Estimate
from ..numerics.arrays import Array, ArrayLike, concrete, is_traced
from ..numerics.printing import module_repr
from ..plants.base import even_intervals
from . import validation
from .delay_room import check_plant, rows_with_jitter
from .parameters import Domain, read_parameter, write_parameter
from .starts import GivenStart, initial_estimate
from .step import ObserverState, begin, finished_step, ready_to_step
from .system import AbstractHybridSystem

Method = TypeVar("Method", bound=Callable[..., Any])


def _hashable(method: Method) -> Method:
    """Bind a method so that `jit` and `scan` can hash it. Equinox's binding would hash arrays."""

    def bind(self: Any) -> Any:
        bound = functools.partial(method, self)
        bound.__doc__ = method.__doc__
        return bound

    return cast(Method, property(bind, doc=method.__doc__))


class AbstractObserver(AbstractHybridSystem):
    """A hybrid system: a `flow` between samples, a `jump` at each, and a `readout`.

    Subclass it with a `plant` field and `start` and `readout`, plus `flow`, `jump` or both.
    The result can be run, tuned, swept and saved like any built-in observer. `design` and `carry`
    are pytrees of the subclass's choosing.

    Attributes:
        plant: An `AbstractPlant`, which gives the numbers of states, inputs and outputs. None
            means one bare signal.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxobs as jo
        >>> class Average(jo.AbstractObserver):
        ...     plant: jo.AbstractPlant
        ...     gain: jax.Array
        ...     def start(self, design, x0):
        ...         return x0
        ...     def jump(self, design, x, sample):
        ...         return x + self.gain * jnp.where(sample.present, sample.y - x, 0.0)
        ...     def readout(self, design, x, sample):
        ...         return jo.Estimate(x=x)
        >>> observer = Average(jo.TriangularPlant(order=1), jnp.array(0.5))
        >>> jo.estimate(observer, jo.Log([0, 1, 2], [1, 1, 1])).x.ravel().tolist()
        [0.5, 0.75, 0.875]
    """

    def domains(self, dt: float) -> dict[str, Domain]:
        """The valid values of each tunable parameter. Others are taken to be any real number."""
        return {}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        """The parameters that `tune` adjusts unless it is told which."""
        fields = (field.name for field in dataclasses.fields(self))
        return tuple(name for name in fields if eqx.is_inexact_array(getattr(self, name)))

    def _continuous_system(self) -> tuple[Array, Array] | None:
        """A and B of (x̂, d̂, …)' = A (x̂, d̂, …) + B (y, u), if the observer has that form."""
        return None

    def _structural_choices(self) -> dict[str, Any] | None:
        """What the constructor decided, which `replace` keeps and so a file must keep too.

        `load` gives them back to the constructor as `_choices`.
        """
        return None

    def __repr__(self) -> str:
        return module_repr(self)

    def __check_init__(self) -> None:
        check_plant(self)
        values = concrete(self)
        if values is not None:
            values.check()

    def parameter(self, name: str) -> Any:
        """The parameter `name`: the observer's, its plant's, or a path such as `phi.mass`."""
        return read_parameter(self, name)

    def replace(self, **parameters: Any) -> Self:
        """A copy with other parameter values. What derives from them follows; shapes stay.

        Args:
            **parameters: New values, under the names that `parameter` takes. They may be traced.

        Returns:
            The new observer, checked if its values are known.
        """
        changed = self.with_parameters(parameters)
        changed.__check_init__()
        return changed

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        """`replace`, without checking that the result is a valid observer."""
        changed = self
        for name, value in parameters.items():
            changed = write_parameter(changed, name, value)
        return changed

    def init(
        self,
        dt: float,
        x0: GivenStart = None,
        *,
        smooth_input: bool = False,
        solver: diffrax.AbstractSolver | None = None,
    ) -> ObserverState:
        """Prepare for stepping.

        Args:
            dt: The nominal sample time in seconds, which sizes the buffers.
            x0: The initial estimate, by default zero. "auto" takes it from the first sample.
            smooth_input: Whether the input is a straight line between samples, and not held.
            solver: A diffrax solver for the flows, in place of the observer's default.

        Returns:
            The state before the first `step`.
        """
        options = {"smooth_input": smooth_input, "solver": solver}
        sampling = validation.sampling_for(self, dt, None, rows_with_jitter(dt), **options)
        accepted = validation.validate_intervals(self, even_intervals(sampling.dt))
        checked = validation.check_if_known(self, sampling.dt)
        state = begin(self, sampling, initial_estimate(self.plant, x0), checked=checked)
        return ready_to_step(self, state, accepted)

    @_hashable
    def step(
        self,
        state: ObserverState,
        y: ArrayLike,
        u: ArrayLike | None = None,
        dt: ArrayLike | None = None,
        *,
        u_now: ArrayLike | None = None,
        y_std: ArrayLike | None = None,
    ) -> tuple[ObserverState, Estimate]:
        """Take in one sample. It is pure, so it works under `jit` and `lax.scan`.

        Args:
            state: From `init`, or from the step before.
            y: The measurement, NaN where it is missing.
            u: The input that was applied since the last sample.
            dt: The seconds since the last sample, if that is not the nominal interval.
            u_now: The input that acts on this sample, by default `u`. It matters where D ≠ 0.
            y_std: This sample's accuracy, for a `KalmanObserver`: its variance is R · y_std².

        Returns:
            The new state, and the estimate at this sample.
        """
        feed, accepted = validation.validate_sample(self, y, u, u_now, dt, state.first, y_std)
        state, now, coarse = _compiled_step(self, state, feed, accepted)
        if not is_traced(now, coarse):
            validation.report_step(now, coarse, self._traits.remedy)
        return state, now


_compiled_step = eqx.filter_jit(finished_step)
