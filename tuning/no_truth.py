"""θ tuned with no truth and no loss given, against the best θ, under six kinds of noise."""

import numpy as np
from common import Row, near, report
from derivatives import SCORED, TARGETS, T, measured, signals
from matplotlib.axes import Axes

import jaxobs as jo

CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)
THETAS = np.geomspace(5, 1000, 120)


def errors(y: np.ndarray, truth: np.ndarray) -> list[float]:
    """The velocity's error in percent: tuned by prediction, with no loss given, and at best."""
    log = jo.Log(T, y)

    def error(theta: float) -> float:
        velocity = np.asarray(jo.estimate(CHAIN.replace(theta=theta), log, "auto").x)[:, 1]
        return 100 * float(
            np.linalg.norm((velocity - truth)[SCORED]) / np.linalg.norm(truth[SCORED])
        )

    fits = [jo.tune(CHAIN, log, loss=loss) for loss in ("prediction", None)]
    return [*(error(fit.observer.theta) for fit in fits), min(map(error, THETAS))]


def study(quick: bool, ax: Axes) -> list[Row]:
    rows, cases = [], signals()
    for noise in ["white 1 %", "filtered at 50 Hz"] if quick else TARGETS:
        each = np.array(
            [
                errors(measured(x, noise, np.random.default_rng([seed, k])), velocity)
                for seed in range(1 if quick else 3)
                for k, (x, velocity, _) in enumerate(cases)
            ]
        )
        print(f"{noise}: at worst {(each[:, 1] / each[:, 2]).max():.3f} times the best")
        rows.append(near(noise, *np.exp(np.log(each).mean(axis=0)), "the best θ", 0.1))
    noises = [row.study for row in rows]
    ax.semilogx([row.start / row.reference for row in rows], noises, "s", label="prediction error")
    ax.semilogx([row.tuned / row.reference for row in rows], noises, "o", label="no loss given")
    ax.set(xlabel="velocity error, over that of the best θ")
    return rows


if __name__ == "__main__":
    report(study)
