"""Tune a sluggish Luenberger gain, and compare it with the Kalman filter, which is the optimum."""

import numpy as np
import scipy.linalg
from common import Row, near, report
from matplotlib.axes import Axes

import jaxobs as jo

PROCESS, SENSOR = 0.1, 0.3


def random_plant(states: int, outputs: int) -> jo.LinearPlant:
    rng = np.random.default_rng(states)
    A = rng.normal(size=(states, states))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    return jo.LinearPlant(A, None, rng.normal(size=(outputs, states)), dt=1.0)


def sluggish(plant: jo.LinearPlant) -> jo.LuenbergerObserver:
    return jo.LuenbergerObserver(plant, gain=jo.kalman_gain(plant, 1e-4 * PROCESS**2, SENSOR**2))


def expected_error(plant: jo.LinearPlant, gain: np.ndarray) -> float:
    """The mean squared error on endless fresh noise, from a Lyapunov equation."""
    kept = np.eye(plant.states) - gain @ plant.C
    added = PROCESS**2 * kept @ kept.T + SENSOR**2 * gain @ gain.T
    return float(np.trace(scipy.linalg.solve_discrete_lyapunov(kept @ plant.A, added)))


def study(quick: bool, ax: Axes) -> list[Row]:
    rows = []
    for states, outputs in [(2, 1), (8, 3)]:
        plant, name = random_plant(states, outputs), f"Luenberger gain, {states} states"
        scenario = jo.Scenario(plant, np.arange(2000), noise=SENSOR, process_noise=PROCESS)
        start = sluggish(plant)
        fit = jo.tune(start, scenario, ["gain"])
        gains = start.gain, fit.observer.gain, jo.kalman_gain(plant, PROCESS**2, SENSOR**2)
        errors = [expected_error(plant, gain) for gain in gains]
        rows.append(near(name, *errors, "the Kalman filter", 0.01))
        ax.semilogy(fit.history / errors[2], label=name)
    ax.axhline(1, color="k", ls="--", label="Kalman filter")
    ax.set(xlabel="step", ylabel="loss over the Kalman filter's")
    return rows


if __name__ == "__main__":
    report(study)
