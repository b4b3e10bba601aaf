"""`NonlinearPlant`."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from cases import SWING, swing, swing_sensors
from numpy.testing import assert_allclose

import jaxobs as jo

T = np.arange(200) * 0.02


@pytest.mark.slow
def test_a_scenario_simulates_it_as_scipy_does():
    log = jo.simulate(jo.Scenario(SWING, T, (1, 0), u=jnp.cos, d=jnp.sin))

    def field(t, x):
        return [x[1], -4 * np.sin(x[0]) - x[1] + np.cos(t) + np.sin(t)]

    x = scipy.integrate.solve_ivp(field, T[[0, -1]], [1, 0], t_eval=T, rtol=1e-10, atol=1e-12).y
    assert_allclose(log.x, x.T, atol=1e-7)
    assert_allclose(log.y[:, 1], 0.1 * x[1] + 0.3 * np.cos(T), atol=1e-7)


def test_a_discrete_one_gives_the_next_state():
    logistic = jo.NonlinearPlant(lambda x, u: 3 * x * (1 - x), lambda x, u: 2 * x, 1, dt=0.02)
    assert_allclose(jo.simulate(jo.Scenario(logistic, T[:3], 0.5)).y[:, 0], [1, 1.5, 1.125])


@pytest.mark.slow
def test_other_observers_are_swept_against_it():
    plant = jo.NonlinearPlant(lambda x, u: [x[1], -4 * jnp.sin(x[0])], lambda x, u: x[0], 2)
    scenario = jo.Scenario(plant, T, (1, 0), noise=0.01)
    kalman = jo.KalmanObserver(plant, 0, 1e-4, 1)
    errors = [
        jo.sweep(observer, scenario, 0, 8, skip=2.0).rmse_x.mean(axis=0)[1]
        for observer in (kalman, jo.HighGainObserver(jo.TriangularPlant(2), 8.0))
    ]
    assert 10 * errors[0] < errors[1] < 0.3


class Lag(eqx.Module):
    rate: float

    def __call__(self, x, u):
        return -self.rate * x


def test_its_numbers_are_saved_and_its_code_is_asked_for(tmp_path):
    path, h = tmp_path / "observer.json", lambda x, u: x
    jo.save(path, jo.KalmanObserver(jo.NonlinearPlant(Lag(2.0), h, 1), 1, 1, 1))
    assert jo.load(path, f=Lag(7.0), h=h).parameter("f.rate") == 2
    with pytest.raises(ValueError, match=r"load\(path, h=\.\.\.\)"):
        jo.load(path, f=Lag(7.0))
    with pytest.raises(ValueError, match="leave out phi"):
        jo.load(path, h, f=Lag(7.0), h=h)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jo.NonlinearPlant(swing, swing_sensors, 2, 1),
            r"f\(x, u\) failed.*disturbances=1",
        ),
        (lambda: jo.NonlinearPlant(swing, swing_sensors, 2, disturbances=1), "inputs=1"),
        (
            lambda: jo.NonlinearPlant(lambda x, u: x[0], lambda x, u: x, 2),
            r"f must return shape \(2,\), but it returned \(\)",
        ),
        (lambda: jo.NonlinearPlant(lambda x, u: x, lambda x, u: x[2], 2), r"h\(x, u\) failed"),
        (
            lambda: jo.NonlinearPlant(lambda x, u: np.sin(x), lambda x, u: x, 2),
            "^f must be written with jax.numpy",
        ),
        (lambda: jo.NonlinearPlant(Lag(1.0), lambda x: x, 1), "just those arguments"),
        (lambda: jo.NonlinearPlant(Lag(1.0), None, 1), "h must be a function"),
        (lambda: jo.HighGainObserver(SWING, 1.0), "needs a TriangularPlant, not NonlinearPlant"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
