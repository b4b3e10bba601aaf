"""One log at a time, against numba, python-control, pyadrc, filterpy and dynamax."""

import warnings
from collections.abc import Callable, Iterator

import control
import jax
import numba_peers
import numpy as np
import pyadrc
import scipy.linalg
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from timing import Row, at_most, faster, race

import jaxobs as jo
from jaxobs.cli import demo

N, DT = 100_000, 0.01
T = np.arange(N) * DT
MASS = jo.LinearPlant([[0, 1], [0, 0]], [0, 1], [1, 0], G=[0, 1]).discretize(DT)


def spring_log() -> jo.Log:
    plant = demo.scenario().plant
    return jo.simulate(jo.Scenario(plant, T, (5, 20), demo.drive, demo.load, noise=0.01), key=0)


def per_sample(ours: float, theirs: float) -> str:
    return f"{ours / N * 1e9:,.0f} against {theirs / N * 1e9:,.0f} ns a sample"


def high_gain() -> Iterator[Row]:
    log, plant, x0 = spring_log(), demo.scenario().plant, np.array(demo.START)
    observer, constants = (
        jo.HighGainObserver(plant, 10.0, (6, 11, 6)),
        numba_peers.constants(10, DT),
    )
    y, u = log.y[:, 0], log.u[:, 0]
    ours, theirs = race(
        lambda: jo.estimate(observer, log, x0),
        lambda: numba_peers.estimate(y, u, x0, constants),
        rounds=60,
    )
    est = jo.estimate(observer, log, x0)
    assert_allclose(
        np.hstack([est.x, est.d, est.y]), numba_peers.estimate(y, u, x0, constants), atol=1e-8
    )
    yield at_most(
        "High gain, against numba", ours.best, theirs.best, 2, per_sample(ours.best, theirs.best)
    )

    chained = jax.jit(lambda x: jax.lax.fori_loop(0, N, lambda _, x: jax.numpy.exp(-x), x))
    ours, theirs = race(lambda: chained(1.0), lambda: numba_peers.chained_exp(1.0, N))
    yield Row(
        "One `exp` after another, XLA against numba", per_sample(ours.best, theirs.best), "", None
    )

    def field(t: float, s: np.ndarray, inputs: np.ndarray, _: dict) -> list[float]:
        e = s[0] - inputs[0]
        spring = -2 * s[0] - s[1] - np.exp(s[0]) + inputs[1]
        return [s[1] - 60 * e, s[2] + spring - 1100 * e, -6000 * e]

    system, short = control.nlsys(field, inputs=2, states=3), 1000

    def respond(tolerance: float, samples: int = short) -> np.ndarray:
        options = {"solve_ivp_kwargs": {"rtol": tolerance, "atol": tolerance}}
        inputs = [y[:samples], u[:samples]]
        return control.input_output_response(
            system, T[:samples], inputs, [*x0, 0], **options
        ).states.T

    continuous = jo.HighGainObserver(plant, 10.0, (6, 11, 6), predictor=False)
    est, exact = jo.estimate(continuous, log, x0), respond(1e-11)
    error = np.abs(np.hstack([est.x, est.d])[:short] - exact).max()
    assert error < 1e-3 * np.abs(exact).max()
    # The peer gets the loosest tolerance that comes within a factor of two of our error.
    tolerance = next(
        t for t in np.logspace(-3, -9, 13) if np.abs(respond(t) - exact).max() < 2 * error
    )
    ours, theirs = race(
        lambda: jo.estimate(continuous, log, x0), lambda: respond(tolerance, N), rounds=2
    )
    work = "High gain, continuous output, against python-control `input_output_response`"
    yield faster(work, ours.best, theirs.best, 500, per_sample(ours.best, theirs.best))


def adrc() -> pyadrc.StateSpace:
    return pyadrc.StateSpace(order=2, delta=DT, b0=1.0, w_cl=2.0, k_eso=5.0)


def luenberger() -> Iterator[Row]:
    y, u = np.sin(T) + 0.01 * np.random.default_rng(0).normal(size=N), np.sin(2 * T)
    log, model = jo.Log(T, y, u), MASS.augmented()
    held, Q, R = np.append(0, u[:-1]), np.diag([1e-8, 1e-6, 1e-3]), np.array([[1e-4]])
    P = scipy.linalg.solve_discrete_are(model.A.T, model.C.T, Q, R)
    kalman = jo.LuenbergerObserver(MASS, gain=jo.kalman_gain(MASS, Q, R))
    kept = np.eye(3) - kalman.gain @ model.C
    A, B = kept @ model.A, np.hstack([kalman.gain, kept @ model.B])
    system = control.ss(A, B, A, B, DT)

    def by_control() -> np.ndarray:
        return control.forced_response(system, T, [y, held]).outputs.T

    def by_pyadrc() -> np.ndarray:
        controller, rows = adrc(), np.empty((N, 3))
        for k in range(N):
            controller(y[k], held[k], 0.0)
            rows[k] = controller.eso_states[:, 0]
        return rows

    def by_filterpy() -> np.ndarray:
        peer = KalmanFilter(3, 1, 1)
        peer.F, peer.B, peer.H, peer.Q, peer.R, peer.P = model.A, model.B, model.C, Q, R, kept @ P
        return peer.batch_filter(y, us=held)[0][:, :, 0]

    parameters = make_lgssm_params(
        np.zeros(3), P, model.A, Q, model.C, R, None, model.B, None, np.zeros((1, 1))
    )
    filtered = jax.jit(lambda y, u: lgssm_filter(parameters, y, u).filtered_means)
    peers: dict[str, tuple[Callable[[], np.ndarray], jo.AbstractObserver, int]] = {
        "python-control `forced_response`": (by_control, kalman, 100),
        "pyadrc": (by_pyadrc, jo.LuenbergerObserver(MASS, np.exp(-10 * DT)), 100),
        "filterpy, which also carries a covariance": (by_filterpy, kalman, 100),
        "dynamax, which also carries a covariance": (
            lambda: filtered(log.y, held[:, None]),
            kalman,
            20,
        ),
    }
    for name, (peer, observer, least) in peers.items():
        with warnings.catch_warnings(action="ignore"):
            expected, est = peer(), jo.estimate(observer, log)
        assert_allclose(np.hstack([est.x, est.d]), expected, atol=1e-3)
        ours, theirs = race(lambda observer=observer: jo.estimate(observer, log), peer, rounds=6)
        detail = per_sample(ours.best, theirs.best)
        yield faster(f"Luenberger, against {name}", ours.best, theirs.best, least, detail)


def live_step() -> Iterator[Row]:
    observer, controller = jo.LuenbergerObserver(MASS, np.exp(-10 * DT)), adrc()
    live, state, samples = (
        jo.LiveObserver(observer, DT),
        observer.init(DT),
        np.sin(T[:500]).tolist(),
    )
    fast, plain, theirs = race(
        lambda: all(live.step(y, 0.0) is not None for y in samples),
        lambda: all(observer.step(state, y, 0.0) for y in samples),
        lambda: all(controller(y, 0.0, 0.0) is not None for y in samples),
    )
    assert_allclose(live.step(0.0, 0.0).d, controller(0.0, 0.0, 0.0) * 0 + controller.eso_states[2])
    for name, ours in [("`LiveObserver.step`", fast), ("The pure `step`", plain)]:
        detail = f"{ours.best / 500 * 1e6:.1f} against {theirs.best / 500 * 1e6:.1f} µs"
        yield at_most(f"{name} from Python, against pyadrc", ours.best, theirs.best, 2, detail)
