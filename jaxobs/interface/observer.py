"""The interface that every observer implements, and its one step."""

import abc
import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..data.estimates import Estimate
from ..data.logs import SIGNALS
from ..errors import DivergenceError
from ..numerics.arrays import Array, ArrayLike
from ..numerics.checks import finite, positive, real, vector
from ..numerics.loops import select
from ..numerics.precision import huge
from ..numerics.printing import described
from ..numerics.tracing import is_traced, known
from ..observers.parts.delay_line import DelayLine
from ..plants.base import AbstractPlant
from .domains import Domain
from .parameters import read_parameter, write_parameter
from .samples import Sample, Sampling, buffer_slots


class ObserverState(eqx.Module):
    """All that an observer carries from one `step` to the next. Treat it as opaque."""

    design: PyTree
    sampling: Sampling
    carry: PyTree
    first: Bool[Array, ""]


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
    The result can be run, tuned and swept like any built-in observer. `design` and `carry`
    are pytrees of the subclass's choosing.
    """

    plant: eqx.AbstractVar[Any]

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

    def __repr__(self) -> str:
        return described(self)

    def __check_init__(self) -> None:
        if (values := known(self)) is not None:
            values.check()

    def parameter(self, name: str) -> Any:
        """The parameter `name`: the observer's, its plant's, or a path such as `phi.mass`."""
        return read_parameter(self, name)

    def replace(self, **parameters: Any) -> Self:
        """A copy with other parameter values. What derives from them follows; shapes stay."""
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
        x0: ArrayLike | None = None,
        *,
        smooth_input: bool = False,
        solver: diffrax.AbstractSolver | None = None,
    ) -> ObserverState:
        """The state before the first `step`. The nominal sample time `dt` sizes the buffers."""
        sampling = sampling_for(self, dt, smooth_input=smooth_input, solver=solver)
        if not is_traced(sampling.dt):
            self.check_intervals(sampling.dt.reshape(1))
        check_if_known(self, sampling.dt)
        return begin(self, sampling, initial_estimate(self, x0))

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
        """Take in one sample `y`, and return the new state and the estimate.

        `u` was applied since the last sample, `dt` seconds ago if that is not the nominal
        interval. `u_now` is the input acting on this sample, by default `u`.
        """
        y, u, u_now, dt = checked_sample(self, y, u, u_now, dt, state.first)
        state, now = _step(self, state, y, u, u_now, dt)
        if not is_traced(now) and now.diverged:
            raise DivergenceError(f"The estimate diverged at this step. {REMEDY}", result=now)
        return state, now


REMEDY = (
    "Lower the gain, start nearer the true state, or check the plant model. A very stiff phi "
    "needs solver=diffrax.Kvaerno5(), and a gap of thousands of its time constants a split log."
)


def sampling_for(observer: AbstractObserver, dt: ArrayLike, **options: Any) -> Sampling:
    dt = positive(dt, "dt")
    solver = options.get("solver")
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(
            f"solver must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}."
        )
    if observer.max_delay is not None and is_traced(dt):
        raise ValueError(
            "This observer sizes its buffers from the sample time, which is traced here. Give it "
            "as a plain number: Log(..., dt=0.01) or init(0.01)."
        )
    slots = 0 if observer.max_delay is None else buffer_slots(observer.max_delay, float(dt))
    return Sampling(dt, slots, **options)


# Observers are immutable, and a check can cost more than a short run.
_CHECKED: weakref.WeakValueDictionary[tuple[int, float], Any] = weakref.WeakValueDictionary()


def check_if_known(observer: AbstractObserver, dt: ArrayLike) -> None:
    if (interval := known(dt)) is None or (key := (id(observer), float(interval))) in _CHECKED:
        return
    if (values := known(observer)) is not None:
        values.check(float(interval))
        _CHECKED[key] = observer


def sizes(observer: AbstractObserver) -> tuple[int, int | None, int]:
    """The numbers of states, inputs and outputs. Without a plant there is one bare signal."""
    plant = observer.plant
    if isinstance(plant, AbstractPlant):
        return plant.states, plant.inputs, plant.outputs
    return 0, 0, 1


def initial_estimate(observer: AbstractObserver, x0: ArrayLike | None) -> Float[Array, " n"]:
    states = sizes(observer)[0]
    return np.zeros(states) if x0 is None else vector(x0, "x0", states)


def check_channels(observer: AbstractObserver, outputs: int, inputs: int) -> None:
    _, needed, measured = sizes(observer)
    if outputs != measured:
        raise ValueError(
            f"The plant has {measured} output(s), but y has {outputs} channel(s). Choose the "
            "matching columns of y, or give the plant as many outputs."
        )
    if needed and inputs != needed:
        raise ValueError(
            f"The plant has {needed} input(s), but u has {inputs or 'no'} channel(s). Give the "
            "input that was applied as u, or zeros if there was none."
        )


def checked_sample(
    observer: AbstractObserver,
    y: ArrayLike,
    u: ArrayLike | None,
    u_now: ArrayLike | None,
    dt: ArrayLike | None,
    first: Array,
) -> tuple[Array, Array, Array, Array | None]:
    y = real(y, "y").reshape(-1)
    if not is_traced(y) and np.isinf(y).any():
        raise ValueError("y is infinite. Pass NaN for a missing sample.")
    held = finite(() if u is None else u, "u").reshape(-1)
    u_now = held if u_now is None else vector(u_now, "u_now", len(held))
    check_channels(observer, len(y), len(held))
    if dt is not None:
        dt = finite(dt, "dt")
        if not is_traced(dt, first) and not first:
            observer.check_intervals(positive(dt, "dt").reshape(1))
    return y, held, u_now, dt


@eqx.filter_jit
def begin(observer: AbstractObserver, sampling: Sampling, x0: Float[Array, " n"]) -> ObserverState:
    # Accelerators would otherwise round the design's products to ten bits.
    with jax.default_matmul_precision("highest"):
        design = observer.design(sampling)
    carry = jax.tree.map(jnp.asarray, observer.start(design, jnp.asarray(x0)))
    return ObserverState(design, sampling, carry, jnp.asarray(True))


def advance(
    observer: AbstractObserver,
    state: ObserverState,
    y: Float[Array, " p"],
    u: Float[Array, " m"],
    u_now: Float[Array, " m"],
    dt: Float[Array, ""] | None,
) -> tuple[ObserverState, Estimate]:
    """Flow, jump and readout: the step behind `step`, `estimate`, `tune` and `sweep`."""
    design, sampling, first = state.design, state.sampling, state.first
    if sizes(observer)[1] == 0:
        u = u_now = jnp.zeros(0)
    present = jnp.ones(y.shape, bool) if sampling.regular else ~jnp.isnan(y)
    sample = Sample(
        # Masked before any gain touches it, or the NaN would reach the gradient.
        y=jnp.where(present, y, 0.0),
        present=present,
        u=u,
        u_now=u_now,
        dt=sampling.dt if dt is None else jnp.where(first, sampling.dt, dt),
        first=first,
        sampling=sampling,
        nominal=dt is None,
    )
    # The first flow is undone, except in delay lines: choosing between two would copy them.
    carry = jax.tree.map(
        lambda old, new: new if isinstance(new, DelayLine) else select(first, old, new),
        state.carry,
        observer.flow(design, state.carry, sample),
        is_leaf=lambda node: isinstance(node, DelayLine),
    )
    predicted = observer.predict(design, carry, sample)
    carry = observer.jump(design, carry, sample)
    row = observer.readout(design, carry, sample)
    row = dataclasses.replace(
        row, y=row.y if predicted is None else predicted, valid=jnp.asarray(row.valid)
    )
    return ObserverState(design, sampling, carry, jnp.asarray(False)), row


def blown_up(rows: Estimate) -> Bool[Array, "*samples"]:
    """Where an estimate is NaN, or so large that its square would overflow."""
    lost = [~(jnp.abs(field) < huge()).all(axis=-1) for field in estimated(rows)]
    return functools.reduce(jnp.logical_or, lost)


def estimated(rows: Estimate) -> list[Array]:
    return [value for name in (*SIGNALS, "y") if (value := getattr(rows, name)) is not None]


def finished_step(
    observer: AbstractObserver, state: ObserverState, *sample: Any
) -> tuple[ObserverState, Estimate]:
    state, row = advance(observer, state, *sample)
    diverged = blown_up(row)
    row = dataclasses.replace(row, valid=row.valid & ~diverged, diverged=diverged)
    return state, observer.finish(state.design, row)


_step = eqx.filter_jit(finished_step)
