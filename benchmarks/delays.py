"""What a plant's delay adds to a step."""

import functools
import tempfile
from collections.abc import Iterator

import numpy as np
from imperfect import jittered
from peers import DT, N, T, per_sample
from timing import Row, at_most, race

import jaxobs as jo

LATE = 100 * DT
OBSERVERS = {
    "Luenberger": lambda plant: jo.LuenbergerObserver(plant, -20),
    "Kalman": lambda plant: jo.KalmanObserver(plant, (0, 1, 100), 1e-4, 1.0),
}


def spring(C: object = (1, 0), **delays: object) -> jo.LinearPlant:
    return jo.LinearPlant([[0, 1], [-4, -1]], [0, 1], C, G=[0, 1], **delays)


def delays() -> Iterator[Row]:
    y = np.sin(T) + 0.01 * np.random.default_rng(0).normal(size=N)
    even, uneven = (jo.Log(t, y, np.cos(T)) for t in (T, jittered(T)))
    plants = spring(), spring(input_delay=LATE), spring(output_delay=LATE)
    for label, build in OBSERVERS.items():
        observers = list(map(build, plants))
        with tempfile.TemporaryDirectory() as folder:
            codes = [
                jo.export_c(o, DT, folder, f"o{k}", "float64") for k, o in enumerate(observers)
            ]
        runs = {
            "even stamps": [functools.partial(jo.estimate, o, even) for o in observers],
            "even stamps, in C": [functools.partial(code.estimate, even) for code in codes],
            "1 % jitter": [functools.partial(jo.estimate, o, uneven) for o in observers],
        }
        for stamps, calls in runs.items():
            is_even = stamps.startswith("even")
            none, *others = race(*calls, rounds=40 if is_even else 3)
            for kind, late in zip(("input", "output"), others, strict=True):
                work = f"{label}, an {kind} delay of 100 samples, {stamps}, against none"
                row = at_most(work, late.best, none.best, 2, per_sample(late.best, none.best))
                yield row if is_even else row._replace(target="", met=None)

    rows = np.arange(N // 50)
    camera = jo.Log(T[rows], np.c_[np.where(rows % 10, np.nan, y[rows]), y[rows]], np.cos(T[rows]))
    lags = 0, 10, 30, 100
    filters = [OBSERVERS["Kalman"](spring(np.eye(2), output_delay=(k * DT, 0))) for k in lags]
    none, *others = race(*(functools.partial(jo.estimate, o, camera) for o in filters), rounds=3)
    for lag, late in zip(lags[1:], others, strict=True):
        measured = (
            f"{late.best / none.best:.0f}× the time ({late.best / len(rows) * 1e6:.0f} µs a sample)"
        )
        yield Row(
            f"Kalman, one of two outputs {lag} samples late, against none", measured, "", None
        )
