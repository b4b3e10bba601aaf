"""An observer written again in other units, by the unit that each argument carries."""

from typing import NamedTuple

import numpy as np

import jaxobs as jo
from jaxobs.storage.encoding import arguments_of

SECONDS = ("period", "max_period", "delays", "window", "max_delay", "memory")
SECONDS += ("input_delay", "output_delay")
PER_SECOND = ("theta", "band", "filters", "rates", "fast_rate")
COUNTS = ("states", "inputs", "disturbances", "order", "channels", "tones", "disturbance_degree")
CHOICES = ("form", "method", "kernel", "predictor", "zero_mean", "bias", "narrow", "unbiased")
UNITLESS = (*COUNTS, *CHOICES, "full_covariance", "gains", "orders", "gate")
# The input keeps its units.
UNITLESS += ("u_offset", "coulomb", "offset", "gravity", "phase", "measures")


class Units(NamedTuple):
    """What the numbers of each signal are multiplied by."""

    x: np.ndarray
    d: np.ndarray
    y: np.ndarray
    t: float


def other_units(observer, rng, decades=5):
    plant, t = observer.plant, 1e3
    y = 10 ** rng.uniform(-decades, decades, 1 if plant is None else plant.outputs)
    if isinstance(observer, jo.LeastSquaresObserver) and len(observer.analysis().W) > plant.states:
        # Its fit weighs each row in that row's own units.
        y, t = np.full_like(y, y[0]), 1.0
    if isinstance(plant, jo.LinearPlant | jo.NonlinearPlant):
        x, d = (10 ** rng.uniform(-decades, decades, n) for n in (plant.states, plant.disturbances))
        return Units(x, d, y, t)
    if isinstance(plant, jo.DrivePlant) and plant.gravity:
        y = np.ones(1)  # It is in radians.
    order = 0 if plant is None else plant.states // plant.outputs
    # A disturbance that adds to the input has the input's units, which stay.
    d = y / t**order if isinstance(plant, jo.TriangularPlant) else np.ones(1)
    return Units(np.outer(t ** -np.arange(order), y).ravel(), d, y, t)


def converted(thing, units):
    if isinstance(thing, tuple):
        return tuple(converted(part, units) for part in thing)
    given = arguments_of(thing)
    if isinstance(thing, jo.LuenbergerObserver) and thing.plant.outputs > 1:
        # Then the poles do not fix the gain.
        given |= {"poles": None, "gain": thing.gain}
    return type(thing)(
        **{n: None if v is None else _argument(thing, n, v, units) for n, v in given.items()}
    )


def _argument(owner, name, value, units):
    x, d, y, t = units
    per_step = 1 if getattr(getattr(owner, "plant", owner), "dt", None) else 1 / t
    state = np.concatenate([x, d])
    if name in ("plant", "operator", "observer"):
        return converted(value, units)
    if name in (*SECONDS, "dt", *PER_SECOND):
        return np.multiply(value, 1 / t if name in PER_SECOND else t)
    if name == "phi" and isinstance(owner, jo.TriangularPlant):
        return lambda z, u: value(z / x, u) * x / t
    if name == "phi":
        return lambda v: value(v / y[0]) * x / t
    if name in ("f", "h"):
        return lambda z, u, w: value(z / x, u, w / d) * (x * per_step if name == "f" else y)
    if isinstance(owner, jo.KalmanObserver) and name in ("Q", "R", "P0"):
        sizes = y if name == "R" else state
        factor = np.outer(sizes, sizes) if np.ndim(value) == 2 else sizes**2
        return value * factor * (per_step if name == "Q" else 1)
    if name == "covariances":
        return value[0] * np.outer(x, x) / t, value[1] * np.outer(y, y) * t
    if name == "B" and isinstance(owner, jo.FunctionalObserver):
        return value
    factors = {
        "A": lambda: np.outer(x, 1 / x) * per_step,
        "B": lambda: x[:, None] * per_step,
        "C": lambda: np.outer(y, 1 / x),
        "wrap": lambda: y,
        "y_offset": lambda: y,
        "inertia": lambda: t / x[-1],
        "viscous": lambda: 1 / x[-1],
        "D": lambda: y[:, None],
        "G": lambda: np.outer(x, 1 / d) * per_step,
        "G2": lambda: np.outer(y, 1 / d),
        "b": lambda: x / t,
        "poles": lambda: per_step,
        "gain": lambda: np.outer(state, 1 / y) * per_step,
        "functional": lambda: 1 / x[None],
        "k": lambda: t ** -np.arange(1.0, len(x) + 1),
        "gamma": lambda: 1 / (t * y[0] ** 2),
    }
    # An argument that is in none of these lists raises a KeyError.
    return value if name in UNITLESS else value * factors[name]()
