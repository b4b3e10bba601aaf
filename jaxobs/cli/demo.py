"""`jaxobs demo`: tune a high-gain observer on a noisy nonlinear plant."""

import argparse

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from ..data.estimates import Estimate
from ..numerics.arrays import Array
from ..observers.high_gain.observer import HighGainObserver
from ..plants.normal_forms import TriangularPlant
from ..running.estimate import estimate
from ..simulation.scenario import Scenario
from ..simulation.simulate import simulate
from ..tuning.tune import tune
from .files import prepare, write_all

START, SKIP = (1.0, 9.0), 10.0


def stiffening_spring(x: Array, u: Array) -> Array:
    return jnp.array([0.0, -2 * x[0] - x[1] - jnp.exp(x[0]) + u[0]])


def drive(t: Array) -> Array:
    return 10 * jnp.sin(t)


def load(t: Array) -> Array:
    return 150 * jnp.sin(0.1 * jnp.pi * t) + 100 * jnp.sin(0.12 * jnp.pi * t)


def scenario(noise: float = 0.01) -> Scenario:
    plant = TriangularPlant(2, stiffening_spring)
    return Scenario(plant, np.arange(4000) * 0.01, x0=(5, 20), u=drive, d=load, noise=noise)


def command(options: argparse.Namespace) -> None:
    prepare(options, "demo.png")
    figure = _demonstrate()
    write_all(options, {"demo.png": lambda path: figure.savefig(path, dpi=110)})


def _demonstrate() -> Figure:
    """Tune θ from 3, print the error before and after on fresh noise, and draw both."""
    before = HighGainObserver(TriangularPlant(2, stiffening_spring), theta=3.0, gains=(6, 11, 6))
    experiment = scenario()
    fit = tune(before, experiment, skip=SKIP, x0=START)
    log = simulate(experiment, key=1)
    kept = log.t >= SKIP
    truth = np.asarray(log.d)

    def rms(result: Estimate) -> float:
        return float(np.sqrt(np.mean((np.asarray(result.d) - truth)[kept] ** 2)))

    figure = Figure(figsize=(9, 6), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=(3, 2))
    print("RMS error of the disturbance estimate, on noise that was not tuned on:")
    for name, observer, colour in (("before", before, "C1"), ("after", fit.observer, "C0")):
        result, theta = estimate(observer, log, START), float(observer.parameter("theta"))
        print(f"  {name + ' tuning:':15} theta = {theta:5.2f}, error = {rms(result):.2f}")
        label = f"{name} tuning: θ = {theta:.3g}, RMS error {rms(result):.3g}"
        top.plot(log.t[kept], np.asarray(result.d)[kept], colour, lw=1, label=label)
    top.plot(log.t[kept], truth[kept], "k--", lw=1, label="true disturbance")
    top.set(xlabel="time (s)", ylabel="disturbance d")
    top.set_title("An unknown force, recovered from a noisy position")
    top.legend()

    thetas = np.geomspace(2, 100, 50)
    errors = [rms(estimate(before.replace(theta=theta), log, START)) for theta in thetas]
    bottom.loglog(thetas, errors, "0.4", label="every θ, by brute force")
    for name, observer, colour in (("start", before, "C1"), ("tuned", fit.observer, "C0")):
        error = rms(estimate(observer, log, START))
        bottom.plot(observer.parameter("theta"), error, "o", color=colour, label=name)
    bottom.set(xlabel="θ (rad/s)", ylabel="RMS error of d")
    bottom.legend()
    return figure
