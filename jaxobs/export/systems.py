"""Linear observers as state-space systems and FIR filters, for other tools."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.sparse
from jaxtyping import Float

from ..data.frames import columns_of
from ..data.logs import SIGNALS, Log
from ..interface.observer import AbstractObserver, begin, initial_estimate, sampling_for, sizes
from ..numerics.arrays import Array
from ..numerics.precision import epsilon
from ..observers.high_gain.linear_part import driven_by_output
from ..observers.high_gain.observer import HighGainObserver
from ..observers.least_squares.observer import LeastSquaresObserver
from ..observers.luenberger.observer import LuenbergerObserver
from ..observers.parts.delay_line import DelayLine
from ..running.estimate import Feed, estimate, require_observer, stepper

_MAX_STATES = 6000


class System(NamedTuple):
    """Its inputs are y, then u. `outputs` gives the width of each estimated signal, in order."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    outputs: dict[str, int]


def to_scipy(observer: AbstractObserver, dt: float | None = None) -> scipy.signal.StateSpace:
    """A linear observer as a `scipy.signal` system from (y, u) to its estimates.

    The outputs are x, d and output_disturbance, as far as it estimates them. With `dt` the
    system is the observer as sampled, with u held. Without, it has the plant's time base.
    """
    system = linear_system(observer, dt)
    return scipy.signal.StateSpace(*system[:4], **({} if system.dt is None else {"dt": system.dt}))


def to_control(observer: AbstractObserver, dt: float | None = None) -> Any:
    """As `to_scipy`, but a python-control `StateSpace` with named signals."""
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    system, outputs = linear_system(observer, dt), sizes(observer)[2]

    def labels(widths: dict[str, int]) -> list[str]:
        return list(columns_of({name: np.zeros((1, width)) for name, width in widths.items()}))

    inputs = labels({"y": outputs, "u": system.B.shape[1] - outputs})
    return control.ss(*system[:4], system.dt or 0, inputs=inputs, outputs=labels(system.outputs))


def to_fir(observer: LeastSquaresObserver, dt: float) -> Float[Array, "lags n p+m"]:
    """A least-squares observer's taps: x̂[k] = Σ taps[j] (y[k − j], u[k − j])."""
    if not isinstance(observer, LeastSquaresObserver):
        raise ValueError("Only a LeastSquaresObserver has a finite memory. Use to_scipy.")
    on_y = observer.analysis(dt).taps()
    (lags, n, p), m = on_y.shape, observer.plant.inputs
    taps, filled = np.concatenate([on_y, np.zeros((lags, n, m))], axis=2), lags + 8
    for k in range(m):
        u = np.zeros((filled + lags, m))
        u[filled, k] = 1.0
        log = Log(np.arange(len(u)) * dt, np.zeros((len(u), p)), u)
        taps[:, :, p + k] = np.asarray(estimate(observer, log).x)[filled:]
    return taps


def linear_system(observer: AbstractObserver, dt: float | None) -> System:
    require_observer(observer)
    dt = dt or getattr(observer.plant, "dt", None)
    if dt is not None:
        observer.init(dt)
        return _sampled(observer, dt)
    plant = observer.plant
    if isinstance(observer, LuenbergerObserver):
        model, L = plant.augmented(), observer.gain
        A, B = model.A - L @ model.C, np.hstack([L, model.B - L @ model.D])
    elif (
        isinstance(observer, HighGainObserver)
        and not observer.predictor
        and plant.phi is None
        and observer.limits is None
    ):
        A, B = driven_by_output(observer.gains, np.broadcast_to(observer.theta, plant.channels))
    else:
        raise ValueError("This observer has no continuous state-space form. Give a sample time dt.")
    C = np.eye(plant.states + plant.disturbances, len(A))
    outputs = {"x": plant.states, "d": plant.disturbances}
    return System(A, B, C, np.zeros((len(C), B.shape[1])), None, outputs)


def _sampled(observer: AbstractObserver, dt: float) -> System:
    """The Jacobian of the observer's own step, once its memory has filled."""
    _, m, p = sizes(observer)
    sampling = sampling_for(observer, dt, regular=observer.max_delay is not None)
    if m is None:
        raise ValueError("A plant with a phi is not linear, so its observer is no linear system.")
    body, carry = stepper(observer, begin(observer, sampling, initial_estimate(observer, None)))
    y, u = (jnp.zeros((sampling.slots + 4, width)) for width in (p, m))
    silence = Feed(y, u, u, None)
    leaves, layout = jax.tree.flatten(jax.lax.scan(body, carry, silence)[0])
    moving = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    edges = np.cumsum([leaves[k].size for k in moving] + [m, p])
    if (n := int(edges[-2])) > _MAX_STATES:
        raise ValueError(f"The system would have {n:,} states, and the limit is {_MAX_STATES:,}.")
    outputs = {}

    def step(vector: Array) -> Array:
        *parts, held, y, u = jnp.split(vector, edges)
        changed = dict(zip(moving, parts, strict=True))
        moved = [
            leaf + changed[k].reshape(leaf.shape) if k in changed else leaf
            for k, leaf in enumerate(leaves)
        ]
        carry, row = body(layout.unflatten(moved), Feed(y, held, u, None))
        # Turning each ring back by the slot just written makes it a shift register.
        carry = jax.tree.map(
            lambda a: (
                a._replace(values=jnp.roll(a.values, -1, 0)) if isinstance(a, DelayLine) else a
            ),
            carry,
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
        raise ValueError(
            f"This {type(observer).__name__} is not linear, so it is no linear system."
        )
    A, B, C = matrix[:n, :n][np.ix_(kept, kept)], matrix[:n, n:][kept], matrix[n:, :n][:, kept]
    return System(A, B, C, matrix[n:, n:], dt, outputs)


def _needed(A: Array, C: Array) -> Array:
    """The states from which some path leads to an output."""
    feeds, needed = scipy.sparse.csr_array((A != 0).T.astype(float)), C.any(axis=0)
    while (more := (feeds @ needed > 0) & ~needed).any():
        needed = needed | more
    return needed
