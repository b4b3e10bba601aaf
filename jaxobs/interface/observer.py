"""The interface that every observer implements."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import diffrax
import equinox as eqx
from jaxtyping import Float, PyTree

from ..data.estimates import Estimate
from ..numerics.arrays import Array, ArrayLike, Flag
from ..numerics.printing import described
from ..numerics.tracing import is_traced, known
from ..plants.sample_time import even_intervals
from .coasting import Limits
from .domains import Domain
from .parameters import read_parameter, write_parameter
from .samples import Sample, Sampling
from .starts import FirstSample, GivenStart, first_carry, first_state, initial_estimate
from .step import ObserverState, begin, finished_step, ready_to_step
from .validation import (
    validate_intervals,
    validate_sample,
    check_if_known,
    report_step,
    sampling_for,
)

if TYPE_CHECKING:
    from .smoother import AbstractSmoother

Method = TypeVar("Method", bound=Callable[..., Any])


def _hashable(method: Method) -> Method:
    """Bind so that `jax.jit` and `lax.scan` take the method: Equinox's binding hashes arrays."""

    def bind(self: Any) -> Any:
        bound = functools.partial(method, self)
        bound.__doc__ = method.__doc__
        return bound

    return cast(Method, property(bind, doc=method.__doc__))


class AbstractObserver(eqx.Module):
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

    plant: eqx.AbstractVar[Any]
    # Whether it reports `Innovations`.
    _has_likelihood: ClassVar[bool] = False
    # Whether `start` also takes an x0 that has d after x.
    _starts_with_d: ClassVar[bool] = False
    # What to try after a divergence.
    _remedy: ClassVar[str] = (
        "Lower the gain, start nearer the true state, or check the plant model. A very stiff phi "
        "needs solver=diffrax.Kvaerno5(), and a gap of thousands of its time constants a split log."
    )

    def design(self, sampling: Sampling) -> PyTree:
        """Numbers that stay fixed over a run, computed once outside the loop."""
        return None

    @abc.abstractmethod
    def start(self, design: PyTree, x0: Float[Array, " n"]) -> PyTree:
        """The carry before the first sample."""

    def flow(self, design: PyTree, carry: PyTree, sample: Sample) -> PyTree:
        """Move the carry across the interval, by passing a diffrax term to `sample.solve`."""
        return carry

    def predict(self, design: PyTree, carry: PyTree, sample: Sample) -> Float[Array, " p"] | None:
        """The expected measurement, between flow and jump. It must not depend on `sample.y`."""
        return None

    def jump(self, design: PyTree, carry: PyTree, sample: Sample) -> PyTree:
        """Take in the sample."""
        return carry

    @abc.abstractmethod
    def readout(self, design: PyTree, carry: PyTree, sample: Sample) -> Estimate:
        """The estimate at this sample."""

    def finish(self, design: PyTree, row: Estimate) -> Estimate:
        """Complete `row.extra` with whatever is too slow for the loop."""
        return row

    def check(self, dt: float | None = None) -> None:
        """Raise ValueError if the parameters are invalid, or cannot work at sample time `dt`.

        Called only with known values, never under `jit`.
        """

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        """Raise ValueError if the observer cannot step across one of these intervals."""

    def domains(self, dt: float) -> dict[str, Domain]:
        """The valid values of each tunable parameter. Others are taken to be any real number."""
        return {}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        """The parameters that `tune` adjusts unless it is told which."""
        fields = (field.name for field in dataclasses.fields(self))
        return tuple(name for name in fields if eqx.is_inexact_array(getattr(self, name)))

    @property
    def max_delay(self) -> float | None:
        """The seconds of past samples that the observer's buffers hold, if it has any."""
        return None

    @property
    def _is_faster_if_regular(self) -> bool:
        """Whether a promise of even, complete samples is worth a compilation of its own."""
        return self.max_delay is not None

    def _hints(self) -> dict[str, Array]:
        """What `diagnose` needs to know of it."""
        return {}

    def _as_in_format_1(self) -> "AbstractObserver":
        """The observer that the same arguments gave when files and checkpoints had format 1."""
        return self

    def _restarted(self, design: PyTree, carry: PyTree, now: FirstSample) -> PyTree:
        """For x0="auto", the carry that replaces `carry` when a channel has its first sample."""
        return first_carry(self, design, first_state(self, now))

    def _smoother(self) -> "AbstractSmoother | None":
        return None

    def _operating_limits(self, design: PyTree, sampling: Sampling, x0: Array) -> Limits | None:
        """How long a built-in family may coast, and what `check` would say, computed in JAX."""
        return None

    def _accepts(self, intervals: Float[Array, " samples"]) -> Flag:
        """What `check_intervals` would say, computed in JAX."""
        return True

    def _continuous_system(self) -> tuple[Array, Array] | None:
        """A and B of (x̂, d̂, …)' = A (x̂, d̂, …) + B (y, u), if the observer has that form."""
        return None

    def _structural_choices(self) -> dict[str, Any] | None:
        """What the constructor decided, which `replace` keeps and so a file must keep too.

        A family lists its constructor's arguments in `_saved_arguments`, and gets these back as `_choices`.
        """
        return None

    def __repr__(self) -> str:
        return described(self)

    def __check_init__(self) -> None:
        if (values := known(self)) is not None:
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
        sampling = sampling_for(self, dt, smooth_input=smooth_input, solver=solver)
        accepted = validate_intervals(self, even_intervals(sampling.dt))
        checked = check_if_known(self, sampling.dt)
        state = begin(self, sampling, initial_estimate(self, x0), checked=checked)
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
    ) -> tuple[ObserverState, Estimate]:
        """Take in one sample. It is pure, so it works under `jit` and `lax.scan`.

        Args:
            state: From `init`, or from the step before.
            y: The measurement, NaN where it is missing.
            u: The input that was applied since the last sample.
            dt: The seconds since the last sample, if that is not the nominal interval.
            u_now: The input that acts on this sample, by default `u`. It matters where D ≠ 0.

        Returns:
            The new state, and the estimate at this sample.
        """
        feed, accepted = validate_sample(self, y, u, u_now, dt, state.first)
        state, now, coarse = _compiled_step(self, state, feed, accepted)
        if not is_traced(now, coarse):
            report_step(now, coarse, self._remedy)
        return state, now


_compiled_step = eqx.filter_jit(finished_step)
