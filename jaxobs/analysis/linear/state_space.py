"""A linear observer as a state-space system."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...data.logs import SIGNALS
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...interface.starts import initial_estimate
from ...interface.step import Feed, advance, begin
from ...interface.validation import sampling_for
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import positive
from ...numerics.precision import epsilon
from ...observers.guarded.observer import GuardedObserver
from ...observers.parts.delay_line import DelayLine
from ...plants.base import sizes
from ...running.rollout import rollout
from ...running.validation import require_observer

_MAX_STATES = 6000


class System(NamedTuple):
    """Its inputs are y, then u. `outputs` gives the width of each estimated signal, in order."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    outputs: dict[str, int]


def linear_system(observer: AbstractObserver, dt: ArrayLike | None) -> System:
    require_observer(observer)
    if isinstance(observer, GuardedObserver):
        raise InputError("Unwrapping and gating are not linear. Pass the guard's .observer.")
    if observer._traits().has_likelihood:
        raise InputError(
            "A Kalman filter's gain changes with time. For the settled filter as a linear system, "
            "use LuenbergerObserver(plant, gain=kalman_gain(plant, Q, R)), with R times the "
            "sample time if the plant is continuous."
        )
    if (dt := dt or getattr(observer.plant, "dt", None)) is not None:
        dt = float(positive(dt, "dt"))
        observer.init(dt)
        return _sampled(observer, dt)
    if (matrices := observer._continuous_system()) is None:
        raise InputError("This observer has no continuous state-space form. Give a sample time dt.")
    (A, B), plant = matrices, observer.plant
    C = np.eye(plant.states + plant.disturbances, len(A))
    outputs = {"x": plant.states, "d": plant.disturbances}
    return System(A, B, C, np.zeros((len(C), B.shape[1])), None, outputs)


def _sampled(observer: AbstractObserver, dt: float) -> System:
    """The Jacobian of the observer's own step, once its memory has filled."""
    _, m, p, _ = sizes(observer.plant)
    sampling = sampling_for(observer, dt, regular=observer.max_delay is not None)
    if m is None:
        raise InputError("A plant with a phi is not linear, so its observer is no linear system.")
    state = begin(observer, sampling, initial_estimate(observer.plant, None))
    y, u = (jnp.zeros((sampling.slots + 4, width)) for width in (p, m))
    state = rollout(observer, state, Feed(y, u, u, None), in_blocks=False).state
    leaves, layout = jax.tree.flatten(state.carry)
    moving = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    edges = np.cumsum([leaves[k].size for k in moving] + [m, p])
    if (n := int(edges[-2])) > _MAX_STATES:
        raise InputError(f"The system would have {n:,} states, and the limit is {_MAX_STATES:,}.")
    outputs = {}

    def step(vector: Array) -> Array:
        *parts, held, y, u = jnp.split(vector, edges)
        changed = dict(zip(moving, parts, strict=True))
        moved = [
            leaf + changed[k].reshape(leaf.shape) if k in changed else leaf
            for k, leaf in enumerate(leaves)
        ]
        before = dataclasses.replace(state, carry=layout.unflatten(moved))
        stepped, row = advance(observer, before, Feed(y, held, u, None))
        # Turning each ring back by the slot just written makes it a shift register.
        carry = jax.tree.map(
            lambda a: (
                a._replace(values=jnp.roll(a.values, -1, 0)) if isinstance(a, DelayLine) else a
            ),
            stepped.carry,
            is_leaf=lambda node: isinstance(node, DelayLine),
        )
        estimates = {name: value for name in SIGNALS if (value := getattr(row, name)) is not None}
        outputs.update({name: len(value) for name, value in estimates.items()})
        after = jax.tree.leaves(carry)
        return jnp.concatenate([*(after[k].ravel() for k in moving), u, *estimates.values()])

    matrix = np.asarray(jax.jit(jax.jacfwd(step))(np.zeros(n + p + m)), float)
    kept = _needed(matrix[:n, :n], matrix[n:, :n])
    probe = 1e6 * np.concatenate([kept, np.ones(p + m)]) * np.cos(np.arange(n + p + m))
    misfit = np.abs(np.asarray(jax.jit(step)(probe)) - matrix @ probe)
    rows = np.concatenate([kept, np.ones(len(matrix) - n, bool)])
    if not (misfit <= 1e3 * epsilon() * (np.abs(matrix) @ np.abs(probe) + 1))[rows].all():
        raise InputError(
            f"This {type(observer).__name__} is not linear, so it is no linear system."
        )
    A, B, C = matrix[:n, :n][np.ix_(kept, kept)], matrix[:n, n:][kept], matrix[n:, :n][:, kept]
    return System(A, B, C, matrix[n:, n:], dt, outputs)


def _needed(A: Array, C: Array) -> Array:
    """The states from which some path leads to an output."""
    feeds, needed = scipy.sparse.csr_array((A != 0).T.astype(float)), np.asarray(C.any(axis=0))
    while (more := (feeds @ needed > 0) & ~needed).any():
        needed = needed | more
    return needed
