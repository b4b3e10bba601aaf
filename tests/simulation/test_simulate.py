import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from helpers import jittered
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.cli import demo

INTEGRATOR = jo.LinearPlant(0, 1, 1, G=1)


def test_the_true_plant_matches_scipy():
    log = jo.simulate(demo.scenario(noise=0.0))

    def field(t, x):
        d = 150 * np.sin(0.1 * np.pi * t) + 100 * np.sin(0.12 * np.pi * t)
        return [x[1], -2 * x[0] - x[1] - np.exp(x[0]) + 10 * np.sin(t) + d]

    reference = scipy.integrate.solve_ivp(
        field, (0, 40), (5, 20), "DOP853", log.t, rtol=1e-12, atol=1e-12
    )
    assert_allclose(log.x, reference.y.T, atol=1e-6)
    assert log.smooth_input


def test_held_inputs_match_scipy():
    system = scipy.signal.lti([[0, 1.0], [-4, -1]], [[0], [1]], [[1, 0]], [[0.5]])
    t, u = np.arange(100) * 0.1, np.random.default_rng(0).normal(size=100)
    log = jo.simulate(jo.Scenario(jo.LinearPlant.from_system(system), t, (1, 0), u))
    assert_allclose(
        log.y[:, 0], scipy.signal.lsim(system, u, t, (1, 0), interp=False)[1], atol=1e-12
    )
    assert not log.smooth_input


def test_a_step_does_not_leak_into_the_interval_before_it():
    def step(t):
        return jnp.where(t < 1, 1.0, 0.0)

    log = jo.simulate(jo.Scenario(INTEGRATOR, [0, 1, 2], u=step))
    assert_allclose(log.y[:, 0], [0, 1, 1], atol=1e-12)
    assert not log.smooth_input
    ramp = jo.Scenario(INTEGRATOR, [0, 1, 2], u=lambda t: t * step(t), solver=jo.RK4())
    assert_allclose(jo.simulate(ramp).y[:, 0], [0, 0.5, 0.5], atol=1e-12)


@pytest.mark.slow
def test_numpy_functions_work_as_signals():
    t = jittered(30, 0.1)
    log = jo.simulate(jo.Scenario(INTEGRATOR, t, d=np.cos, output_disturbance=scipy.signal.square))
    assert_allclose(log.y[:, 0], np.sin(t) - np.sin(t[0]) + scipy.signal.square(t), atol=1e-9)


def test_noise_and_dropouts_have_the_stated_statistics():
    plant = jo.LinearPlant(np.zeros((2, 2)), None, np.eye(2))
    scenario = jo.Scenario(
        plant, np.arange(40_000) * 0.25, noise=(0.1, 2), dropout=(0, 0.2), process_noise=(3, 0)
    )
    log = jo.simulate(scenario, key=jax.random.key(3))
    assert_allclose(np.nanstd(log.y - log.x, axis=0), [0.1, 2], rtol=0.02)
    assert_allclose(np.isnan(log.y).mean(axis=0), [0, 0.2], atol=0.01)
    assert_allclose(np.diff(log.x, axis=0).std(axis=0), [1.5, 0], rtol=0.02)
    assert_array_equal(jo.simulate(scenario, key=3).y, log.y)
    assert not np.array_equal(jo.simulate(scenario, key=4).x, log.x)


@pytest.mark.slow
def test_randomize_replaces_parts_of_the_scenario():
    def randomize(key):
        rate = jax.random.uniform(key, minval=1, maxval=2)
        return {"plant": jo.LinearPlant(-rate, 1, 1, G=1), "x0": rate, "d": lambda t: 0 * t}

    t = np.arange(5) * 0.1
    log = jo.simulate(jo.Scenario(INTEGRATOR, t, randomize=randomize), key=0)
    rate = log.x[0, 0]
    assert 1 < rate < 2
    assert_allclose(log.x[:, 0], rate * np.exp(-rate * t), rtol=1e-8)


@pytest.mark.slow
def test_a_plant_that_blows_up_says_when():
    plant = jo.TriangularPlant(1, lambda x, u: x**2)
    with pytest.raises(jo.DivergenceError, match="t = 1.2"):
        jo.simulate(jo.Scenario(plant, np.arange(100) * 0.3, x0=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": -1}, "cannot be negative"),
        ({"dropout": 1}, "probability below 1"),
        ({"x0": (1, 2)}, "x0 must hold 1"),
        ({"u": lambda t: jnp.array([t, t])}, "u must give 1"),
        ({"d": np.zeros(7)}, "d must give 1"),
        ({"noise": 1}, "give a key"),
        ({"u_limits": (-1, 1)}, "no controller"),
        ({"controller": lambda t, est: 0.0}, "observer="),
    ],
)
def test_a_bad_scenario_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.simulate(jo.Scenario(INTEGRATOR, [0, 1, 2], **arguments))


@pytest.mark.slow
def test_a_closed_loop_feeds_the_observer_the_input_that_was_applied():
    plant = jo.LinearPlant(-1, 1, 1, 0.5, G=1)
    observer = jo.LuenbergerObserver(plant, -8)

    def integral(t, est, total):
        return -total - est.d, total + 0.01 * est.x

    options = {"controller": integral, "controller_state": np.zeros(1), "u_limits": (-1, 1)}
    log = jo.simulate(
        jo.Scenario(plant, np.arange(400) * 0.01, d=3.0, **options), observer=observer
    )
    est = jo.estimate(observer, log)
    total = 0.01 * (np.cumsum(est.x, axis=0) - est.x)
    assert_allclose(log.u, np.clip(-total - est.d, -1, 1), atol=1e-12)
    assert log.u[-1] == -1 and abs(est.d[-1] - 3) < 1e-4
