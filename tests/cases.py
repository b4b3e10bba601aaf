"""The observers that the contract suite runs. One line adds another."""

from typing import NamedTuple

import jax.numpy as jnp

import jaxobs as jo

DT = 0.02


class Case(NamedTuple):
    observer: jo.AbstractObserver
    params: tuple[str, ...]
    inputs: int = 1
    outputs: int = 1
    uneven: bool = True


def spring(x, u):
    return jnp.array([0.0, -2 * jnp.sin(x[0]) - x[1] + u[0]])


SPRING = jo.TriangularPlant(2, spring)
AXES = jo.TriangularPlant(2, channels=2)

# fmt: off
CASES = {
    "high gain": Case(jo.HighGainObserver(SPRING, 7.0, (6, 11, 6)), ("theta", "gains")),
    "high gain, continuous": Case(jo.HighGainObserver(AXES, (5.0, 9.0), predictor=False, disturbance_degree=1), ("theta",), 0, 2),
}
# fmt: on
