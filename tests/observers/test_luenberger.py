import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from helpers import assert_same_poles, jittered
from numpy.testing import assert_allclose

import jaxobs as jo

MOTOR = jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], 0.2, G=[0, 1])


@pytest.mark.slow
def test_continuous_form_matches_scipy():
    plant = jo.LinearPlant([[0, 1], [-1, 0]], [0, 1], [1, 0], 0.5)
    t, (y, u) = np.arange(200) * 0.05, np.random.default_rng(0).normal(size=(2, 200))
    observer = jo.LuenbergerObserver(plant, (-1, -2))
    L = observer.gain
    assert_allclose(L.ravel(), [3, 1])
    system = (
        plant.A - L @ plant.C,
        np.hstack([L, plant.B - L @ plant.D]),
        np.eye(2),
        np.zeros((2, 2)),
    )
    expected = scipy.signal.lsim(system, np.stack([y, u], axis=1), t, (1, 2))[1]
    log = jo.Log(t, y, u, smooth_input=True)
    for solver, tolerance in [(None, 1e-12), (diffrax.Kvaerno5(), 1e-8), (jo.RK4(), 1e-5)]:
        assert_allclose(
            jo.estimate(observer, log, (1, 2), solver=solver).x, expected, atol=tolerance
        )
    by_euler = jo.estimate(observer, log, (1, 2), solver=diffrax.Euler()).x
    assert_allclose(by_euler[1], (1, 2) + 0.05 * (system[0] @ (1, 2) + system[1] @ (y[0], u[0])))


@pytest.mark.slow
def test_the_integrator_keeps_a_fast_observer_stable():
    observer = jo.LuenbergerObserver(jo.LinearPlant(np.eye(3, k=1), None, [1, 0, 0]), -250)
    one_step = jax.jacfwd(lambda x0: jo.estimate(observer, jo.Log([0, 0.01], [0, 0]), x0).x[1])
    assert_allclose(np.abs(np.linalg.eigvals(one_step(jnp.ones(3)))).max(), 0.0821, rtol=1e-3)


def test_filter_and_predictor_forms_follow_their_recursions():
    plant, (y, u) = jo.LinearPlant(0.5, 1, 2, 3, dt=1), np.random.default_rng(0).normal(size=(2, 9))
    y[4], x, filtered, predicted = np.nan, 0.0, [], []
    for k in range(9):
        predicted.append(x)
        filtered.append(x + 0.2 * np.nan_to_num(y[k] - 2 * x - 3 * u[k]))
        x = 0.5 * filtered[-1] + u[k]
    log = jo.Log(range(9), y, u)
    assert_allclose(jo.estimate(jo.LuenbergerObserver(plant, gain=0.2), log).x[:, 0], filtered)
    predictor = jo.LuenbergerObserver(plant, gain=0.1, form="predictor")
    assert_allclose(jo.estimate(predictor, log).x[:, 0], predicted)


@pytest.mark.slow
def test_a_load_is_found_through_jitter_dropouts_and_a_gap():
    t = jittered(1500, 0.01) + 3.0 * (np.arange(1500) > 1000)
    log = jo.simulate(jo.Scenario(MOTOR, t, u=np.sin(t), d=2.0, dropout=0.3), key=0)
    est = jo.estimate(jo.LuenbergerObserver(MOTOR, -5), log)
    assert_allclose(est.d[900:], 2.0, atol=2e-3)
    assert_allclose(est.x[900:], log.x[900:], atol=2e-3)


def test_deadbeat_is_exact_after_as_many_steps_as_poles():
    plant = MOTOR.discretize(0.1)
    log = jo.simulate(jo.Scenario(plant, np.arange(9) * 0.1, (1, 2), jnp.sin, 2.0))
    est = jo.estimate(jo.LuenbergerObserver(plant, 0), log)
    assert_allclose(np.hstack([est.x, est.d])[2:], np.hstack([log.x, log.d])[2:], atol=1e-10)


