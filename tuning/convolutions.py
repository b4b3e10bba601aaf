"""Tune convolution rates and window on the oscillator of delays.py, against a global search."""

import numpy as np
from common import Row, evolved, fresh_judge, near, report, scored
from delays import PLANT, SKIP, uncertain_oscillator
from matplotlib.axes import Axes

import jaxobs as jo


def study(quick: bool, ax: Axes) -> list[Row]:
    scenario = uncertain_oscillator()
    start = jo.LeastSquaresObserver(PLANT, jo.Convolutions((-30, -35), 0.01), max_delay=0.05)
    bounds = {"rates": (-200, 200), "window": (0.002, 0.05)}
    tuned = jo.tune(start, scenario, skip=SKIP, bounds=bounds, runs=32 if quick else 64).observer
    judge = fresh_judge(scenario, "x", SKIP, runs=16 if quick else 128)
    score = scored(judge, lambda a, b, window: start.replace(rates=(a, b), window=window))
    best = evolved(score, [bounds["rates"], bounds["rates"], bounds["window"]], quick)
    for name, observer in [("start", start), ("tuned", tuned)]:
        taps = observer.analysis(1e-3).taps()[:, 0, 0]
        ax.plot(np.arange(len(taps)), taps, ".-", label=f"{name}: error {judge(observer):.3g}")
    ax.set(xlabel="age of the sample (ms)", ylabel="its weight in x̂₁")
    errors = judge(start), judge(tuned), best
    return [near("Convolution rates and window", *errors, "differential evolution", 0.02)]


if __name__ == "__main__":
    report(study)
