import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_same_poles, industrial_plants, rms
from numpy.testing import assert_allclose

import jaxobs as jo

H = 0.01


def mass(C):
    return jo.LinearPlant([[1, H], [0, 1]], [H**2 / 2, H], C, G=[H**2 / 2, H], dt=H)


def cascade(a):
    return jo.LinearPlant(
        [[0.9, 0, 0], [0.1, 0.8, 0], [0, 0.3, a]], None, [1, 0, 0], G=[1, 0, 0.5], dt=1
    )


POSITION = mass([1, 0])
ZERO_AT_ONE = jo.LinearPlant(np.diag([0.5, 0.8]), None, [1, -1], G=[0.5, 0.2], dt=1)


@pytest.mark.parametrize(
    ("plant", "functional", "order"),
    [
        (mass(np.eye(2)), (), 1),
        (POSITION, [0, 1], 2),
        (cascade(1.2), (), 1),
        (cascade(-1.2), (), 1),
    ],
)
def test_reference_cases_that_exist(plant, functional, order):
    for report in (jo.functional_existence(plant, functional), jo.functional_existence(plant)):
        assert report.exists and report.order == order and report.minimal


@pytest.mark.parametrize(
    ("plant", "functional", "modes"),
    [
        (POSITION, (), [1]),
        (cascade(1.2), np.eye(3), [1.2, 0.8]),
        (cascade(-1.2), np.eye(3), [-1.2, 0.8]),
        (ZERO_AT_ONE, np.eye(2), [1]),
    ],
)
def test_reference_cases_that_fail(plant, functional, modes):
    report = jo.functional_existence(plant, functional)
    assert report.determined and not report.detectable and len(report.fixed_modes) == len(modes)
    assert_same_poles(report.fixed_modes, modes, 1e-9)
    with pytest.raises(ValueError, match=rf"detectability condition.*\({modes[0]}\)"):
        jo.FunctionalObserver(plant, functional=functional)


def test_the_rank_condition_and_stable_fixed_modes_are_reported():
    assert "rank condition fails" in str(jo.functional_existence(cascade(0.5), [0, 0, 1]))
    observer = jo.FunctionalObserver(cascade(0.5), 0.1, np.eye(3))
    assert_same_poles(observer.existence.fixed_modes, (0.8, 0.5), 1e-9)
    assert_same_poles(np.linalg.eigvals(observer.matrices.N), (0.1, 0.1, 0.8, 0.5), 1e-6)
    assert not observer.existence.minimal


def rank_conditions(plant, L0):
    """The two conditions as rank tests, tried at every eigenvalue that could break the second."""
    model, q = plant.augmented(), plant.disturbances
    L = scipy.linalg.block_diag(L0, np.eye(q))
    seen = np.vstack([model.C @ model.A, model.C])

    def rank(*rows):
        return np.linalg.matrix_rank(np.vstack(rows), tol=1e-6)

    if rank(L @ model.A, seen, L) != rank(seen, L):
        return False, False
    candidates = np.linalg.eigvals(L @ model.A @ np.linalg.pinv(np.vstack([L, seen]))[:, : len(L)])
    unstable = [1.0, *candidates[np.abs(candidates) >= 1], *np.linalg.eigvals(plant.A)]
    return True, all(
        rank(s * L - L @ model.A, seen) == rank(seen, L) for s in unstable if abs(s) >= 1
    )


