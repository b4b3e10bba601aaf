"""The Kalman filter and its smoother, against dynamax and filterpy; and `differentiate`."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother, make_lgssm_params
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from peers import MASS, N, T, per_sample
from timing import Row, at_most, faster, race, seconds

import jaxobs as jo

MODEL, Q, R = MASS.augmented(), np.diag([1e-4, 1e-3, 1e-1]), np.array([[1.0]])
DIFFERENTIATE = """
import sys, jaxobs as jo
jo.configure()
jo.differentiate(jo.read_log(sys.argv[1], time="time", y="angle"))
"""


def kalman() -> Iterator[Row]:
    y = 100 * np.sin(T) + np.random.default_rng(0).normal(size=N)
    log, observer = jo.Log(T, y, np.zeros(N)), jo.KalmanObserver(MASS, Q, R, np.eye(3))
    # With a missing sample now and then the gain never settles, and each step does all the work.
    gappy = jo.Log(T, np.where(np.arange(N) % 50 == 49, np.nan, y), log.u)
    parameters = make_lgssm_params(np.zeros(3), np.eye(3), MODEL.A, Q, MODEL.C, R)

    def by_filterpy(smoothed: bool) -> np.ndarray:
        peer = KalmanFilter(3, 1)
        peer.F, peer.H, peer.Q, peer.R = MODEL.A, MODEL.C, Q, R
        means, covariances, *_ = peer.batch_filter(y, update_first=True)
        return (peer.rts_smoother(means, covariances)[0] if smoothed else means)[:, :, 0]

    @jax.jit(static_argnums=0)
    def by_dynamax(smoothed: bool, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        if smoothed:
            found = lgssm_smoother(parameters, y)
            return found.smoothed_means, found.smoothed_covariances.diagonal(0, 1, 2)
        found = lgssm_filter(parameters, y)
        return found.filtered_means, found.filtered_covariances.diagonal(0, 1, 2)

    for name, run in (("Kalman filter", jo.estimate), ("Smoother", jo.smooth)):
        est, smoothed = run(observer, log), run is jo.smooth
        for means in (by_filterpy(smoothed), by_dynamax(smoothed, log.y)[0]):
            assert_allclose(np.hstack([est.x, est.d]), means, atol=1e-3)
        ours, unsettled, dynamax, filterpy = race(
            lambda run=run: run(observer, log),
            lambda run=run: run(observer, gappy),
            lambda smoothed=smoothed: by_dynamax(smoothed, log.y),
            lambda smoothed=smoothed: by_filterpy(smoothed),
            rounds=4,
        )
        for peer, theirs, least in (("dynamax", dynamax, 5), ("filterpy", filterpy, 50)):
            detail = per_sample(ours.best, theirs.best)
            yield faster(f"{name}, against {peer}", ours.best, theirs.best, least, detail)
        ratio, times = dynamax.best / unsettled.best, per_sample(unsettled.best, dynamax.best)
        detail = f"{ratio:.1f}× faster ({times})"
        yield Row(f"{name}, never settled, against dynamax", detail, "", None)

    constant = jo.LuenbergerObserver(MASS, gain=jo.kalman_gain(MASS, Q, R))
    ours, theirs = race(lambda: jo.estimate(observer, log), lambda: jo.estimate(constant, log))
    detail = per_sample(ours.best, theirs.best)
    yield at_most(
        "Kalman filter, against our Luenberger observer", ours.best, theirs.best, 3, detail
    )


def first_derivatives() -> Iterator[Row]:
    work = "`differentiate` on the pendulum's 55,001 samples, in a new process"
    path = Path(os.environ.get("JAXOBS_DATA", "")) / "pendulum/swing.csv"
    if not path.exists():
        yield Row(work, "skipped: set JAXOBS_DATA to the folder of measured data", "", None)
        return
    command = [sys.executable, "-c", DIFFERENTIATE, str(path)]
    best = min(seconds(lambda: subprocess.check_call(command)) for _ in range(3))
    yield Row(work, f"{best:.1f} s", "at most 20 s", best <= 20)
