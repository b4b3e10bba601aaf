"""Tune both laws of the sinusoid observer, on a tone that drifts from 1 to 1.3 rad/s."""

import jax.numpy as jnp
import numpy as np
from common import Row, evolved, fresh_judge, near, report, scored
from matplotlib.axes import Axes

import jaxobs as jo

SKIP, RADIUS, DAMPING = 60.0, (0.3, 10.0), 0.3


def study(quick: bool, ax: Axes) -> list[Row]:
    plant = jo.OutputFeedbackPlant((1, -1), lambda y: jnp.array([-(y**3), 0]))
    t = np.arange(0, 150, 0.05 if quick else 0.01)
    scenario = jo.Scenario(plant, t, d=lambda t: jnp.sin(t + 0.001 * t**2), noise=0.01)
    judge, log = fresh_judge(scenario, "d", SKIP, 4), jo.simulate(scenario, key=1)
    default = jo.SinusoidObserver(plant, band=(0.5, 5))
    paper = jo.SinusoidObserver(plant, k=(-3, -2), F=[[-3, 1], [-2, 0]], G=(0, 1), gamma=(1e3, 1e3))

    def least_squares(log_memory: float, radius: float, damping: float) -> jo.SinusoidObserver:
        poles = np.roots([1, 2 * damping * radius, radius**2])
        if np.abs(poles).max() > RADIUS[1] or -poles.real.max() < RADIUS[0]:
            raise ValueError("outside the bounds")
        return default.replace(memory=np.exp(log_memory), filters=poles + 0j)

    cases = {
        "Sinusoid memory and filters": (
            default,
            {"memory": (0.5, 100), "filters": jo.Poles(RADIUS, DAMPING)},
            least_squares,
            [np.log((0.5, 100)), RADIUS, (DAMPING, 3)],
        ),
        "Sinusoid Γ": (
            paper,
            {"gamma": (1, 1e4)},
            lambda *logs: paper.replace(gamma=np.exp(logs)),
            [np.log((1, 1e4))] * 2,
        ),
    }
    rows = []
    for name, (start, bounds, build, box) in list(cases.items())[: 1 if quick else 2]:
        tuned = jo.tune(
            start, scenario, skip=SKIP, bounds=bounds, weights={"d": 1}, runs=2 if quick else 4
        ).observer
        best = evolved(scored(judge, build), box, quick)
        rows.append(near(name, judge(start), judge(tuned), best, "differential evolution", 0.02))
        for label, observer in [("untuned", start), ("tuned", tuned)]:
            errors = np.asarray(jo.estimate(observer, log).d - log.d).reshape(30, -1)
            ax.semilogy(np.arange(2.5, 150, 5), errors.std(axis=1), label=f"{name}, {label}")
    ax.set(xlabel="time (s)", ylabel="RMS error of d over 5 s")
    return rows


if __name__ == "__main__":
    report(study)
