"""The pure step. Whatever calls it has checked its input, so it checks nothing."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from ..data.estimates import Estimate
from ..data.logs import SIGNALS
from ..numerics.arrays import Array, Flag, is_single_precision, overflows, without_gradient
from ..numerics.loops import in_any_run, select_carry, with_rings, without_rings
from ..plants.base import sampled_every, signal_sizes
from .delayed import with_delays
from .resolution import Increments
from .samples import CoastingLimit, Sample, SampleAge, Sampling
from .starts import FirstSample, Start, first_state
from .system import AbstractHybridSystem, first_carry


class ObserverState(eqx.Module):
    """All that an observer carries from one `step` to the next. Treat it as opaque.

    `init` makes it. It is a pytree, so it can be the carry of a `lax.scan`.

    Attributes:
        design: What the observer's `design` returned.
        sampling: How samples arrive.
        carry: What its `start`, `flow` and `jump` pass along.
        first: Whether the next sample is the first.
    """

    design: PyTree
    sampling: Sampling
    carry: PyTree
    first: Bool[Array, ""]
    _coasting: CoastingLimit | None = None
    _sample_age: SampleAge | None = None
    # Whether the observer and its sample time pass the checks that tracing hid them from.
    _accepted: Bool[Array, ""] | None = None
    _increments: Increments | None = None
    # For x0="auto", each channel's latest sample, or NaN while its first is still to come.
    _last_sample: Float[Array, " p"] | None = None


_CHANGING = ("carry", "first", "_sample_age", "_increments", "_last_sample")


def changing_part(state: ObserverState) -> tuple[PyTree, ...]:
    """The part of the state that a loop must carry. The rest is constant, and stays outside."""
    return tuple(getattr(state, name) for name in _CHANGING)


def with_changing_part(state: ObserverState, part: tuple[PyTree, ...]) -> ObserverState:
    return dataclasses.replace(state, **dict(zip(_CHANGING, part, strict=True)))


class Feed(NamedTuple):
    """What a step takes in, for one sample or stacked. `dt` is None on an even grid."""

    y: Float[Array, "*samples p"]
    u: Float[Array, "*samples m"]
    u_now: Float[Array, "*samples m"]
    dt: Float[Array, "*samples"] | None
    y_std: Float[Array, "*samples p"] | None = None
    # By about how much each state leaps just before the sample, where a whole log shows that.
    kick: Float[Array, "*samples n"] | None = None

    @staticmethod
    def of_log(
        y: Array, u: Array | None, intervals: Array | None, y_std: Array | None = None
    ) -> "Feed":
        """The feed for a log, whose row holds the input after a sample. A step needs both sides."""
        u = jnp.zeros((len(y), 0)) if u is None else jnp.asarray(u)
        return Feed(jnp.asarray(y), jnp.concatenate([u[:1], u[:-1]]), u, intervals, y_std)


@eqx.filter_jit
def begin(
    observer: AbstractHybridSystem,
    sampling: Sampling,
    x0: Start,
    *,
    checked: bool = True,
    complete: bool = False,
) -> ObserverState:
    """The state before the first sample.

    An observer that was not `checked` on the host is checked here, in JAX. `complete` promises
    that no sample will be missing.
    """
    observer, complete = _as_stepped(observer, sampling), complete or sampling.regular
    outputs = signal_sizes(observer.plant).outputs
    # Accelerators would otherwise round the design's products to ten bits.
    with jax.default_matmul_precision("highest"):
        design = observer.design(sampling)
        waits_for_sample = isinstance(x0, FirstSample) and x0.y is None
        if isinstance(x0, FirstSample) and not waits_for_sample:
            x0 = observer._as_felt(design, x0)
        x = first_state(observer.plant, x0, observer._traits.starts_with_d)
        limits = None
        if not (complete and checked):
            arguments = without_gradient((design, sampling, x))
            limits = without_gradient(observer)._operating_limits(*arguments)
    coasting = None if limits is None or complete else limits.coasting
    return ObserverState(
        design,
        sampling,
        carry=first_carry(observer, design, x),
        first=jnp.asarray(True),
        _coasting=coasting,
        _sample_age=None if coasting is None else SampleAge.none(outputs),
        _accepted=None if limits is None or checked else limits.sound,
        _last_sample=jnp.full(outputs, jnp.nan, float) if waits_for_sample else None,
    )


def _as_stepped(observer: AbstractHybridSystem, sampling: Sampling) -> AbstractHybridSystem:
    return with_delays(sampled_every(observer, sampling.dt))


def is_accepted(state: ObserverState) -> Flag:
    return True if state._accepted is None else state._accepted


def advance(
    observer: AbstractHybridSystem, state: ObserverState, feed: Feed
) -> tuple[ObserverState, Estimate]:
    """Take in one sample: flow to it, predict it, jump by it, and read out the estimate."""
    observer, is_waiting = _as_stepped(observer, state.sampling), jnp.asarray(False)
    if state._last_sample is not None:
        state, is_waiting = _started_if_first(observer, state, state._last_sample, feed)
    design, before = state.design, state.carry
    sample = sample_of(observer, state.sampling, feed, state.first)
    # The first sample has no interval behind it, so its flow is undone.
    carry = select_carry(~sample.first, observer.flow(design, before, sample), before)
    if feed.kick is not None:
        carry = observer._kicked(design, carry, jnp.diag(feed.kick))
    predicted = observer.predict(design, carry, sample)
    carry = observer.jump(design, carry, sample)
    row = observer.readout(design, carry, sample)

    valid, age = jnp.asarray(row.valid) & ~is_waiting, state._sample_age
    if age is not None and state._coasting is not None:
        age = age.after(sample)
        valid &= ~age.is_too_long(state._coasting, state.sampling.dt)
    row = dataclasses.replace(row, y=row.y if predicted is None else predicted, valid=valid)
    return dataclasses.replace(state, carry=carry, first=is_waiting, _sample_age=age), row


def _started_if_first(
    observer: AbstractHybridSystem, state: ObserverState, last_sample: Array, feed: Feed
) -> tuple[ObserverState, Bool[Array, ""]]:
    """For x0="auto": restart at a channel's first sample. Also say if all are still to come."""
    present = ~jnp.isnan(feed.y)
    restarts = jnp.isnan(last_sample).all()
    if len(last_sample) > 1 and observer.max_delay is None and not observer._traits.ignores_start:
        # A late channel was started at zero, which may be far off. A buffer cannot begin again.
        restarts |= (present & jnp.isnan(last_sample)).any()
    last_sample = jnp.where(present, feed.y, last_sample)
    small = without_rings(state.carry)
    first = state.first | restarts
    now = FirstSample(last_sample, sample_of(observer, state.sampling, feed, first).u_now)

    def started() -> PyTree:
        fresh = observer._restarted(state.design, state.carry, now)
        return select_carry(restarts, without_rings(fresh), small)

    carry = with_rings(jax.lax.cond(in_any_run(restarts), started, lambda: small), state.carry)
    state = dataclasses.replace(state, carry=carry, first=first, _last_sample=last_sample)
    return state, jnp.isnan(last_sample).all()


