"""What the studies share: scoring on fresh noise, brute-force references, and the report."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from matplotlib.axes import Axes

import jaxobs as jo

Judge = Callable[[jo.AbstractObserver], float]


class Row(NamedTuple):
    """One result of a study: a figure before and after tuning, and whether it meets its target."""

    study: str
    start: float
    tuned: float
    reference: float
    target: str
    met: bool


def near(study: str, start: float, tuned: float, reference: float, name: str, within: float) -> Row:
    """A row that is met if the tuned error exceeds the reference by at most the share `within`."""
    target = f"within {100 * within:g} % of {name}"
    return Row(study, start, tuned, reference, target, tuned <= (1 + within) * reference)


def better(study: str, start: float, tuned: float, reference: float, name: str) -> Row:
    """A row that is met if the tuned error is below the reference."""
    return Row(study, start, tuned, reference, f"below {name}", tuned < reference)


def fresh_judge(
    scenario: jo.Scenario, signal: str, skip: float, runs: int, x0: Any = None
) -> Judge:
    """A function that gives an observer's mean squared error in `signal`, on fresh noise."""
    logs = [jo.simulate(scenario, key=1000 + k) for k in range(runs)]
    first, kept = logs[0], logs[0].t >= logs[0].t[0] + skip
    y, truth = (np.stack([getattr(log, name) for log in logs]) for name in ("y", signal))

    @eqx.filter_jit
    def error(observer: jo.AbstractObserver, y: jax.Array, truth: jax.Array) -> jax.Array:
        def one(y: jax.Array) -> jax.Array:
            log = jo.Log(first.t, y, first.u, smooth_input=first.smooth_input)
            return getattr(jo.estimate(observer, log, x0), signal)

        return jnp.mean(jnp.sum((jax.vmap(one)(y) - truth)[:, kept] ** 2, axis=-1))

    return lambda observer: float(np.nan_to_num(error(observer, y, truth), nan=np.inf))


def scored(judge: Judge, build: Callable[..., jo.AbstractObserver]) -> Callable[[Any], float]:
    """A function that gives the error of `build(*point)`, or infinity for an invalid observer."""

    def score(point: Any) -> float:
        try:
            return judge(build(*point))
        except ValueError:
            return np.inf

    return score


def evolved(score: Callable[[Any], float], box: list[tuple[float, float]], quick: bool) -> float:
    """The least score that SciPy's differential evolution finds in `box`."""
    size, generations = (6, 10) if quick else (15, 60)
    found = scipy.optimize.differential_evolution(
        lambda point: min(np.log(score(point)), 50.0),
        box,
        popsize=size,
        maxiter=generations,
        tol=1e-4,
        polish=False,
        rng=0,
    )
    return float(np.exp(found.fun))


def report(study: Callable[[bool, Axes], list[Row]]) -> None:
    """Run a study in full, print its rows, save its figure, and fail if it misses a target."""
    jo.configure()
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    rows = study(False, ax)
    for row in rows:
        print(
            f"{row.study}: start {row.start:.5g}, tuned {row.tuned:.5g}, reference "
            f"{row.reference:.5g}; {row.target}: {'met' if row.met else 'MISSED'}"
        )
    ax.legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(Path("figures") / f"{Path(sys.argv[0]).stem}.png", dpi=100)
    sys.exit(not all(row.met for row in rows))
