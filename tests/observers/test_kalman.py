"""The Kalman filters and their smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from helpers import jittered
from numpy.testing import assert_allclose, assert_array_equal
from observers import kalman_references as references
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxobs as jo

N, DT = 200, 0.05
PLANT = jo.LinearPlant(
    [[0, 1], [-4, -0.5]], [0, 1], [[1, 0], [0.5, 1]], [0.1, 0], G=[0, 1], G2=[0, 0.2]
)
DISCRETE = PLANT.discretize(DT)
Q = np.array([[0.02, 0.01, 0], [0.01, 0.3, 0], [0, 0, 0.1]])
R = np.array([[0.04, 0.01], [0.01, 0.09]])
P0, X0 = np.diag([1.0, 2.0, 0.5]) + 0.1, (0.3, -0.2)
CHAIN = jo.TriangularPlant(2)


def make_log(uneven=False, holes=True, seed=0, samples=N):
    """The second sensor is five times slower, and the first loses samples."""
    rng, k = np.random.default_rng(seed), np.arange(samples)
    t = jittered(samples, DT, seed) + (k > 120) if uneven else k * DT
    y = np.c_[np.sin(t), np.cos(t)] + 0.2 * rng.normal(size=(samples, 2))
    if holes:
        y[k % 5 > 0, 1] = y[rng.random(samples) < 0.1, 0] = y[60:64] = np.nan
    return jo.Log(t, y, np.cos(3 * t))


def state(est):
    return np.hstack([part for part in (est.x, est.d) if part is not None])


def assert_matches(observer, log, expected, tolerance=1e-8, x0=X0):
    for run, means, covariances in ((jo.estimate, *expected[:2]), (jo.smooth, *expected[2:4])):
        est = run(observer, log, x0)
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        stds = np.hstack([part for part in (est.x_std, est.d_std) if part is not None])
        close = {"rtol": tolerance, "atol": tolerance * variances.mean()}
        assert_allclose(state(est), means, rtol=0, atol=tolerance * np.abs(means).max())
        assert_allclose(est.extra["covariance"], covariances, **close)
        assert_allclose(stds**2, variances, **close)
        assert_allclose(est.extra["log_likelihood"], expected[4], tolerance, 10 * tolerance)


def kalman(plant, Q=Q, R=R, P0=P0, method="extended"):
    return jo.KalmanObserver(plant, Q, R, P0, method, full_covariance=True)


def statsmodels_result(log, diffuse):
    model, peer = DISCRETE.augmented(), KalmanSmoother(2, 3, 3, tolerance=0)
    peer.bind(np.ascontiguousarray(log.y - log.u @ model.D.T))
    peer["design"], peer["transition"], peer["selection"] = model.C, model.A, np.eye(3)
    peer["obs_cov"], peer["state_cov"], peer["state_intercept"] = R, Q, model.B @ log.u.T
    peer.initialize_diffuse() if diffuse else peer.initialize_known(np.append(X0, 0), P0)
    found = peer.smooth()
    parts = found.filtered_state, found.filtered_state_cov, found.smoothed_state
    return references.Result(*(a.T for a in (*parts, found.smoothed_state_cov, found.llf_obs)))


@pytest.mark.slow
@pytest.mark.parametrize(("plant", "uneven"), [(DISCRETE, False), (PLANT, False), (PLANT, True)])
def test_a_linear_filter_and_smoother_match_a_plain_loop(plant, uneven):
    log = make_log(uneven)
    assert_matches(kalman(plant), log, references.linear(plant, Q, R, P0, log, X0))


def test_they_match_statsmodels():
    assert_matches(kalman(DISCRETE), make_log(), statsmodels_result(make_log(), diffuse=False))


@pytest.mark.slow
def test_a_settled_filter_wakes_for_a_missing_sample():
    log = make_log(holes=False, samples=1500)
    log.y[700, 0] = np.nan
    assert_matches(kalman(DISCRETE), log, references.linear(DISCRETE, Q, R, P0, log, X0), 1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The univariate filtering")
def test_a_diffuse_start_is_the_exact_one_wherever_x0_is():
    log, observer = make_log(), kalman(DISCRETE, P0=None)
    expected = statsmodels_result(log, diffuse=True)
    for x0 in (X0, (1e4, -1e4)):
        est, smoothed = jo.estimate(observer, log, x0), jo.smooth(observer, log, x0)
        assert not est.valid[0] and est.valid[1:].all() and smoothed.valid.all()
        assert np.isinf(est.d_std[0]) and est.extra["log_likelihood"][:2].tolist() == [0, 0]
        assert_allclose(state(est)[1:], expected.means[1:], atol=1e-8)
        assert_allclose(est.extra["covariance"][1:], expected.covariances[1:], 1e-8, 1e-8)
        assert_allclose(est.extra["log_likelihood"][2:], expected.log_likelihood[2:], atol=1e-8)
        assert_allclose(state(smoothed), expected.smoothed_means, atol=1e-8)
        assert_allclose(smoothed.extra["covariance"], expected.smoothed_covariances, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "size"), [(1e-6, 1e9), (1e4, 1e-9)])
def test_with_no_process_noise_the_smoother_is_a_polynomial_fit(dt, size):
    k = np.arange(300.0)
    y = 1e3 + 0.01 * k**2 + np.random.default_rng(0).normal(size=300)
    y[:40] = np.nan
    observer, log = jo.KalmanObserver(jo.TriangularPlant(4), 0, size**2), jo.Log(k * dt, y * size)
    est, smoothed = jo.estimate(observer, log), jo.smooth(observer, log)
    assert est.valid.argmax() in range(44, 50) and np.isinf(est.x_std[40, 1:]).all()
    fit = np.polynomial.Polynomial.fit(k[40:], y[40:], 4)
    basis = [np.polynomial.Legendre.basis(degree, (40, 299)) for degree in range(5)]
    inverse = np.linalg.pinv(np.transpose([b(k[40:]) for b in basis]))
    for order, column in enumerate(state(smoothed).T):
        # The fit's own deviation, since the smoother's is infinite in some early rows.
        std = np.linalg.norm(np.transpose([b.deriv(order)(k) for b in basis]) @ inverse, axis=1)
        error = column / (size / dt**order) - fit.deriv(order)(k)
        assert (np.abs(error) < 1e-4 * std).all()


@pytest.mark.slow
def test_a_state_that_no_sample_fixes_says_so():
    plant = jo.LinearPlant(np.eye(2), None, [1, 0], dt=1)
    with pytest.warns(jo.AccuracyWarning, match="do not see.*Give P0"):
        observer = jo.KalmanObserver(plant, 1.0, 1.0)
    log = jo.Log(np.arange(20), np.ones(20))
    for run in (jo.estimate, jo.smooth):
        with pytest.warns(jo.AccuracyWarning, match="No row"):
            est = run(observer, log)
        assert np.isfinite(est.x_std[:, 0]).all() and np.isinf(est.x_std[:, 1]).all()
    partly = jo.estimate(jo.KalmanObserver(plant, 1.0, 1.0, (np.inf, 3.0)), log)
    assert partly.valid.all()
    assert_allclose(partly.x_std[0] ** 2, [1, 3])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["extended", "unscented"])
@pytest.mark.parametrize("plant", [PLANT, DISCRETE], ids=["continuous", "discrete"])
def test_a_linear_plant_written_as_a_nonlinear_one(plant, method):
    written = jo.NonlinearPlant(plant.dynamics, plant.output, 2, 1, disturbances=1, dt=plant.dt)
    log = make_log(uneven=plant.dt is None)
    expected = references.linear(plant, Q, R, P0, log, X0)
    assert_matches(kalman(written, method=method), log, expected, 1e-8 if plant.dt else 1e-4)


@pytest.mark.slow
def test_a_filter_as_fast_as_its_samples_keeps_its_accuracy_through_the_solver():
    chain = jo.TriangularPlant(2, lambda x, u: 0 * x)
    log = jo.Log(np.arange(50.0), np.sin(np.arange(50.0)))
    exact, solved = (jo.estimate(kalman(p, (0, 0, 30), 1, 1), log) for p in (CHAIN, chain))
    assert_allclose(state(solved), state(exact), atol=1e-3)
    assert_allclose(solved.x_std, exact.x_std, rtol=1e-3)


def pendulum(x, u=None, xp=jnp):
    return xp.stack([x[1], -4 * xp.sin(x[0])])


def bob(x, u=None, xp=jnp):
    return xp.stack([xp.sin(x[0]), x[1] * xp.cos(x[0])])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_the_nonlinear_filters_match_their_textbook_forms(method):
    log, noise, start = make_log(), Q[:2, :2] / 10, P0[:2, :2] / 5
    plant = jo.NonlinearPlant(lambda x, u: x + DT * pendulum(x), bob, 2, dt=DT)
    through = getattr(references, method)
    step = through(lambda x: x + DT * pendulum(x, xp=np), noise)
    expected = references.run(step, through(lambda x: bob(x, xp=np), R), log.y, np.array(X0), start)
    assert_matches(kalman(plant, noise, R, start, method), log, expected)


@pytest.mark.slow
def test_the_extended_filter_follows_the_moment_equations_through_a_gap():
    log, noise, start = make_log(uneven=True), Q[:2, :2], P0[:2, :2] / 5

    def field(t, s):
        J = references.jacobian(lambda x: pendulum(x, xp=np), s[:2])
        P, cross = s[2:].reshape(2, 2, 2)
        return np.append(pendulum(s[:2], xp=np), [J @ P + P @ J.T + noise, cross @ J.T])

    def step(k, x, P):
        span, s = log.t[k - 1 : k + 1], np.append(x, [P, P])
        s = scipy.integrate.solve_ivp(field, span, s, rtol=1e-9, atol=1e-11).y[:, -1]
        return s[:2], *s[2:].reshape(2, 2, 2)

    sensor = references.extended(lambda x: bob(x, xp=np), R)
    expected = references.run(step, sensor, log.y, np.array(X0), start)
    assert_matches(
        kalman(jo.NonlinearPlant(pendulum, bob, 2), noise, R, start), log, expected, 1e-4
    )


@pytest.mark.slow
def test_the_normal_forms_without_phi_are_exact_and_may_start_diffuse():
    log, plant = make_log(), jo.OutputFeedbackPlant((1, 2))
    log = jo.Log(log.t, log.y[:, 0], log.u)
    written = jo.NonlinearPlant(plant.dynamics, plant.output, 2, 1, disturbances=1)
    exact, solved = (jo.estimate(kalman(p, R=0.04), log) for p in (plant, written))
    assert_allclose(state(exact), state(solved), atol=1e-4)
    assert jo.estimate(kalman(plant, R=0.04, P0=None), log).valid[5:].all()


G = np.array([0.3, 1.0, -0.5])
SINGULAR = {
    "Q of rank one": (np.outer(G, G), R, P0),
    "an exact sensor": (Q, np.diag([0, 0.09]), P0),
    "sensors with one noise": (Q, 0.04 * np.ones((2, 2)), P0),
    "a known start": (np.diag([0, 0.3, 0.1]), R, 0 * P0),
    "one unknown in all": (0 * Q, R, np.outer(G, G)),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_covariances(name):
    log = make_log()
    expected = references.linear(DISCRETE, *SINGULAR[name], log, X0)
    assert_matches(kalman(DISCRETE, *SINGULAR[name]), log, expected, 1e-7)


def summary(means, variances, smoothed, likelihood):
    return (means**2).mean() + variances.mean() + (smoothed**2).mean() + likelihood.mean()


@jax.jit
@jax.grad
def gradient(values, y):
    observer = kalman(DISCRETE).replace(**values)
    log = jo.Log(np.arange(len(y)) * DT, y, np.cos(3 * np.arange(len(y)) * DT))
    est, smoothed = jo.estimate(observer, log, X0), jo.smooth(observer, log, X0)
    return summary(est.x, est.x_std**2, smoothed.x, est.extra["log_likelihood"])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SINGULAR, "settled from the start"])
def test_gradients_are_right_where_covariances_are_singular_or_settled(name):
    log = make_log(holes=name in SINGULAR, samples=80)
    model = DISCRETE.augmented()
    settled = scipy.linalg.solve_discrete_are(model.A.T, model.C.T, Q, R)
    values = dict(zip(("Q", "R", "P0"), SINGULAR.get(name, (Q, R, settled)), strict=True))
    values["A"] = DISCRETE.A
    slopes = gradient(values, log.y)

    def reference(Q, R, P0, A):
        plant = kalman(DISCRETE).replace(A=A).plant
        found = references.linear(plant, Q, R, P0, log, X0)
        variances = np.diagonal(found.covariances, axis1=1, axis2=2)[:, :2]
        return summary(found.means[:, :2], variances, found.smoothed_means[:, :2], found[4])

    for key, value in values.items():
        # Along covariances of the same rank.
        mix = np.random.default_rng(0).normal(size=value.shape)
        change = mix if key == "A" else mix @ value + value @ mix.T
        turned = [np.eye(len(mix)) + step * mix for step in (1e-6, -1e-6)]
        moved = [value + T - np.eye(2) if key == "A" else T @ value @ T.T for T in turned]
        ends = [reference(**values | {key: end}) for end in moved]
        assert_allclose((slopes[key] * change).sum(), (ends[0] - ends[1]) / 2e-6, 1e-4, 1e-6)
    assert all(np.isfinite(slope).all() for slope in slopes.values())


@pytest.mark.slow
def test_the_filters_gradient_at_a_variance_of_zero_is_that_from_above():
    log, zero = (
        make_log(samples=80),
        {"Q": np.zeros(3), "R": np.array([0, 0.09]), "P0": np.zeros(3)},
    )
    known_start = zero | {"R": np.array([0.04, 0.09])}
    exact_sensor = zero | {"Q": np.diag(Q), "P0": np.ones(3)}

    def reference(values):
        matrices = (np.diag(values[name]) for name in ("Q", "R", "P0"))
        return references.linear(DISCRETE, *matrices, log, X0).log_likelihood.sum()

    @jax.jit
    @jax.grad
    def slopes(values):
        return jo.estimate(kalman(DISCRETE, **values), log, X0).extra["log_likelihood"].sum()

    for values in (known_start, exact_sensor):
        for name, slope in slopes(values).items():
            ends = [
                reference(values | {name: values[name] + 1e-10 * e}) for e in np.eye(len(slope))
            ]
            assert_allclose(slope, (np.array(ends) - reference(values)) / 1e-10, 1e-3, 1e-2)


@pytest.mark.slow
def test_a_sample_with_no_uncertainty_is_an_error_that_names_r():
    observer = jo.KalmanObserver(jo.LinearPlant(1, None, 1, dt=1), 0, 0, 1)
    for run in (jo.estimate, jo.smooth):
        with pytest.raises(jo.DivergenceError, match="sample 1.*raise R"):
            run(observer, jo.Log([0, 1, 2, 3], [1, 2, 3, 4]))


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, 1e8])
@pytest.mark.long_runs
def test_float32_stays_positive_and_right_over_a_million_samples(start):
    t = np.arange(1_000_000) * 1e-3
    y = np.sin(t) + 1e-3 * np.random.default_rng(0).normal(size=len(t))
    y[::97] = np.nan
    observer, log = jo.KalmanObserver(CHAIN, (0, 0, 1), 1e-6, start), jo.Log(t, y)
    expected = jo.estimate(observer, log)
    with jax.enable_x64(False):
        est = jax.device_get(jo.estimate(observer, log))
    assert est.x.dtype == np.float32 and (est.x_std > 0).all()
    assert_allclose(est.x_std[20:], expected.x_std[20:], rtol=0.01)
    assert np.abs((est.x - expected.x) / expected.x_std)[20:].max() < 0.05


@pytest.mark.slow
def test_a_long_smoothing_in_padded_blocks_equals_its_end_alone():
    log, observer = make_log(holes=False, samples=16_411), kalman(DISCRETE)
    end = jo.Log(log.t[-1500:], log.y[-1500:], log.u[-1500:])
    assert_allclose(jo.smooth(observer, log).x[-900:], jo.smooth(observer, end).x[-900:], atol=1e-9)


@pytest.mark.slow
def test_a_smoothed_row_is_valid_near_a_sample_on_either_side():
    t = np.arange(600) * 0.01
    y = np.where((t > 1) & (t < 4) | (t > 5), np.nan, np.sin(t))
    observer, log = jo.KalmanObserver(CHAIN, (0, 0, 1e4), 1e-4), jo.Log(t, y)
    rows = [105, 250, 395, 505, 599]
    assert_array_equal(
        jo.estimate(observer, log, throw=False).valid[np.array(rows)], [1, 0, 0, 1, 0]
    )
    assert_array_equal(jo.smooth(observer, log, throw=False).valid[np.array(rows)], [1, 0, 1, 1, 0])


@pytest.mark.slow
def test_a_lost_sensor_is_forgiven_only_if_another_covers_it():
    y = np.ones((400, 2))
    y[100:, 1] = np.nan
    for C, forgiven in (([[1, 1], [1, 1]], True), ([[1, 0], [0, 1]], False)):
        observer = jo.KalmanObserver(jo.LinearPlant(np.eye(2), None, C, dt=1), 0.1, 1, 1)
        assert jo.estimate(observer, jo.Log(np.arange(400), y)).valid[-1] == forgiven


@pytest.mark.slow
@pytest.mark.parametrize("plant", [DISCRETE, jo.NonlinearPlant(pendulum, bob, 2)])
def test_the_bands_of_a_matched_model_cover_95_percent(plant):
    if isinstance(plant, jo.LinearPlant):
        plant = jo.LinearPlant(plant.A, None, plant.C, dt=DT)
    scenario = jo.Scenario(
        plant,
        np.arange(N) * DT,
        noise=(0.05, 0.1),
        process_noise=(0.02, 0.05),
        dropout=0.2,
        solver=jo.RK4(),
        randomize=lambda key: {"x0": 0.2 * jax.random.normal(key, (2,))},
    )
    observer = jo.KalmanObserver(plant, (0.02**2, 0.05**2), (0.05**2, 0.1**2), 0.2**2)

    def covered(est, log):
        both = (est, jo.smooth(observer, log))
        return jnp.stack([(abs(e.x - log.x) < 1.96 * e.x_std).mean(axis=0) for e in both])

    shares = jo.sweep(observer, scenario, 0, 300, metric=covered).metric.mean(axis=0)
    assert shares.shape == (2, 2) and (abs(shares - 0.95) < 0.01).all()


def test_variances_that_float32_cannot_hold_are_refused():
    observer = jo.KalmanObserver(CHAIN, (0, 0, 1e-45), 1e-4)
    with jax.enable_x64(False), pytest.raises(ValueError, match="configure"):
        jo.estimate(observer, jo.Log(np.arange(9) * 3600, np.ones(9)))


def test_a_number_stands_for_a_matrix_in_replace():
    assert_array_equal(kalman(PLANT).replace(Q=2.0).Q, 2 * np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.KalmanObserver(None, 1, 1), "differentiate"),
        (lambda: kalman(PLANT, Q=(1, 1)), "Q must hold 3.*then the 1 disturbance"),
        (lambda: kalman(PLANT, Q=None), "Q is needed"),
        (lambda: kalman(PLANT).replace(P0=None), "Build a new"),
        (lambda: kalman(PLANT, P0=None).replace(P0=1), "Build a new"),
        (lambda: kalman(PLANT, R=[[1, 2], [2, 1]]), "R is a covariance"),
        (lambda: kalman(PLANT, P0=-np.inf), "P0 must be finite"),
        (lambda: kalman(PLANT).replace(P0=-1), "P0 is a covariance"),
        (lambda: kalman(PLANT, method="particle"), "extended"),
        (lambda: jo.KalmanObserver(jo.NonlinearPlant(pendulum, bob, 2), 1, 1), "needs a finite P0"),
        (lambda: jo.smooth(jo.HighGainObserver(CHAIN, 1.0), make_log()), "KalmanObserver"),
        (lambda: jo.to_scipy(kalman(DISCRETE)), "kalman_gain"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