def sample_of(
    observer: AbstractHybridSystem, sampling: Sampling, feed: Feed, first: Flag
) -> Sample:
    y, u, u_now, dt, y_std, _ = feed
    if signal_sizes(observer.plant).inputs == 0:
        u = u_now = jnp.zeros(0)
    present = jnp.ones(y.shape, bool) if sampling.regular else ~jnp.isnan(y)
    return Sample(
        # Masked before any gain touches it, or the NaN would reach the gradient.
        y=jnp.where(present, y, 0.0),
        present=present,
        u=u,
        u_now=u_now,
        dt=sampling.dt if dt is None else jnp.where(first, sampling.dt, dt),
        first=jnp.asarray(first),
        sampling=sampling,
        nominal=dt is None,
        _y_std=None if y_std is None else jnp.where(present, y_std, 1.0),
    )


def ready_to_step(
    observer: AbstractHybridSystem, state: ObserverState, accepted: Flag
) -> ObserverState:
    """Add to `state` what `finished_step` needs for its checks."""
    outputs = signal_sizes(observer.plant).outputs
    increments = Increments.none(outputs) if is_single_precision() else None
    accepted = jnp.asarray(accepted & is_accepted(state))
    return dataclasses.replace(state, _accepted=accepted, _increments=increments)


def finished_step(
    observer: AbstractHybridSystem, state: ObserverState, feed: Feed, accepted: Flag = True
) -> tuple[ObserverState, Estimate, Bool[Array, ""] | None]:
    """`advance` for one sample alone: the row is finished and flagged.

    The last result says, in float32 only, whether rounding has now been found to swamp y's steps.
    """
    state, row = advance(observer, state, feed)
    coarse = None
    if state._increments is not None:
        increments, coarse = state._increments.after(feed.y)
        state = dataclasses.replace(state, _increments=increments)
    diverged = blown_up(row) | jnp.logical_not(accepted & is_accepted(state))
    row = dataclasses.replace(row, valid=row.valid & ~diverged, diverged=diverged)
    return state, finished(observer, state.design, row), coarse


def finished(observer: AbstractHybridSystem, design: PyTree, row: Estimate) -> Estimate:
    """`row` after the observer's `finish`, for the `design` in an `ObserverState`."""
    return with_delays(observer).finish(design, row)


def blown_up(rows: Estimate) -> Bool[Array, "*samples"]:
    """Where an estimate is NaN, or so large that its square would overflow."""
    lost: list[Any] = [overflows(field).any(axis=-1) for field in estimated(rows)]
    return functools.reduce(operator.or_, lost) if lost else jnp.asarray(False)


def estimated(rows: Estimate) -> list[Array]:
    fields = (getattr(rows, name) for name in (*SIGNALS, "y"))
    return [field for field in fields if field is not None]


def magnitude(rows: Estimate) -> Float[Array, ""]:
    """A bound on every estimate, which is far cheaper than testing each."""
    return sum((jnp.abs(field).sum() for field in estimated(rows)), jnp.zeros(()))
