"""Tune a functional observer's poles, to balance sensor noise against lag on a drifting load."""

import itertools

import jax.numpy as jnp
import numpy as np
from common import Row, fresh_judge, near, report, scored
from matplotlib.axes import Axes

import jaxobs as jo


def study(quick: bool, ax: Axes) -> list[Row]:
    plant = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0], G=[0, 1]).discretize(0.01)
    scenario = jo.Scenario(plant, np.arange(3000) * 0.01, d=lambda t: jnp.sin(0.5 * t), noise=1e-3)
    start, judge = jo.FunctionalObserver(plant, poles=0.5), fresh_judge(scenario, "d", 3, runs=8)
    tuned = jo.tune(start, scenario, skip=3, weights={"d": 1}).observer

    def with_poles(radius: float, damping: float) -> jo.FunctionalObserver:
        return start.replace(
            poles=np.exp(0.01 * np.roots([1, 2 * damping * radius, radius**2]) + 0j)
        )

    side = 15 if quick else 60
    radii, dampings = np.geomspace(2, 70, side), np.geomspace(0.3, 3, side)
    grid = np.array(list(map(scored(judge, with_poles), itertools.product(radii, dampings))))
    shades = ax.contourf(radii, dampings, np.log10(grid).reshape(side, side).T, 20)
    ax.figure.colorbar(shades, label="log₁₀ of the mean squared error of d")
    for name, observer, style in [("start", start, "C1o"), ("tuned", tuned, "C3*")]:
        _, total, product = np.poly(np.log(observer.poles + 0j) / 0.01).real
        ax.plot(np.sqrt(product), total / np.sqrt(4 * product), style, ms=10, label=name)
    ax.set(xlabel="natural frequency (rad/s)", ylabel="damping ratio")
    return [near("Functional poles", judge(start), judge(tuned), grid.min(), "a grid", 0.02)]


if __name__ == "__main__":
    report(study)
