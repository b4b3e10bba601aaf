"""Tune a bad pair of least-squares delays, for an oscillator whose frequency is known to ±10 %."""

import itertools

import jax
import numpy as np
from common import Row, better, fresh_judge, near, report, scored
from matplotlib.axes import Axes

import jaxobs as jo

PLANT, SKIP = jo.HarmonicOscillator(100).plant, 0.07


def uncertain_oscillator() -> jo.Scenario:
    def randomize(key: jax.Array) -> dict[str, jo.LinearPlant]:
        omega = jax.random.uniform(key, minval=90, maxval=110)
        return {"plant": jo.LinearPlant([[0, omega**2], [-1, 0]], None, [1, 1])}

    return jo.Scenario(PLANT, np.arange(400) * 1e-3, (100, 0), noise=0.5, randomize=randomize)


def study(quick: bool, ax: Axes) -> list[Row]:
    scenario, start = (
        uncertain_oscillator(),
        jo.LeastSquaresObserver(PLANT, jo.Delays((0.043, 0.044))),
    )
    tuned = jo.tune(
        start, scenario, skip=SKIP, bounds={"delays": (0, 0.05)}, runs=32 if quick else 64
    ).observer
    judge = fresh_judge(scenario, "x", SKIP, runs=16 if quick else 128)
    score = scored(judge, lambda *pair: start.replace(delays=pair))
    pairs = list(itertools.combinations(np.linspace(0, 0.05, 26 if quick else 101), 2))
    grid = np.array([score(pair) for pair in pairs])
    cloud = ax.scatter(*np.transpose(pairs), s=12, c=np.log10(np.minimum(grid, 1e4)), marker="s")
    ax.figure.colorbar(cloud, label="log₁₀ of the mean squared error")
    ax.plot(0.043, 0.044, "C1o", label="start")
    ax.plot(*np.sort(tuned.operator.delays), "C3*", ms=12, label="tuned")
    ax.set(xlabel="shorter delay (s)", ylabel="longer delay (s)")
    errors = judge(start), judge(tuned)
    return [
        better("Least-squares delays", *errors, score((0.001, 0.013)), "delays (0.001, 0.013)"),
        near("Least-squares delays", *errors, grid.min(), "a grid", 0.02),
    ]


if __name__ == "__main__":
    report(study)
