"""A linear observer as a state-space system, and the frequency response of its error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Complex, Float

from ...data.logs import SIGNALS
from ...errors import InputError
from ...interface.delay_line import DelayLine
from ...interface.observer import AbstractObserver
from ...interface.samples import Sampling
from ...interface.starts import initial_estimate
from ...interface.step import Feed, advance, begin
from ...interface.validation import sampling_for
from ...numerics.arrays import Array, ArrayLike, epsilon
from ...numerics.checks import positive
from ...observers.guarded.observer import GuardedObserver
from ...plants.base import signal_sizes
from ...plants.delays import PlantDelays
from ...plants.linear import LinearPlant
from ...running.rollout import rollout
from ...running.validation import require_observer

_MAX_STATES = 6000


class LinearSystem(NamedTuple):
    """A system from y and then u. `outputs` gives the width of each estimated signal, in order."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    outputs: dict[str, int]


def linear_system(observer: AbstractObserver, dt: ArrayLike | None) -> LinearSystem:
    """The observer sampled at `dt`, or by default in its plant's time base."""
    require_observer(observer)
    if isinstance(observer, GuardedObserver):
        raise InputError("Unwrapping and gating are not linear. Pass the guard's .observer.")
    if observer._traits.has_likelihood:
        raise InputError(
            "A Kalman filter's gain changes with time. For the settled filter as a linear system, "
            "use LuenbergerObserver(plant, gain=kalman_gain(plant, Q, R)), with R times the "
            "sample time if the plant is continuous."
        )
    plant = observer.plant
    dt, delays = dt or getattr(plant, "dt", None), PlantDelays.of(plant)
    if delays.u_offset is not None or delays.y_offset is not None:
        raise InputError(
            "A linear system has no place for the plant's u_offset and y_offset. Build the "
            "observer on the plant without them, and subtract them from u and y yourself."
        )
    if dt is None and delays.given:
        raise InputError(
            "A continuous state-space system cannot hold a delay. Give a sample time dt."
        )
    if dt is not None:
        dt = float(positive(dt, "dt"))
        observer.init(dt)  # Raises if the observer cannot run at this sample time.
        return _sampled(observer, dt)
    matrices = observer._continuous_system()
    if matrices is None:
        raise InputError("This observer has no continuous state-space form. Give a sample time dt.")
    A, B = matrices
    C = np.eye(plant.states + plant.disturbances, len(A))
    outputs = {"x": plant.states, "d": plant.disturbances}
    return LinearSystem(A, B, C, np.zeros((len(C), B.shape[1])), None, outputs)


def _sampled(observer: AbstractObserver, dt: float) -> LinearSystem:
    """The Jacobian of the observer's own step, once its memory has filled."""
    _, m, p, _ = signal_sizes(observer.plant)
    sampling = time_invariant(sampling_for(observer, dt, regular=observer.max_delay is not None))
    if m is None:
        raise InputError("A plant with a phi is not linear, so its observer is no linear system.")
    state = begin(observer, sampling, initial_estimate(observer.plant, None))
    y, u = (jnp.zeros((sampling.slots + 4, width)) for width in (p, m))
    state = rollout(observer, state, Feed(y, u, u, None), in_blocks=False).state
    leaves, layout = jax.tree.flatten(state.carry)
    moving = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    edges = np.cumsum([leaves[k].size for k in moving] + [m, p])
    n = int(edges[-2])  # The system's state is the carry's numbers, and the last u.
    if n > _MAX_STATES:
        raise InputError(f"The system would have {n:,} states, and the limit is {_MAX_STATES:,}.")
    outputs = {}

    def step(vector: Array) -> Array:
        *parts, held, y, u = jnp.split(vector, edges)
        moved = list(leaves)
        for k, part in zip(moving, parts, strict=True):
            moved[k] = leaves[k] + part.reshape(leaves[k].shape)
        before = dataclasses.replace(state, carry=layout.unflatten(moved))
        stepped, row = advance(observer, before, Feed(y, held, u, None))
        estimates = {name: getattr(row, name) for name in SIGNALS if getattr(row, name) is not None}
        outputs.update({name: len(value) for name, value in estimates.items()})
        after = jax.tree.leaves(with_rings_shifted(stepped.carry))
        return jnp.concatenate([*(after[k].ravel() for k in moving), u, *estimates.values()])

    matrix = np.asarray(jax.jit(jax.jacfwd(step))(np.zeros(n + p + m)), float)
    kept = leading_to(matrix[:n, :n], matrix[n:, :n])
    # A linear step agrees with its Jacobian far from zero too.
    probe = 1e6 * np.concatenate([kept, np.ones(p + m)]) * np.cos(np.arange(n + p + m))
    misfit = np.abs(np.asarray(jax.jit(step)(probe)) - matrix @ probe)
    rows = np.concatenate([kept, np.ones(len(matrix) - n, bool)])
    if not (misfit <= 1e3 * epsilon() * (np.abs(matrix) @ np.abs(probe) + 1))[rows].all():
        name = type(observer).__name__
        raise InputError(f"This {name} is not linear, so it is no linear system.")
    A, B, C = matrix[:n, :n][np.ix_(kept, kept)], matrix[:n, n:][kept], matrix[n:, :n][:, kept]
    return LinearSystem(A, B, C, matrix[n:, n:], dt, outputs)


