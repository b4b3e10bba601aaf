"""A Kalman filter's accuracy with each sample, its limits, and outputs that wrap."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxobs as jo
from jaxobs.cli.main import main

slow = pytest.mark.slow
CART = jo.LinearPlant([[1, 1], [0, 1]], None, [1, 0], dt=1.0)
FILTER = jo.KalmanObserver(CART, Q=(0, 0.01), R=1.0, P0=(100, 1))
T = np.arange(600.0)
STD = np.where(T % 200 < 150, 2.0, 30.0)
FIXES = jo.Scenario(CART, T, noise=1.0, process_noise=(0, 0.1), y_std=STD)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def fixes():
    return jo.simulate(FIXES, key=0)


def textbook(y, variances):
    """The filtered and the smoothed means of `FILTER`."""
    A, Q, x, P, rows = np.asarray(CART.A), np.diag([0, 0.01]), np.zeros(2), np.diag([100.0, 1]), []
    for value, variance in zip(y, variances, strict=True):
        gain = P[0] / (P[0, 0] + variance)
        x, P = x + gain * (value - x[0]), P - np.outer(gain, P[0])
        rows.append((x, P))
        x, P = A @ x, A @ P @ A.T + Q
    smoothed = [rows[-1][0]]
    for x, P in rows[-2::-1]:
        smoothed.append(x + P @ A.T @ np.linalg.solve(A @ P @ A.T + Q, smoothed[-1] - A @ x))
    return np.array([x for x, _ in rows]), np.array(smoothed[::-1])


def test_each_sample_is_weighed_by_its_accuracy_in_a_log_and_live(fixes):
    # A settled filter must wake when the accuracy changes, and not settle on another than one.
    std = np.where(T < 300, 1.0, np.where(T < 550, 3.0, 1.0))
    expected = textbook(fixes.y[:, 0], std**2)[0]
    np.testing.assert_allclose(jo.estimate(FILTER, jo.Log(T, fixes.y, y_std=std)).x, expected)
    live = jo.LiveObserver(FILTER, 1.0)
    rows = [live.step(y, y_std=None if s == 1 else s).x for y, s in zip(fixes.y, std, strict=True)]
    np.testing.assert_allclose(rows, expected)


@slow
def test_the_smoother_the_pure_step_and_c_weigh_alike(fixes, tmp_path):
    filtered, smoothed = textbook(fixes.y[:, 0], STD**2)
    np.testing.assert_allclose(jo.smooth(FILTER, fixes).x, smoothed, atol=1e-8)
    first = FILTER.step(FILTER.init(1.0), fixes.y[0], y_std=2.0)[1]
    np.testing.assert_allclose(first.x, filtered[0])
    code = jo.export_c(FILTER, 1.0, tmp_path, dtype="float64")
    np.testing.assert_allclose(code.estimate(fixes).x, filtered, atol=1e-8)
    np.testing.assert_allclose(code.live().step(fixes.y[0], y_std=2.0).x, filtered[0])
    assert code.check(fixes) and "observer_step_std(" in code.header.read_text()


@slow
def test_a_late_sensor_keeps_its_accuracies_with_its_samples(fixes):
    late = jo.LinearPlant(CART.A, None, CART.C, dt=1.0, output_delay=3.0)
    found = jo.smooth(jo.KalmanObserver(late, (0, 0.01), 1.0, (100, 1)), fixes).x
    np.testing.assert_allclose(found[:-3], textbook(fixes.y[:, 0], STD**2)[1][3:], atol=1e-6)


@slow
@pytest.mark.long_runs
def test_accuracies_reach_sweeps_tuning_differentiate_and_the_commands(fixes, tmp_path):
    runs = jo.sweep(FILTER, FIXES, key=0, runs=200, skip=50)
    expected = rms(jo.estimate(FILTER, fixes).x_std[50:, 0])
    assert rms(runs.rmse_x[:, 0]) == pytest.approx(expected, rel=0.1)
    fit = jo.tune(FILTER.replace(R=50.0), fixes)
    assert pytest.approx(1, rel=0.2) == fit.observer.R
    errors = [
        rms(jo.differentiate(log, 1).smoothed.x[:, 0] - fixes.x[:, 0])
        for log in (fixes, jo.Log(T, fixes.y))
    ]
    assert errors[0] < 0.8 * errors[1]
    np.savetxt(tmp_path / "gps.csv", np.c_[T, fixes.y, STD], delimiter=",", header="t,north,acc")
    jo.save(tmp_path / "filter.json", FILTER)
    files = [str(tmp_path / name) for name in ("filter.json", "gps.csv")]
    options = ["--y", "north", "--y-std", "acc", "--x0", "0", "0", "--out", str(tmp_path)]
    assert main(["run", *files, *options]) == 0
    written = jo.read_log(tmp_path / "estimates.csv", y="x_0").y
    np.testing.assert_allclose(written[:, 0], textbook(fixes.y[:, 0], STD**2)[0][:, 0])


def test_an_observer_that_cannot_weigh_says_so_once(fixes):
    other = jo.LuenbergerObserver(CART, poles=0.8)
    live, state = jo.LiveObserver(other, 1.0), other.init(1.0)
    for call in (
        lambda: jo.estimate(other, fixes),
        lambda: [live.step(1.0, y_std=2.0) for _ in range(3)],
        lambda: [other.step(state, 1.0, y_std=2.0) for _ in range(3)],
    ):
        with warnings.catch_warnings(record=True, action="always") as seen:
            call()
        assert ["cannot use y_std" in str(each.message) for each in seen] == [True]


def test_a_bad_accuracy_or_limit_is_refused():
    for call, message in [
        (lambda: jo.Log(T, T, y_std=STD - 3), "y_std is -1 at sample 0"),
        (lambda: jo.Log(T, T, y_std=STD * np.nan), "y_std is nan"),
        (lambda: jo.Log(T, T, y_std=STD[1:]), "y_std must have shape"),
        (lambda: jo.Log(T, T, y_std=np.ones((600, 2))), "one channel or as many as y"),
        (lambda: jo.Scenario(CART, T, y_std=-1.0), "not negative"),
        (lambda: FILTER.step(FILTER.init(1.0), 1.0, y_std=-1.0), "not negative"),
        (lambda: jo.LiveObserver(FILTER, 1.0).step(1.0, y_std=[1, 2]), "as many as y"),
        (lambda: jo.KalmanObserver(CART, 1, 1, limits=(1, 0)), "below its upper"),
        (lambda: jo.KalmanObserver(CART, 1, 1, limits=([0, 0, 0], 1)), "or 2 for the states"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert jo.Log([0, 1], [1, np.nan], y_std=[1, np.nan]).y_std.shape == (2, 1)


def drained(x, u):
    return -u / 7200


def voltage(x, u):
    return jnp.interp(x, np.array([0, 0.1, 0.5, 0.9, 1]), np.array([3, 3.45, 3.65, 3.9, 4.2]))


@slow
def test_limits_keep_a_charge_off_the_flat_of_its_table(tmp_path):
    cell = jo.NonlinearPlant(drained, voltage, 1, inputs=1)
    log = jo.simulate(jo.Scenario(cell, T, x0=0.97, u=1.0, noise=0.005), key=0)
    free, bounded = (jo.KalmanObserver(cell, 1e-10, 25e-6, 0.1, limits=b) for b in (None, (0, 1)))
    assert rms(jo.estimate(free, log, 0.5).x - log.x) > 0.1
    jo.save(tmp_path / "cell.json", bounded)
    bounded = jo.load(tmp_path / "cell.json", f=drained, h=voltage)
    est = jo.estimate(bounded, log, 0.5)
    assert rms((est.x - log.x)[60:]) < 1e-3 and est.x.max() == 1
    assert rms(jo.smooth(bounded, log, 0.5).x - log.x) < 1e-3
    code = jo.export_c(bounded, 1.0, tmp_path, x0=0.5)
    np.testing.assert_allclose(code.estimate(log).x, est.x, atol=1e-4)


def test_a_limit_moves_what_is_correlated_with_it_in_the_smoother_too():
    P0 = np.array([[4.0, 1], [1, 1]])
    bounded = jo.KalmanObserver(CART, (0, 0.01), 1.0, P0, limits=(-np.inf, (1, np.inf)))
    log = jo.Log(T[:50], 5 - 0.3 * T[:50])
    # As if the position had been measured exactly, at its limit.
    np.testing.assert_allclose(jo.estimate(bounded, log).x[0], (1, 0.25))
    assert jo.smooth(bounded, log).x[:, 0].max() == 1


def drifts(x, u):
    return jnp.array([x[2], x[3], 0.0, 0.0])


def radar(x, u):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


@slow
@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_bearing_is_followed_across_its_cut(method):
    plant, start = jo.NonlinearPlant(drifts, radar, 4), (-30, 20, 0, -1)
    passing = jo.Scenario(plant, T[:400] / 10, start, noise=(0.1, 0.02), wrap=(0, 2 * np.pi))
    log = jo.simulate(passing, key=0)
    kalman = jo.KalmanObserver(plant, (0, 0, 1e-4, 1e-4), (0.01, 4e-4), 1.0, method)
    guarded = jo.GuardedObserver(kalman, wrap=(None, 2 * np.pi))
    for run in (jo.estimate, jo.smooth) if method == "extended" else (jo.estimate,):
        est = run(guarded, log, start)
        assert rms(np.hypot(*(est.x - log.x)[:, :2].T)) < 0.2 and not jo.diagnose(est, log)


def test_a_late_channel_does_not_make_a_diffuse_filter_forget():
    both = jo.KalmanObserver(jo.LinearPlant(CART.A, None, np.eye(2), dt=1.0), (0, 0.01), (1, 1))
    log = jo.Log(T[:40], np.c_[2 * T[:40], np.where(T[:40] < 20, np.nan, 3.0)])
    auto, given = (jo.estimate(both, log, x0) for x0 in ("auto", None))
    np.testing.assert_allclose(auto.x[2:], given.x[2:])


@slow
@pytest.mark.long_runs
def test_a_tuned_variance_is_no_less_than_the_rounding_of_y():
    t = np.arange(2000) * 0.001
    # For so smooth a motion, a random walk predicts best with no sensor noise at all.
    log = jo.Log(t, 1e-6 * np.round(1e6 * np.sin(5 * t)))
    fit = jo.tune(jo.KalmanObserver(jo.LinearPlant(0, None, 1), 1e-2, 1e-20), log)
    assert fit.observer.R >= 0.999e-12 / 12


class Network(eqx.Module):
    weights: jnp.ndarray

    def __call__(self, x, u):
        return jnp.array([0.0, self.weights @ x[0] ** np.arange(len(self.weights))])


@slow
@pytest.mark.long_runs
def test_a_fit_that_does_not_carry_over_is_reported():
    t = np.arange(500) * 0.01
    y = np.where(t < 4, 0.5, 0.5 + 2 * (t - 4) ** 2) * np.sin(6 * t) + np.random.default_rng(
        0
    ).normal(0, 1e-3, 500)
    observer = jo.HighGainObserver(jo.TriangularPlant(2, Network(jnp.zeros(4))), 10.0)
    fit = jo.tune(observer, jo.Log(t, y), "phi")
    assert "overfitted" in [finding.kind for finding in fit.findings]


def test_an_observer_that_takes_a_load_for_zero_says_so():
    loaded = jo.LinearPlant([[0, 1], [-4, -1]], None, [1, 0], G=[0, 1])
    for build in (
        lambda plant: jo.MixingObserver(plant, period=1.0, poles=-2, zero_mean=True),
        lambda plant: jo.LeastSquaresObserver(plant, jo.Delays((0.1, 0.2, 0.3))),
    ):
        with pytest.warns(jo.AccuracyWarning, match="takes it to be zero"):
            build(loaded)
        assert build(loaded.augmented()).plant.states == 3
