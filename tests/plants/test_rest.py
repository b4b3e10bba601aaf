"""x0="auto"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SPRING
from helpers import industrial_plants
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.plants.rest import at_rest

HEATER = jo.LinearPlant([[-0.05, 0], [0.1, -0.1]], [0.03, 0], [0, 1], G=[0.03, 0])
TANKS = jo.NonlinearPlant(
    lambda x, u: [u[0] - 2 * jnp.sqrt(x[0]), 2 * jnp.sqrt(x[0]) - jnp.sqrt(x[1])],
    lambda x, u: x[1],
    2,
    1,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "y", "u", "expected"),
    [
        (HEATER, [21], [5], [21, 21, 30]),
        (HEATER.discretize(1.0), [21], [5], [21, 21, 30]),
        (jo.LinearPlant([[0, 1], [-4, -1]], [0, 1], [2, 0], 3), [5], [1], [1, 0]),
        (jo.LinearPlant(-np.eye(2), None, [1, 0]), [5], [], [5, 0]),
        (jo.TriangularPlant(2, channels=2), [np.nan, 5e6], [], [0, 5e6, 0, 0, 0, 0]),
        (jo.TriangularPlant(2, lambda x, u: jnp.array([x[0] ** 2, 1])), [3], [], [3, -9, 0]),
        (SPRING, [2], [1], [2, 0, 0]),
        (TANKS, [16], [4], [4, 16]),
    ],
)
def test_the_state_at_rest(plant, y, u, expected):
    assert_allclose(
        jax.jit(at_rest)(plant, np.array(y, float), np.array(u, float)), expected, 1e-9, 1e-9
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_random_plants_equilibrium_is_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, (B, G), C = rng.normal(size=(4, 4)), rng.normal(size=(2, 4)), rng.normal(size=(2, 4))
    x, units = np.linalg.solve(A, -2 * B - 3 * G), 10 ** rng.uniform(-4, 4, 4)
    plant = jo.LinearPlant(A * np.outer(units, 1 / units), B * units, C / units, G=G * units)
    assert_allclose(jax.jit(at_rest)(plant, C @ x, np.array([2.0])), [*x * units, 3], rtol=1e-6)


@pytest.mark.slow
def test_every_entry_point_takes_it():
    observer, t = jo.LuenbergerObserver(HEATER, -0.3), np.arange(30.0)
    scenario = jo.Scenario(HEATER, t, (21, 21), u=5.0, d=30.0)
    log = jo.simulate(scenario)
    assert_allclose(jo.estimate(observer, log, "auto").d, 30)
    assert_allclose(jo.LiveObserver(observer, 1.0, "auto").step(21, 5).x, 21)
    assert_allclose(jo.smooth(jo.KalmanObserver(HEATER, 1, 1, 1), log, "auto").d, 30)
    runs = jo.sweep(observer, scenario, 0, 2, x0="auto")
    assert runs.x0 == "auto" and runs.peak_d.max() < 1e-9
    loop = jo.Scenario(HEATER, t, (21, 21), d=35.0, controller=lambda t, est: 35 - est.d[0])
    assert_allclose(jo.simulate(loop, observer=observer, x0="auto").u, 0, atol=1e-9)
    with pytest.raises(ValueError, match="or 'auto'"):
        jo.estimate(observer, log, "first")


@pytest.mark.slow
def test_a_moving_industrial_plant_gets_no_enormous_start(data):
    plants = industrial_plants(data)
    assert plants
    for name, given in plants.items():
        plant = jo.LinearPlant(
            given["A"], None, given["C"], dt=1.0 if given["time"] == "discrete" else None
        )
        x = np.random.default_rng(0).normal(size=plant.states)
        found = jax.jit(at_rest)(plant, plant.C @ x, np.zeros(0))
        assert_allclose(plant.C @ found, plant.C @ x, atol=1e-6 * np.abs(plant.C @ x).max())
        assert np.linalg.norm(found) < 100 * np.linalg.norm(x), name
