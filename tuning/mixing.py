"""Tune a mixing period from 4.0 s to the true 4.5 s; then tune the period and poles together."""

import jax.numpy as jnp
import numpy as np
import scipy.signal
from common import Row, better, fresh_judge, report
from matplotlib.axes import Axes

import jaxobs as jo


def study(quick: bool, ax: Axes) -> list[Row]:
    plant, t = jo.LinearPlant([[0, 1], [-1, 0]], [0, 1], [1, 0]), np.arange(6001) * 0.01
    sawtooth = 1 + 2 * scipy.signal.sawtooth(2 * np.pi * t / 4.5, 0.3)
    scenario = jo.Scenario(plant, t, (1, 0), 2 + 3 * jnp.sin(0.3 * t), None, sawtooth, noise=0.05)
    start, log = jo.MixingObserver(plant, 4.0, (-1, -2)), jo.simulate(scenario, key=0)
    rows, tuned = [], start
    for name, data in [("without", jo.Log(t, log.y, log.u)), ("with", log)]:
        tuned = jo.tune(start, data, ["period"], skip=20).observer
        period = float(tuned.period)
        met = abs(period / 4.5 - 1) < 0.002
        rows.append(Row(f"Mixing period (s), {name} truth", 4, period, 4.5, "within 0.2 %", met))
    if quick:
        return rows
    both = jo.tune(tuned, scenario, ["period", "poles"], skip=20, runs=8).observer
    judge = fresh_judge(scenario, "x", 20, runs=16)
    errors = judge(start), judge(both), judge(tuned)
    periods = np.union1d(np.linspace(3, 6, 300), tuned.period)
    ax.semilogy(
        periods, [judge(start.replace(period=p)) for p in periods], "0.5", label="any period"
    )
    ax.plot(4.0, errors[0], "o", label="start")
    ax.plot(tuned.period, errors[2], "o", label="period tuned")
    ax.plot(both.period, errors[1], "o", label="period and poles tuned")
    ax.set(xlabel="period (s)", ylabel="mean squared error of x")
    return [*rows, better("Mixing period and poles", *errors, "the period alone")]


if __name__ == "__main__":
    report(study)
