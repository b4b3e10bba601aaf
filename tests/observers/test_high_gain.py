import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
from helpers import jittered, rms
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.cli import demo

K = (6, 11, 6)
CHAIN = jo.TriangularPlant(2)
SPRING = jo.TriangularPlant(2, demo.stiffening_spring)


@pytest.fixture(scope="module")
def example():
    return jo.simulate(demo.scenario(noise=0.0))


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize(
    ("theta", "errors"), [(3, (0.2950, 4.884, 37.06)), (10, (0.00941, 0.4281, 8.473))]
)
def test_reference_errors(example, theta, errors, smooth):
    log = jo.Log(example.t, example.y, example.u, smooth_input=smooth)
    est = jo.estimate(jo.HighGainObserver(SPRING, theta, K), log, x0=(1, 9))
    error = np.hstack([est.x - example.x, est.d - example.d])[1000:]
    assert_allclose(rms(error, axis=0), errors, rtol=3e-3)


@pytest.mark.slow
def test_equals_the_papers_equations_solved_by_scipy():
    t = jittered(60, 0.02) + 0.6 * (np.arange(60) > 40)
    y, u, theta = np.sin(2 * t), np.cos(t), 12.0
    y[[7, 20, 21]] = np.nan

    def field(_, s, u):
        x1, x2, d, w = s
        k1, k2, k3 = np.array(K) * theta ** np.arange(1, 4) * (x1 - w)
        return [x2 - k1, d - 2 * x1 - x2 - np.exp(x1) + u - k2, -k3, x2]

    state, rows = np.zeros(4), []
    for k in range(60):
        if k:
            solution = scipy.integrate.solve_ivp(
                field, t[k - 1 : k + 1], state, args=(u[k - 1],), rtol=1e-11, atol=1e-12
            )
            state = solution.y[:, -1]
        rows.append(state[:3].copy())
        state[3] = state[3] if np.isnan(y[k]) else y[k]
    observer = jo.HighGainObserver(SPRING, theta, K)
    for solver, tolerance in [(None, 1e-3), (diffrax.Dopri5(), 1e-8), (diffrax.Kvaerno5(), 1e-7)]:
        est = jo.estimate(observer, jo.Log(t, y, u), solver=solver)
        difference = np.hstack([est.x, est.d]) - rows
        assert (np.abs(difference).max(axis=0) < tolerance * np.abs(rows).max(axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gains", "limit"),
    [(K, 1.53327), ((3, 3, 1), 2.89627), ((2, 1), 4.99991), ((4, 6, 4, 1), 1.28317)],
)
def test_sampling_limit_is_where_the_observer_turns_unstable(gains, limit):
    plant, log = jo.TriangularPlant(len(gains) - 1), jo.Log(np.arange(3000) * 0.01, np.ones(3000))
    observer = jo.HighGainObserver(plant, 10.0, gains)
    assert_allclose(observer.sampling_limit(), limit / 10, rtol=1e-5)
    assert abs(jo.estimate(observer.replace(theta=98 * limit), log).x[-1, 0] - 1) < 1e-6
    with pytest.raises(jo.UnstableError, match=f"must stay below {100 * limit:.6g}"):
        jo.estimate(observer.replace(theta=102 * limit), log)
    assert jax.jit(jo.estimate)(observer.replace(theta=102 * limit), log).diverged


def test_missing_samples_lower_the_sampling_limit():
    y = np.where(np.arange(200) % 2, np.nan, 1.0)
    with pytest.raises(jo.UnstableError, match="every 0.02 s"):
        jo.estimate(jo.HighGainObserver(CHAIN, 100.0, K), jo.Log(np.arange(200) * 0.01, y))


def test_certificate():
    observer = jo.HighGainObserver(CHAIN, 10.0, K)
    assert_allclose(observer.certified_sampling_period(), 0.00138, rtol=5e-3)
    assert observer.certified_sampling_period(0.1) < observer.certified_sampling_period()
    with pytest.raises(ValueError, match="no certificate"):
        observer.certified_sampling_period(lipschitz=100)


def test_error_bound_has_its_closed_form():
    bound = jo.HighGainObserver(CHAIN, 10.0, K).error_bound(slope=2.0)
    assert_allclose(bound, 2 * np.array([1 / 6000, 6 / 600, 11 / 60]), rtol=1e-6)


def test_sampled_error_bound_is_reached_by_a_ramp():
    observer, t = jo.HighGainObserver(CHAIN, 10.0, K), np.arange(500) * 0.02
    est = jo.estimate(observer, jo.Log(t, t**3 / 6))
    errors = np.abs(np.append(est.x[-1], est.d[-1]) - [t[-1] ** 3 / 6, t[-1] ** 2 / 2, t[-1]])
    assert_allclose(errors, observer.error_bound(dt=0.02), rtol=1e-3)


def test_error_bound_of_an_oscillating_design_matches_scipy():
    gains = np.poly([-1, -0.3 + 1j, -0.3 - 1j])[1:]
    t, response = scipy.signal.impulse(([1, *gains[:2]], [1, *gains]), T=np.linspace(0, 80, 20001))
    bound = jo.HighGainObserver(CHAIN, 1.0, gains).error_bound()
    assert_allclose(bound[-1], np.trapezoid(np.abs(response), t), rtol=1e-3)


@pytest.mark.slow
def test_the_integrator_does_not_destabilise_a_fast_continuous_form():
    observer = jo.HighGainObserver(CHAIN, 250.0, predictor=False)
    log = jo.Log(np.arange(6) * 0.01, np.zeros(6))
    est = jo.estimate(observer, log, x0=(1, 0))
    error = np.eye(3, k=1) - np.outer([750, 3 * 250**2, 250**3], [1, 0, 0])
    exact = [scipy.linalg.expm(error * t)[:, 0] for t in log.t]
    assert_allclose(np.hstack([est.x, est.d])[1], exact[1], rtol=2e-2)
    assert_allclose(est.x[5, 0], exact[5][0], rtol=3e-2)


@pytest.mark.slow
def test_a_stiff_phi_gets_substeps_and_so_does_a_long_gap():
    plant = jo.TriangularPlant(2, lambda x, u: jnp.array([0, -900 * x[1] - 4e4 * x[0]]))
    t = np.arange(400) * 0.01 + 10.0 * (np.arange(400) > 200)
    observer, log = jo.HighGainObserver(plant, 20.0), jo.Log(t, 1e-3 * np.sin(t))
    reference = jo.estimate(observer, log, solver=diffrax.Kvaerno5())
    assert_allclose(
        jo.estimate(observer, log).d, reference.d, atol=1e-3 * np.abs(reference.d).max()
    )


@pytest.mark.slow
def test_limits_contain_peaking():
    log = jo.Log(np.arange(3000) * 1e-4, np.ones(3000))
    free = jo.estimate(jo.HighGainObserver(CHAIN, 100.0, predictor=False), log)
    assert_allclose([np.abs(free.x[:, 1]).max(), np.abs(free.d).max()], [80, 2306], rtol=5e-3)
    limits = ([-2, -5, -50], [2, 5, 50])
    held = jo.estimate(jo.HighGainObserver(CHAIN, 100.0, predictor=False, limits=limits), log)
    assert np.abs(held.x[:, 1]).max() == 5 and np.abs(held.d).max() == 50
    assert_allclose(held.x[-1], [1, 0], atol=1e-6)


@pytest.mark.slow
def test_limits_rescue_a_plant_that_peaking_would_blow_up():
    plant = jo.TriangularPlant(2, lambda x, u: jnp.array([0, x[1] ** 3]))
    log = jo.Log(5 + np.arange(600) * 1e-3, np.ones(600))
    with pytest.raises(jo.DivergenceError, match=r"diverged at t = 5\.0") as caught:
        jo.estimate(jo.HighGainObserver(plant, 100.0), log)
    good = caught.value.result.t < caught.value.time
    assert good.any() and np.isfinite(caught.value.result.x[good]).all()
    assert (caught.value.result.valid == good).all()
    est = jo.estimate(jo.HighGainObserver(plant, 100.0, limits=(-3, 3)), log)
    assert_allclose(est.x[-1], [1, 0], atol=1e-6)


def test_a_polynomial_model_follows_a_ramp_without_lag():
    t = np.arange(800) * 0.01
    est = jo.estimate(jo.HighGainObserver(CHAIN, 10.0, disturbance_degree=1), jo.Log(t, t**3 / 6))
    assert_allclose([est.d[-1, 0], est.extra["d_derivatives"][-1, 0]], [t[-1], 1], rtol=1e-7)


def test_channels_equal_separate_observers():
    t = np.arange(200) * 0.01
    y = np.stack([np.sin(t), t**2], axis=1)
    y[50:60, 0] = np.nan
    both = jo.estimate(
        jo.HighGainObserver(jo.TriangularPlant(2, channels=2), (5, 20)), jo.Log(t, y)
    )
    for k, theta in enumerate((5, 20)):
        alone = jo.estimate(jo.HighGainObserver(CHAIN, theta), jo.Log(t, y[:, k]))
        assert_allclose(both.x[:, k::2], alone.x, atol=1e-10)
        assert_allclose(both.d[:, k], alone.d[:, 0], atol=1e-9)


class Damper(eqx.Module):
    friction: jax.Array

    def __call__(self, x, u):
        return jnp.array([0, -self.friction * x[1]])


@pytest.mark.slow
def test_phi_may_be_a_module_with_parameters():
    t = np.arange(600) * 0.01
    observer = jo.HighGainObserver(jo.TriangularPlant(2, Damper(jnp.array(0.5))))
    # At constant speed 2, d must balance the friction, so ∂d/∂friction is 2.
    gradient = eqx.filter_grad(lambda o: jo.estimate(o, jo.Log(t, 2 * t)).d[-1, 0])(observer)
    assert_allclose(gradient.plant.phi.friction, 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gains": (6, 11, -6)}, "root at 0.435"),
        ({"gains": (1, 2)}, "must hold 3"),
        ({"theta": -1}, "positive"),
        ({"theta": (1, 2)}, "one per channel"),
        ({"limits": (1, -1)}, "below its upper"),
        ({"limits": ([0, 0], [1, 1])}, "the states, then d"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.HighGainObserver(CHAIN, **arguments)


@pytest.mark.parametrize(
    ("phi", "u", "message"),
    [
        (demo.stiffening_spring, None, "there is no input"),
        (lambda x, u: jnp.array([0, u[1]]), [0, 1], "out of bounds"),
        (lambda x, u: x[0], None, r"must return shape \(2,\)"),
        (lambda x, u: np.sin(x), None, "jax.numpy"),
    ],
)
def test_a_faulty_phi_is_explained(phi, u, message):
    with pytest.raises(ValueError, match=message):
        jo.estimate(jo.HighGainObserver(jo.TriangularPlant(2, phi)), jo.Log([0, 0.01], [0, 0], u))


@pytest.mark.slow
def test_tuned_without_truth_it_finds_gravity(data):
    t, angle, rate = np.loadtxt(data / "pendulum/swing.csv", delimiter=",", skiprows=1).T
    log = jo.Log(t, angle)
    fit = jo.tune(jo.HighGainObserver(CHAIN, 10.0, K), log)
    published = (64.2189 * np.sin(angle) - 0.0672265 * rate)[1000:]
    assert rms(jo.estimate(fit.observer, log).d[1000:, 0] - published) < 0.1 * rms(published)
