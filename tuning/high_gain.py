"""Tune θ on the demo's plant, from far too low and far too high; then θ and the gains together."""

import numpy as np
from common import Row, better, fresh_judge, near, report
from matplotlib.axes import Axes

import jaxobs as jo
from jaxobs.cli import demo


def study(quick: bool, ax: Axes) -> list[Row]:
    scenario, options = demo.scenario(noise=0.01), {"skip": demo.SKIP, "x0": demo.START, "runs": 4}
    slow = jo.HighGainObserver(scenario.plant, 3.0, (6, 11, 6))
    judge = fresh_judge(scenario, "d", demo.SKIP, 4 if quick else 16, demo.START)
    thetas = np.geomspace(3, 100, 60 if quick else 400)
    grid = np.array([judge(slow.replace(theta=theta)) for theta in thetas])
    ax.loglog(thetas, grid, "0.5", label="any θ")
    rows, tuned = [], slow
    for start in (slow, slow.replace(theta=100.0)):
        tuned = jo.tune(start, scenario, ["theta"], **options).observer
        name = f"θ from {start.theta:g}"
        rows.append(near(name, judge(start), judge(tuned), grid.min(), "a grid", 0.02))
    both = jo.tune(slow, scenario, ["theta", "gains"], **options).observer
    ax.plot(tuned.theta, judge(tuned), "o", label="θ tuned")
    ax.plot(both.theta, judge(both), "o", label="θ and gains tuned")
    ax.set(xlabel="θ (rad/s)", ylabel="mean squared error of d")
    return [*rows, better("θ and gains", judge(slow), judge(both), judge(tuned), "θ alone")]


if __name__ == "__main__":
    report(study)