def assert_sylvester(observer):
    (N, J, H, B, E), model = observer.matrices, observer.plant.augmented()
    L = scipy.linalg.block_diag(observer.functional, np.eye(observer.plant.disturbances))
    P = np.linalg.solve(B, L - E @ model.C)
    assert_allclose(P @ model.A - N @ P, J @ model.C, atol=1e-9 * max(np.abs(J).max(), 1))
    assert_allclose(P @ model.B, H, atol=1e-9 * max(np.abs(P).max(), 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxobs.AccuracyWarning")  # Sevenfold poles split.
def test_random_plants_agree_with_the_rank_conditions():
    outcomes = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n, p, q = rng.integers(2, 8), rng.integers(1, 4), rng.integers(1, 3)
        A, C = rng.normal(size=(n, n)) * 0.6, rng.normal(size=(p, n))
        if seed % 3 == 0:
            A[:-1, -1] = C[:, -1] = 0
        G2 = rng.normal(size=(p, q)) * (seed % 4 == 0)
        plant = jo.LinearPlant(A, rng.normal(size=n), C, G=rng.normal(size=(n, q)), G2=G2, dt=1)
        L0 = rng.normal(size=(rng.integers(n + 1), n))
        report = jo.functional_existence(plant, L0)
        assert (report.determined, report.exists) == rank_conditions(plant, L0), seed
        outcomes.append((report.determined, report.exists))
        if report.exists:
            B = rng.normal(size=(report.order,) * 2)
            assert_sylvester(jo.FunctionalObserver(plant, 0.3, L0, B=B))
    assert all(outcomes.count(kind) > 10 for kind in [(True, True), (True, False), (False, False)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_constant_disturbances_are_recovered_through_dropouts(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D, G, G2 = (
        rng.normal(size=s) for s in [(5, 5), (5, 1), (3, 5), (3, 1), (5, 2), (3, 2)]
    )
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    plant = jo.LinearPlant(A, B, C, D, G=G, G2=G2 * (seed % 2), dt=1)
    log = jo.simulate(jo.Scenario(plant, np.arange(200), np.ones(5), rng.normal(size=200), (2, -3)))
    y = log.y.copy()
    y[150] = y[160:170] = y[180, 0] = np.nan
    observer = jo.FunctionalObserver(plant)
    est = jo.estimate(observer, jo.Log(log.t, y, log.u))
    assert_allclose(est.d[120:], log.d[120:], atol=1e-8)
    assert_allclose(est.extra["functional"][120:], log.x[120:] @ observer.functional.T, atol=1e-8)
    assert_allclose(est.y[120:], log.y[120:], atol=1e-6)
    assert not est.valid[160:170].any() and est.valid[-1]


def test_an_unstable_mode_that_is_not_needed_does_no_harm():
    y = 10 * (1 - 0.9 ** np.arange(6000))
    est = jo.estimate(jo.FunctionalObserver(cascade(1.2)), jo.Log(np.arange(6000), y))
    assert est.x is None
    assert_allclose(est.d[-1], 1)


@pytest.mark.slow
def test_industrial_plants(data):
    plants = {n: case for n, case in industrial_plants(data).items() if case["time"] == "discrete"}
    estimated = []
    for name, case in plants.items():
        plant = jo.LinearPlant(case["A"], case["B"], case["C"], G=case["B"], dt=1)
        if plant.disturbances > plant.outputs:
            with pytest.raises(ValueError, match=r"mode\(s\) \(1\)"):
                jo.FunctionalObserver(plant)
            continue
        observer = jo.FunctionalObserver(plant)
        assert_sylvester(observer)
        log = jo.simulate(jo.Scenario(plant, np.arange(60), np.ones(plant.states), d=(1, -2)))
        assert_allclose(jo.estimate(observer, log).d[-1], (1, -2), rtol=1e-8, err_msg=name)
        estimated.append(name)
    assert 0 < len(estimated) < len(plants)


def test_changs_observer_equals_its_recursion():
    y, u = np.random.default_rng(0).normal(size=(2, 50, 1))
    L1, L2 = np.split(jo.place(POSITION, 0.9, form="predictor"), [2])
    x, d, rows = np.array([1.0, 2.0]), np.zeros(1), []
    for k in range(50):
        rows.append([*x, *d])
        error = y[k] - POSITION.C @ x
        x, d = POSITION.A @ x + POSITION.B @ u[k] + L1 @ error + POSITION.G @ d, d + L2 @ error
    observer = jo.FunctionalObserver.chang(POSITION, L1, L2)
    est = jo.estimate(observer, jo.Log(np.arange(50) * H, y, u), x0=(1, 2))
    assert_allclose(np.hstack([est.x, est.d]), rows, atol=1e-10)
    assert not observer.matrices.E.any()


def test_kim_and_rews_observer_equals_its_recursion():
    A, B, C, G = POSITION.A, POSITION.B, POSITION.C, POSITION.G
    K, V, Q = np.array([[3.0, 10.0]]), np.array([[0.0], [1.0]]), np.array([[40.0]])
    R, T = 1 - Q * H, V.T - Q @ C
    S, H1, H2 = (T @ A - R @ T) @ C.T, K @ V, K @ (A - np.eye(2)) @ V
    y, u = np.random.default_rng(0).normal(size=(2, 50, 1))
    xi, z, rows = -Q @ y[0], K @ C.T @ y[0], []
    for k in range(50):
        eta = xi + Q @ y[k]
        d = K @ C.T @ y[k] - z + H1 @ eta
        rows.append([*eta, *d])
        xi = R @ xi + S @ y[k] + T @ B @ u[k] + T @ G @ d
        z = z + K @ ((A - np.eye(2)) @ C.T @ y[k] + B @ u[k]) + K @ G @ d + H2 @ eta
    observer = jo.FunctionalObserver.kim_rew(POSITION, K, V, Q, R)
    est = jo.estimate(observer, jo.Log(np.arange(50) * H, y, u))
    assert_allclose(np.hstack([est.extra["functional"], est.d]), rows, atol=1e-8)
    with pytest.raises(ValueError, match="No S solves"):
        jo.FunctionalObserver.kim_rew(POSITION, K, V, Q, 0.1)
    with pytest.raises(ValueError, match="V must span"):
        jo.FunctionalObserver.kim_rew(POSITION, K)
    assert_allclose(jo.FunctionalObserver.kim_rew(mass(np.eye(2)), K).poles, 1 - (K @ G)[0])


def test_noise_gains():
    quiet = jo.FunctionalObserver(POSITION, (0.9, 0.91, 0.92), np.eye(2), form="predictor")
    reduced = jo.FunctionalObserver(POSITION, (0.9, 0.91))
    assert_allclose([quiet.noise_gain()[-1], reduced.noise_gain()[-1]], [12, 96], rtol=0.04)
    y = np.random.default_rng(0).normal(size=16_000)
    est = jo.estimate(reduced, jo.Log(np.arange(16_000) * H, y, 0 * y))
    assert_allclose([rms(est.extra["functional"]), rms(est.d)], reduced.noise_gain(), rtol=0.03)


@pytest.mark.slow
def test_the_error_bound_holds_and_a_ramp_reaches_it():
    observer, t = jo.FunctionalObserver(POSITION, 0.9), np.arange(1000) * H

    def worst(d):
        log = jo.simulate(jo.Scenario(POSITION, t, d=d))
        return np.abs(jo.estimate(observer, log).d - log.d).max()

    assert_allclose(worst(lambda t: 3 * t), observer.error_bound(3)[-1], rtol=1e-6)
    assert worst(lambda t: jnp.sin(3 * t)) < observer.error_bound(3)[-1]


def test_z_and_poles_follow_each_other():
    observer = jo.FunctionalObserver(POSITION, (0.6, 0.7), B=[[1, 2], [0, 3]])
    assert_same_poles(observer.replace(Z=observer.Z).poles, (0.6, 0.7), 1e-9)
    faster = observer.replace(poles=(0.2, 0.3))
    assert_same_poles(observer.replace(Z=faster.Z).poles, (0.2, 0.3), 1e-9)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="rank 1 but 2 columns"):
        jo.FunctionalObserver(jo.LinearPlant(np.eye(2), None, np.eye(2), G=[[1, 2], [1, 2]], dt=1))
    with pytest.raises(ValueError, match="discretize"):
        jo.FunctionalObserver(jo.LinearPlant(0, None, 1, G=1))
    with pytest.raises(ValueError, match="no disturbance"):
        jo.FunctionalObserver(jo.LinearPlant(0, None, 1, dt=1))
    with pytest.raises(jo.UnstableError, match="unit circle"):
        jo.FunctionalObserver(POSITION, -1.2)
    with pytest.raises(ValueError, match="sample time is 0.01 s"):
        jo.estimate(jo.FunctionalObserver(POSITION), jo.Log([0, 0.02], [0, 0], [0, 0]))