def time_invariant(sampling: Sampling) -> Sampling:
    """`sampling` for a step on even stamps that is to be linearised."""
    if sampling._room is None:
        return sampling
    return dataclasses.replace(
        sampling, _stamps="even", _room=sampling._room._replace(slides=False)
    )


def with_rings_shifted(carry: Any) -> Any:
    """Turn each ring buffer back by the slot just written, which makes it a shift register."""

    def is_ring(node: Any) -> bool:
        return isinstance(node, DelayLine)

    def shifted(node: Any) -> Any:
        return node._replace(values=jnp.roll(node.values, -1, 0)) if is_ring(node) else node

    return jax.tree.map(shifted, carry, is_leaf=is_ring)


def leading_to(A: Array, C: Array) -> Array:
    """The states from which some path leads to an output."""
    feeds = scipy.sparse.csr_array((A != 0).T.astype(float))
    needed = np.asarray(C.any(axis=0))
    while (more := (feeds @ needed > 0) & ~needed).any():
        needed = needed | more
    return needed


def error_gains(
    system: LinearSystem, plant: Any, omega: Float[Array, " w"]
) -> dict[str, Complex[Array, "w estimates sources"]]:
    """The frequency response of each error of x̂ and d̂ to sensor noise, and to any d."""
    widths = {name: system.outputs.get(name, 0) for name in "xd"}
    rows, p = sum(widths.values()), plant.outputs
    noise = system.C[:rows] @ _state_response(system.A, system.B[:, :p], omega, system.dt)
    gains = {"sensor noise": noise + system.D[None, :rows, :p]}
    if widths["d"]:
        late = _delay_response(PlantDelays.of(plant).output_delay, omega, plant.dt)
        if not isinstance(plant, LinearPlant):
            n = plant.states  # With no phi, a triangular plant is a chain of integrators.
            plant = LinearPlant(np.eye(n, k=p), None, np.eye(p, n), G=np.eye(n, p, k=p - n))
        x = _state_response(plant.A, plant.G, omega, plant.dt)
        d = np.broadcast_to(np.eye(widths["d"]), (len(omega), widths["d"], widths["d"]))
        truth = np.concatenate([x[:, : widths["x"]], d], axis=1)
        gains["disturbance"] = gains["sensor noise"] @ (late * (plant.C @ x + plant.G2)) - truth
    return gains


def _delay_response(delay: Array | None, omega: Float[Array, " w"], dt: float | None) -> Array:
    """The response of an output delay, which is the same for all channels."""
    seconds = 0.0 if delay is None else float(np.max(delay))
    if dt is None:
        return np.exp(-1j * omega * seconds)[:, None, None]
    whole, fraction = divmod(seconds / dt, 1)
    back = np.exp(-1j * omega * dt)[:, None, None]
    return back**whole * (1 - fraction + fraction * back)


def _state_response(
    A: Array, B: Array, omega: Float[Array, " w"], dt: float | None
) -> Complex[Array, "w n m"]:
    """(sI − A)⁻¹B, sparse because a delay line makes A large and nearly empty."""
    sparse, identity = scipy.sparse.csc_array(A), scipy.sparse.eye_array(len(A), format="csc")
    points = 1j * omega if dt is None else np.exp(1j * omega * dt)
    return np.stack([scipy.sparse.linalg.splu(s * identity - sparse).solve(B + 0j) for s in points])