def test_gain_and_poles_follow_each_other():
    observer = jo.LuenbergerObserver(MOTOR, (-1, -2, -3))
    faster = observer.replace(poles=(-4 + 1j, -4 - 1j, -6))
    assert_same_poles(observer.replace(gain=faster.gain).poles, (-4 + 1j, -4 - 1j, -6), 1e-10)
    assert_allclose(
        faster.replace(gain=faster.gain).replace(poles=(-1, -2, -3)).gain, observer.gain
    )


def test_bad_designs_and_logs_are_refused():
    with pytest.raises(jo.UnstableError, match="pole at 2"):
        jo.LuenbergerObserver(MOTOR, (-1, 2, -3))
    with pytest.raises(jo.UnstableError, match="left half-plane"):
        jo.LuenbergerObserver(MOTOR, gain=(-1, 0, 1))
    with pytest.raises(ValueError, match="either poles or gain"):
        jo.LuenbergerObserver(MOTOR)
    discrete = jo.LuenbergerObserver(MOTOR.discretize(0.1), 0.5)
    with pytest.raises(ValueError, match="1 input.*no channel"):
        jo.estimate(discrete, jo.Log([0, 0.1], [0, 0]))
    with pytest.raises(ValueError, match="sample time is 0.1 s"):
        jo.estimate(discrete, jo.Log([0, 0.11], [0, 0], [0, 0]))
    with pytest.raises(ValueError, match="sample time is 0.1 s"):
        discrete.init(0.2)
    with pytest.raises(ValueError, match="Insert the lost rows"):
        jo.estimate(discrete, jo.Log([0, 0.1, 0.2, 0.4], np.zeros(4), np.zeros(4)))


SPARSE = {
    "every twentieth": lambda k: k % 20 == 0,
    "bursts": lambda k: k % 20 < 3,
    "a slower second half": lambda k: (k < 8000) | (k % 10 == 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("pattern", SPARSE)
@pytest.mark.parametrize("as_rows", [True, False])
def test_sparse_samples_do_not_thin_the_gain(pattern, as_rows):
    t = np.arange(12_000) * 1e-3
    kept = SPARSE[pattern](np.arange(12_000))
    y = np.where(kept, np.cos(t), np.nan)
    log = jo.Log(t, y) if as_rows else jo.Log(t[kept], y[kept], dt=1e-3)
    linear = jo.LuenbergerObserver(jo.LinearPlant(np.eye(2, k=1), None, [1, 0], G=[0, 1]), -10)
    for observer in (linear, jo.HighGainObserver(jo.TriangularPlant(2), 10.0, predictor=False)):
        error = jo.estimate(observer, log).x[:, 1] + np.sin(log.t)
        assert np.abs(error[log.t > 9]).max() < 0.04


@pytest.mark.slow
def test_slow_growth_and_a_run_with_no_valid_row_are_reported():
    t = np.arange(12_000) * 1e-3
    log = jo.Log(t, np.where(np.arange(12_000) % 20, np.nan, np.cos(t)))
    mass = jo.LinearPlant(np.eye(2, k=1), None, [1, 0], G=[0, 1]).discretize(1e-3)
    with pytest.warns(jo.AccuracyWarning, match="samples this sparse"):
        jo.estimate(jo.LuenbergerObserver(mass, 0.99), log)
    with pytest.warns(jo.AccuracyWarning, match="No row"):
        jo.estimate(jo.FunctionalObserver(mass), log)


def test_replace_refuses_a_transposed_gain():
    plant = jo.LinearPlant(np.eye(3, k=1), None, np.eye(3)[::2])
    observer = jo.LuenbergerObserver(plant, gain=jo.kalman_gain(plant, 1, 1))
    with pytest.raises(ValueError, match=r"has shape \(3, 2\), but .* \(2, 3\)"):
        observer.replace(gain=observer.gain.T)
