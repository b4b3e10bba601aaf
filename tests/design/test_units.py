"""Ranks and gains do not depend on the units that a plant is written in."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from units import Units, converted

import jaxobs as jo

A = [[0, 1, 0, 0], [-400, -1, 400, 0.5], [0, 0, 0, 1], [200, 0.25, -200, -0.5]]
DRIVE = jo.LinearPlant(A, [0, 50, 0, 0], [1, 0, 0, 0], G=[0, 0, 0, -25])
SCALINGS = [(1, 1, 1, 1e6), (1, 1, 1e-6, 1e-6), (1, 1, 1, 1e-8), (1e-8, 1, 1e8, 1)]


def scaled(plant, x, d=1.0, y=1.0):
    factors = np.array(x, float), d * np.ones(plant.disturbances), y * np.ones(plant.outputs)
    return converted(plant, Units(*factors, 1.0))


def final_d(observer, x0, d, samples):
    """From the observer's matrices, in plain NumPy."""
    (N, J, _, B, E), plant = observer.matrices, observer.plant
    x, w = x0, np.zeros(len(N))
    for _ in range(samples):
        y = plant.C @ x
        v, w, x = B @ w + E @ y, N @ w + J @ y, plant.A @ x + plant.G[:, 0] * d
    return v[-1]


@pytest.mark.slow
@pytest.mark.parametrize("x", SCALINGS)
def test_the_functional_observer_finds_a_load(x, tmp_path):
    plant = scaled(DRIVE, x).discretize(1e-3)
    observer = jo.FunctionalObserver(plant, 0.96)
    log = jo.simulate(jo.Scenario(plant, np.arange(2000) * 1e-3, u=1.0, d=0.3))
    est = jo.estimate(observer, log)
    assert_allclose(est.d[-1], 0.3, rtol=1e-6)
    assert_allclose(est.x[-1], log.x[-1], rtol=1e-6)
    again = jo.FunctionalObserver(plant, functional=observer.functional, Z=observer.Z)
    jo.save(tmp_path / "observer.json", again)
    assert_allclose(
        final_d(jo.load(tmp_path / "observer.json"), 0 * log.x[0], 0.3, 2000), 0.3, 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("plant", [DRIVE, DRIVE.discretize(1e-3)], ids=["continuous", "discrete"])
def test_the_kalman_gain_follows_the_units(plant):
    expected, traced = jo.kalman_gain(plant, 1, 1e-2)[:, 0], jax.jit(jo.kalman_gain)
    for x in SCALINGS:
        for y in (1.0, 1e-8, 1e8):
            state, other = np.append(x, 1e8), scaled(plant, x, 1e8, y)
            for gain in (jo.kalman_gain, traced):
                found = np.asarray(gain(other, state**2, 1e-2 * y**2))[:, 0]
                assert_allclose(found * y / state, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxobs.AccuracyWarning")  # Sixfold poles split.
@pytest.mark.parametrize("seed", range(30))
def test_random_sparse_plants_keep_their_ranks_and_gains(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 6), rng.integers(1, 3)
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5) + np.eye(n, k=1)
    A = np.triu(A) if seed % 2 else A
    A -= np.eye(n) * (0.1 + np.linalg.eigvals(A).real.max())
    plant = jo.LinearPlant(A, None, np.eye(p, n), G=rng.normal(size=n)).discretize(0.1)
    x, d, y = (10 ** rng.uniform(-5, 5, size) for size in (n, 1, p))
    other, state = scaled(plant, x, d, y), np.append(x, d)
    gain = jo.kalman_gain(plant, 1, 1)
    found = jo.kalman_gain(other, state**2, y**2) * y / state[:, None]
    assert_allclose(found, gain, atol=1e-7 * np.abs(gain).max())
    observer = jo.FunctionalObserver(other, 0.6)
    assert observer.existence.order == jo.functional_existence(plant).order
    assert_allclose(final_d(observer, x, d[0], 300), d[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("x", [(1, 1, 1), (1e3, 1, 1), (1, 1e5, 1e-5)])
def test_where_units_sway_a_free_choice_every_choice_is_right(x):
    lags = [[-1, 0, 0], [1, -2, 1], [0, 0, -3]]
    plant = scaled(jo.LinearPlant(lags, [1, 0, 1], np.eye(2, 3), G=[1, 0, 0]), x).discretize(0.02)
    poles, model = (0.5, 0.6, 0.7, 0.8), plant.augmented()
    error = model.A - jo.place(plant, poles, form="predictor") @ model.C
    assert_allclose(np.sort(np.linalg.eigvals(error)), poles, atol=1e-7)
    t = np.arange(600) * 0.02
    log = jo.simulate(jo.Scenario(plant, t, x0=x, u=np.sin(t), d=0.3))
    est = jo.estimate(jo.FunctionalObserver(plant, 0.7), log)
    assert est.x is None
    assert_allclose(est.y[-100:], log.y[-100:], atol=1e-9)


def test_small_units_hide_no_mode_and_rounding_reveals_nothing():
    modal = jo.LinearPlant(np.diag([-1, -2, -3]), None, [1, 1, 1])
    assert jo.observability(scaled(modal, (1e-6, 1e-6, 1e6))).observable
    at_a_node = jo.LinearPlant(np.diag([-1, -2]), None, [1, np.sin(np.pi)])
    upright = jo.LinearPlant([[-1, 9.81 * np.cos(np.pi / 2)], [0, -2]], None, [1, 0])
    assert not jo.observability(at_a_node).observable and not jo.observability(upright).observable
