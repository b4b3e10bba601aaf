"""`differentiate` against its peers: velocities of four signals under six noises, with no model."""

import numpy as np
import scipy.integrate
import scipy.signal
from common import Row, near, report
from matplotlib.axes import Axes
from pynumdiff import butterdiff
from pynumdiff.optimize import optimize

import jaxobs as jo

RATE, SAMPLES, SCORED = 500, 4000, slice(400, 3800)
T = np.arange(SAMPLES) / RATE
# The errors that the manual gives for each noise, in percent: causal, and smoothed.
TARGETS = {
    "white 0.1 %": (0.45, 0.094),
    "white 1 %": (2.3, 0.58),
    "white 10 %": (9.3, 3.0),
    "filtered at 125 Hz": (2.8, 0.77),
    "filtered at 50 Hz": (3.6, 1.0),
    "quantised in steps of 0.02": (1.5, 0.26),
}
METHODS = ("high gain", "Kalman", "causal", "butterdiff", "filtfilt", "smoothed")
Signal = tuple[np.ndarray, np.ndarray, float]


def signals() -> list[Signal]:
    """The four signals, each as its position scaled to ±1, its velocity, and its band in Hz."""

    def lorenz(t: float, s: np.ndarray) -> list[float]:
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    x, y, _ = scipy.integrate.solve_ivp(lorenz, (0, 8), [-8, 7, 27], t_eval=T, rtol=1e-11).y
    phase, fine = 2 * np.pi * (0.3 * T + 0.15 * T**2), np.arange(20 * SAMPLES) / (20 * RATE)
    speed = np.clip(2.5 * scipy.signal.sawtooth(2 * np.pi * fine / 2.5, 0.5), -1, 1)
    move = scipy.integrate.cumulative_trapezoid(speed, fine, initial=0)
    found = [
        (np.sin(2 * np.pi * T), 2 * np.pi * np.cos(2 * np.pi * T), 1.0),
        (np.sin(phase), 2 * np.pi * (0.3 + 0.3 * T) * np.cos(phase), 3.0),
        (x, 10 * (y - x), 5.0),
        (move[::20], speed[::20], 2.0),
    ]
    return [(2 * (x - x.min()) / np.ptp(x) - 1, 2 * v / np.ptp(x), band) for x, v, band in found]


def measured(x: np.ndarray, noise: str, rng: np.random.Generator) -> np.ndarray:
    """The position `x` as a sensor reads it. `noise` is a key of `TARGETS`, and holds its size."""
    kind, size = noise.split()[0], next(float(word) for word in noise.split() if word[0].isdigit())
    if kind == "quantised":
        return size * np.round(x / size + rng.uniform())
    white = rng.normal(size=2 * SAMPLES)
    if kind == "white":
        return x + size / 100 * white[:SAMPLES]
    filtered = scipy.signal.lfilter(*scipy.signal.butter(2, size, fs=RATE), white)[SAMPLES:]
    return x + 0.01 * filtered / filtered.std()


def errors(y: np.ndarray, truth: np.ndarray, band: float, with_peers: bool) -> list[float]:
    """The velocity's error by each of `METHODS`, in percent. Only `filtfilt` is told the truth."""

    def error(velocity: np.ndarray) -> float:
        return 100 * float(
            np.linalg.norm((velocity - truth)[SCORED]) / np.linalg.norm(truth[SCORED])
        )

    def filtfilt(order: int, cutoff: float) -> np.ndarray:
        sections = scipy.signal.butter(order, cutoff, fs=RATE, output="sos")
        return np.gradient(scipy.signal.sosfiltfilt(sections, y, padlen=1000), T)

    log, chain = jo.Log(T, y), jo.TriangularPlant(2)
    found = jo.differentiate(log)
    causal, smoothed = (error(est.x[:, 1]) for est in (found.causal, found.smoothed))
    if not with_peers:
        return [np.nan, np.nan, causal, np.nan, np.nan, smoothed]
    peers = [
        jo.tune(jo.HighGainObserver(chain, 10.0), log, loss="prediction").observer,
        jo.tune(jo.KalmanObserver(chain, (0, 0, 1), 1), log, skip=0, holdout=0).observer,
    ]
    options = {"search_space_updates": {"filter_order": {2, 4}, "num_iterations": 1}}
    settings = optimize(butterdiff, y, 1 / RATE, bandlimit=band, parallel=False, **options)[0]
    return [
        *(error(np.asarray(jo.estimate(peer, log).x)[:, 1]) for peer in peers),
        causal,
        error(butterdiff(y, 1 / RATE, **settings)[1]),
        min(error(filtfilt(order, f)) for order in (2, 4) for f in np.geomspace(1, 100, 30)),
        smoothed,
    ]


def study(quick: bool, ax: Axes) -> list[Row]:
    """A row's `start` is a peer's error: high gain's if causal, and `butterdiff`'s if smoothed."""
    rows, noises, cases = [], ["filtered at 50 Hz"] if quick else list(TARGETS), signals()
    table = np.zeros((len(noises), len(METHODS)))
    print("Geometric means of the velocity's error, in percent:", ", ".join(METHODS))
    for means, noise in zip(table, noises, strict=True):
        # No target depends on the peers, so a quick run tries them on one signal only.
        each = [
            errors(
                measured(x, noise, np.random.default_rng([seed, k])),
                velocity,
                band,
                not (quick and k),
            )
            for seed in range(1 if quick else 5)
            for k, (x, velocity, band) in enumerate(cases)
        ]
        means[:] = np.exp(np.nanmean(np.log(each), axis=0))
        print(f"{noise}:", ", ".join(f"{mean:.3g}" for mean in means), flush=True)
        for column, target in zip((2, 5), TARGETS[noise], strict=True):
            name = f"{noise}, {METHODS[column]}"
            rows.append(near(name, means[column - 2], means[column], target, "the manual", 0.15))
    for method, column, marker in zip(METHODS, table.T, "ssoDDo", strict=True):
        ax.semilogx(column, noises, marker, label=method)
    ax.set(xlabel="RMS error of the velocity (%)")
    return rows


if __name__ == "__main__":
    report(study)
