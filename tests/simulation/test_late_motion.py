"""Simulated plants with delays and offsets, against an exact solution and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delay_references import exact_run
from scipy.integrate import solve_ivp

import jaxobs as jo

DT = 0.01
EVEN = np.arange(60) * DT
# With jitter, a gap that is longer than the delays, and a burst.
UNEVEN = (
    np.cumsum(np.r_[np.random.default_rng(1).uniform(0.5, 1.5, 40), 9, [0.2] * 9, [1] * 10]) * DT
)
U = np.random.default_rng(0).normal(size=(60, 2))
X0 = [0.3, -1.0]


def plant(**delays):
    A, B = [[0, 1], [-40, -3]], [[0.5, 0], [20, -7]]
    return jo.LinearPlant(A, B, np.eye(2), [[0, 0.1], [0.2, 0]], G=[0, 1], **delays)


MIXED = plant(input_delay=(0.013, 0), output_delay=(0.02, 0.0471), u_offset=(1, -2), y_offset=5)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("late", "t"),
    [
        (MIXED, EVEN),
        pytest.param(MIXED, UNEVEN, marks=slow),
        pytest.param(MIXED.discretize(DT), EVEN, marks=slow),
        pytest.param(plant(input_delay=0.03), EVEN, marks=slow),
        pytest.param(plant(output_delay=0.034), UNEVEN, marks=slow),
        pytest.param(plant(input_delay=0.004, output_delay=0.006), EVEN, marks=slow),
        pytest.param(plant(u_offset=3, y_offset=(1, 2)), EVEN, marks=slow),
    ],
)
def test_a_linear_plant_is_exact_at_any_fraction_of_a_sample(late, t):
    log = jo.simulate(jo.Scenario(late, t, x0=X0, u=U, d=2.0))
    x, y = exact_run(late, t, U, X0, d=2.0)
    np.testing.assert_allclose(log.x, x, atol=1e-10)
    np.testing.assert_allclose(log.y, y, atol=1e-10)


@slow
@pytest.mark.parametrize("hold", [True, False])
def test_a_nonlinear_plant_agrees_with_scipy(hold):
    def swing(x, u):
        return jnp.array([x[1], -30 * jnp.sin(x[0]) + u[0] ** 3])

    late = jo.NonlinearPlant(swing, lambda x, u: x[0], 2, 1, input_delay=0.013, output_delay=0.026)
    log = jo.simulate(
        jo.Scenario(late, EVEN, x0=[1, 0], u=lambda t: 2 * jnp.cos(20 * t), hold=hold)
    )

    def field(t, x):
        then = np.floor((t - 0.013) / DT) * DT if hold else t - 0.013
        return [x[1], -30 * np.sin(x[0]) + (then >= 0) * (2 * np.cos(20 * then)) ** 3]

    run = solve_ivp(field, (0, 0.6), [1, 0], dense_output=True, rtol=1e-11, atol=1e-12).sol
    np.testing.assert_allclose(log.x, run(EVEN).T, atol=1e-6)
    np.testing.assert_allclose(log.y[:, 0], run(np.maximum(EVEN - 0.026, 0))[0], atol=1e-6)


@slow
@pytest.mark.parametrize(("is_discrete", "t"), [(False, EVEN), (False, UNEVEN), (True, EVEN)])
def test_a_closed_loop_feels_its_delays_and_a_replay_agrees(is_discrete, t):
    delays = {"input_delay": (0.013, 0), "output_delay": 0.027, "u_offset": (1, -2), "y_offset": 5}
    late = plant(**delays).discretize(DT) if is_discrete else plant(**delays)
    observer = jo.KalmanObserver(late, 1.0, 1e-2, 1.0)
    scenario = jo.Scenario(late, t, x0=X0, d=2.0, controller=lambda t, est: -0.3 * est.x)
    log = jo.simulate(scenario, observer=observer)
    x, y = exact_run(late, t, log.u, X0, d=2.0)
    np.testing.assert_allclose(log.x, x, atol=1e-10)
    np.testing.assert_allclose(log.y, y, atol=1e-10)
    np.testing.assert_allclose(-0.3 * jo.estimate(observer, log).x, log.u, atol=1e-9)


@slow
def test_randomize_draws_delays():
    def drawn(key, **buffer):
        return {"plant": plant(output_delay=jax.random.uniform(key, maxval=0.05), **buffer)}

    scenario = jo.Scenario(plant(), EVEN, X0, U, randomize=lambda key: drawn(key, max_delay=0.05))
    for seed in (0, 1):
        delay = scenario.draw(jax.random.split(jax.random.key(seed), 4)[0]).plant.output_delay
        expected = exact_run(plant(output_delay=delay), EVEN, U, X0)[1]
        np.testing.assert_allclose(jo.simulate(scenario, seed).y, expected, atol=1e-10)
    with pytest.raises(ValueError, match="build the plant with max_delay"):
        jo.simulate(jo.Scenario(plant(), EVEN, X0, U, randomize=drawn))
    too_short = jo.Scenario(plant(), EVEN, X0, U, randomize=lambda key: drawn(key, max_delay=1e-4))
    with pytest.raises(jo.DivergenceError, match="between 0 and max_delay"):
        jo.simulate(too_short, 0)
