import json
import warnings

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import assert_same_poles, industrial_plants, relative_pole_error
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxobs as jo

TRIPLE = jo.LinearPlant(np.eye(3, k=1), None, [1, 0, 0])
MOTOR = jo.LinearPlant([[0, 1, 0], [0, -1, 1], [0, 0, -20]], None, np.eye(2, 3))
HIDDEN = jo.LinearPlant([[-1.5, 0.5], [0.5, -1.5]], None, [1, 1])


def error_poles(plant, gain):
    return np.linalg.eigvals(plant.A - gain @ plant.C)


def test_repeated_and_deadbeat_poles():
    assert_allclose(jo.place(TRIPLE, -10).ravel(), [30, 300, 1000])
    plant = jo.LinearPlant([[1, 0.1], [0, 1]], None, [1, 0], dt=0.1)
    assert_allclose(jo.place(plant, (0, 0), form="predictor").ravel(), [2, 10])
    assert_allclose(jo.place(plant, (0, 0)).ravel(), [1, 10])


def test_several_outputs():
    assert_same_poles(
        error_poles(MOTOR, jo.place(MOTOR, (-39, -40, -40.1))), (-39, -40, -40.1), 1e-9
    )


def test_decoupled_axes_stay_decoupled():
    plant = jo.LinearPlant(np.eye(4, k=2), None, np.eye(2, 4))
    assert_allclose(jo.place(plant, -3), np.vstack([6 * np.eye(2), 9 * np.eye(2)]), atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_random_plants_get_their_polynomial(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1, 7), rng.integers(1, 5)
    plant = jo.LinearPlant(rng.normal(size=(n, n)), None, rng.normal(size=(p, n)))
    pairs = rng.choice([-1 + 1j, -2 + 3j, -1 + 2j], rng.integers(n // 2 + 1))
    poles = rng.permutation([*pairs, *pairs.conj(), *rng.choice([-1, -2.0], n - 2 * len(pairs))])
    assert_allclose(np.poly(plant.A - jo.place(plant, poles) @ plant.C), np.poly(poles), rtol=1e-7)


@pytest.mark.slow
def test_placement_has_gradients_in_poles_and_plant():
    def gain(A, rate):
        poles = jnp.array([-rate + 2j, -rate - 2j, -rate])
        return jo.LuenbergerObserver(MOTOR, -1).replace(A=A, poles=poles).gain

    check_grads(jax.jit(gain), (MOTOR.A, 3.0), order=1, eps=1e-6)
    slope = jax.jit(jax.jacrev(lambda w: jo.place(TRIPLE, -w)))(10.0)
    assert_allclose(slope.ravel(), [3, 60, 300])
    direct = jax.grad(lambda A: jo.place(jo.LinearPlant(A, None, MOTOR.C), -3.0).sum())(MOTOR.A)
    assert np.abs(direct).max() > 0.1  # Two gradients that were both zero or NaN would agree too.
    assert_allclose(
        direct,
        jax.grad(lambda A: jo.LuenbergerObserver(MOTOR, -3).replace(A=A).gain.sum())(MOTOR.A),
    )


def test_an_unobservable_mode_is_named():
    with pytest.raises(ValueError, match=r"mode -2 in direction \(1, -1\)"):
        jo.place(HIDDEN, (-5, -6))
    report = jo.observability(HIDDEN)
    assert report.detectable and not report.observable
    assert_same_poles(error_poles(HIDDEN, jo.place(HIDDEN, [-5])), (-5, -2), 1e-12)
    with pytest.raises(ValueError, match="unstable mode 2"):
        jo.kalman_gain(jo.LinearPlant(-HIDDEN.A, None, HIDDEN.C), 1, 1)


def test_rounding_does_not_hide_modes():
    assert jo.observability(
        jo.LinearPlant(-np.diag(np.arange(1, 13)), None, np.ones(12))
    ).observable
    chain = jo.LinearPlant(np.eye(4, k=1), None, np.eye(4)[0]).discretize(1e-5)
    assert jo.observability(chain).observable


@pytest.mark.parametrize("seed", range(20))
def test_hidden_modes_are_found_in_any_coordinates(seed):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(6, 6)), rng.normal(size=(1 + seed % 2, 6))
    A[:4, 4:] = C[:, 4:] = 0
    T = np.diag(10.0 ** rng.uniform(-3, 3, 6)) @ scipy.linalg.orth(rng.normal(size=(6, 6)))
    report = jo.observability(jo.LinearPlant(T @ A @ np.linalg.inv(T), None, C @ np.linalg.inv(T)))
    assert len(report.modes) == 2
    assert_same_poles(report.modes, np.linalg.eigvals(A[4:, 4:]), 1e-6)


def placed(plant, poles):
    with warnings.catch_warnings(record=True) as reports:
        warnings.simplefilter("always", jo.AccuracyWarning)
        gain = jo.place(plant, poles, form="predictor")
    error = relative_pole_error(error_poles(plant, gain), poles)
    assert error < 1e-5 or any("not achieved" in str(report.message) for report in reports)
    return gain, error


@pytest.mark.slow
def test_classic_placement_problems(data):
    cases = json.loads((data / "plants/placement.json").read_bytes())
    assert {"L_exact" in case for case in cases.values()} == {True, False}
    for name, case in cases.items():
        poles = np.array(case["poles_re"]) + 1j * np.array(case["poles_im"])
        gain, error = placed(jo.LinearPlant(case["A"], None, case["C"]), poles)
        if "L_exact" in case:
            assert np.linalg.norm(gain - case["L_exact"]) < 1e-9 * np.linalg.norm(gain), name
        else:
            assert error <= max(1e-9, 10 * case["scipy_1_17"]["max_rel_pole_error"]), name


@pytest.mark.slow
def test_industrial_plants_are_placed_or_reported(data):
    errors = []
    for case in industrial_plants(data).values():
        discrete = case["time"] == "discrete"
        plant = jo.LinearPlant(case["A"], case["B"], case["C"], dt=1.0 if discrete else None)
        movable = plant.states - len(jo.observability(plant).modes)
        poles = np.linspace(0.1, 0.6, movable) if discrete else -np.linspace(1, 30, movable)
        errors.append(placed(plant, poles)[1])
    assert np.median(errors) < 1e-9 < 1e-3 < max(errors)


def test_filter_and_predictor_gains():
    for a, predictor, filtered in [(0.5, 0.265564, 0.531129), (0, 0, 0.5)]:
        plant = jo.LinearPlant(a, None, 1, dt=1)
        assert_allclose(jo.kalman_gain(plant, 1, 1, form="predictor"), predictor, atol=1e-6)
        assert_allclose(jo.kalman_gain(plant, 1, 1), filtered, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_kalman_gain_matches_python_control_and_has_gradients(dt):
    plant, Q, R = (
        MOTOR if dt is None else MOTOR.discretize(dt),
        np.diag([1, 2, 3.0]),
        np.diag([0.1, 2]),
    )
    expected = (control.lqe if dt is None else control.dlqe)(plant.A, np.eye(3), plant.C, Q, R)[0]
    assert_allclose(jo.kalman_gain(plant, Q, R, form="predictor"), expected, rtol=1e-8)
    traced = jax.jit(lambda q: jo.kalman_gain(plant, q * Q, R, form="predictor"))
    assert_allclose(traced(1.0), expected, rtol=1e-8)
    check_grads(traced, (1.0,), order=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.place(TRIPLE, (-1, -2)), "Give 3 pole"),
        (lambda: jo.place(TRIPLE, (-1, -2 + 1j, -3)), "no conjugate"),
        (lambda: jo.place(TRIPLE, -1, form="both"), "'filter' or 'predictor'"),
        (lambda: jo.kalman_gain(TRIPLE, 1, 0), "R is a covariance"),
        (lambda: jo.kalman_gain(TRIPLE, -1, 1), "Q is a covariance"),
        (lambda: jo.kalman_gain(TRIPLE, 0, 1), "process noise"),
        (lambda: jo.LinearPlant([[1, 2]], None, 1), r"A must have shape \(1, 1\)"),
        (lambda: jo.LinearPlant(np.eye(2), [1, 2, 3], [1, 0]), r"B must have shape \(2, any\)"),
        (lambda: jo.LinearPlant(np.eye(2), None, [1, 0, 0]), r"C must have shape \(any, 2\)"),
        (lambda: jo.LinearPlant(np.eye(2), [0, 1], [1, 0], [1, 1]), "D must have shape"),
        (lambda: jo.LinearPlant(np.nan, None, 1), "A must be finite"),
        (lambda: jo.LinearPlant.from_system(control.ss(1, 1, 1, 0, True)), "no sample time"),
        (lambda: jo.LinearPlant.from_system(np.eye(2)), "python-control .* not ndarray"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
