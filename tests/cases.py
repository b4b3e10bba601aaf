"""The observers that the contract suite runs. One line adds another."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxobs as jo

DT = 0.02


class Case(NamedTuple):
    observer: jo.AbstractObserver
    params: tuple[str, ...]
    inputs: int = 1
    outputs: int = 1
    uneven: bool = True
    # Whether it integrates a flow between samples, for which `solver=` can stand in.
    has_flow: bool = True
    # How near its own solver comes to an adaptive one. One step cannot resolve a drive's reversal.
    solver_error: float = 3e-4


class Smoother(jo.AbstractObserver):
    """An observer of a user's own, which says nothing of its domain. Unstable past 2 `unit`."""

    gain: jax.Array
    unit: float = eqx.field(static=True, default=1.0)
    plant = jo.LinearPlant(1, None, 1, dt=1)

    def start(self, design, x0):
        return x0

    def predict(self, design, x, sample):
        return x

    def jump(self, design, x, sample):
        return x + self.gain / self.unit * jnp.where(sample.present, sample.y - x, 0.0)

    def readout(self, design, x, sample):
        return jo.Estimate(x=x)


def spring(x, u):
    return jnp.array([0.0, -2 * jnp.sin(x[0]) - x[1] + u[0]])


def swing(x, u, d):
    return jnp.array([x[1], -4 * jnp.sin(x[0]) - x[1] + u[0] + d[0]])


def swing_sensors(x, u, d):
    return jnp.array([x[0] + 0.2 * jnp.sin(x[0]), 0.1 * x[1] + 0.3 * u[0]])


def functions_of(observer):
    """What `load` must be given."""
    return {name: getattr(observer.plant, name, None) for name in ("phi", "f", "h")}


SWING = jo.NonlinearPlant(swing, swing_sensors, states=2, inputs=1, disturbances=1)
SPRING = jo.TriangularPlant(2, spring)
AXES = jo.TriangularPlant(2, channels=2)
OSCILLATOR = jo.LinearPlant([[0, 1], [-4, -0.1]], [0, 1], [1, 0], 0.3)
MOTOR = jo.LinearPlant(
    [[0, 1, 0], [0, -1, 1], [0, 0, -20]],
    [[0, 0], [1, 0], [0, 20]],
    [[1, 0, 0], [0, 1, 0.1]],
    [[0, 0.1], [0, 0]],
)
LOADED = jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], 0.2, G=[0, 1])
LATE = jo.LinearPlant(LOADED.A, LOADED.B, LOADED.C, 0.2, G=LOADED.G, input_delay=0.013, output_delay=0.055, max_delay=0.08, u_offset=0.3, y_offset=-0.2)  # fmt: skip
STAGGERED = jo.LinearPlant(MOTOR.A, MOTOR.B, MOTOR.C, input_delay=(0.025, 0.007), output_delay=(0.012, 0.047), max_delay=0.06)  # fmt: skip
LATE_SPRING = jo.TriangularPlant(2, spring, input_delay=0.013, output_delay=0.031, max_delay=0.04)
ARM = jo.DrivePlant(0.5, 0.3, 0.2, 0.1, gravity=2.0, phase=0.4)
FEEDBACK = jo.OutputFeedbackPlant((1, -4), lambda y: jnp.array([-jnp.sin(y), 0]))

# fmt: off
CASES = {
    "high gain": Case(jo.HighGainObserver(SPRING, 7.0, (6, 11, 6)), ("theta", "gains")),
    "high gain, continuous": Case(jo.HighGainObserver(AXES, (5.0, 9.0), predictor=False, disturbance_degree=1), ("theta",), 0, 2),
    "luenberger": Case(jo.LuenbergerObserver(MOTOR, (-5, -6, -7)), ("poles", "A"), 2, 2),
    "luenberger, discrete": Case(jo.LuenbergerObserver(LOADED.discretize(DT), 0.8), ("gain",), uneven=False, has_flow=False),
    "mixing": Case(jo.MixingObserver(OSCILLATOR, 0.7, (-2, -3)), ("period", "poles")),
    "mixing, zero mean": Case(jo.MixingObserver(MOTOR, 0.713, covariances=(1, 0.1), zero_mean=True), ("period",), 2, 2),
    "least squares": Case(jo.LeastSquaresObserver(OSCILLATOR, jo.Delays((0.04, 0.513))), ("delays",)),
    "least squares, mixed": Case(jo.LeastSquaresObserver(MOTOR, [jo.Convolutions((0.5, -9), 0.15), jo.Derivatives(1)]), ("rates", "window"), 2, 2),
    "sinusoid": Case(jo.SinusoidObserver(FEEDBACK, 1, True, (7, 20)), ("memory", "filters", "k")),
    "sinusoid, gradient law": Case(jo.SinusoidObserver(None, band=(5, 15), gamma=2.0), ("gamma",), 0),
    "sinusoid, narrow": Case(jo.SinusoidObserver(None, band=(5, 70), narrow=True), ("memory",), 0, has_flow=False),
    "functional": Case(jo.FunctionalObserver(LOADED.discretize(DT), (0.7, 0.8)), ("poles",), uneven=False, has_flow=False),
    "guarded": Case(jo.GuardedObserver(jo.HighGainObserver(AXES, (20.0, 30.0)), (1.5, None), 6.0), ("theta",), 0, 2),
    "kalman": Case(jo.KalmanObserver(MOTOR, (0.01, 3, 200), [[0.01, 0.002], [0.002, 0.04]]), ("Q", "R", "A"), 2, 2),
    "kalman, extended": Case(jo.KalmanObserver(SWING, (0, 1, 300), (0.01, 0.1), 1.0), ("R", "Q", "P0"), 1, 2),
    "kalman, unscented": Case(jo.KalmanObserver(SPRING, (0, 1, 900), 0.01, (1, 2, 3), "unscented"), ("Q", "R")),
    "kalman, drive": Case(jo.KalmanObserver(ARM, (0, 1, 300), 0.01, 1.0), ("Q", "inertia", "coulomb", "gravity"), solver_error=1e-2),
    "high gain, drive": Case(jo.HighGainObserver(jo.DrivePlant(0.5, 0.3, 0.2, measures="speed"), 7.0), ("theta", "inertia", "coulomb"), solver_error=1e-2),
    "luenberger, delayed": Case(jo.LuenbergerObserver(LATE, (-5, -6, -7)), ("poles", "input_delay", "output_delay", "u_offset", "y_offset")),
    "high gain, delayed": Case(jo.HighGainObserver(LATE_SPRING, 7.0), ("theta", "input_delay", "output_delay")),
    "kalman, delayed": Case(jo.KalmanObserver(STAGGERED, (0.01, 3, 200), (0.01, 0.04)), ("Q", "input_delay", "output_delay"), 2, 2),
}
# fmt: on
