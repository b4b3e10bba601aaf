"""Each short cut for an imperfect log against the general way, in values and in gradients."""

import dataclasses
import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import CASES, DT, OSCILLATOR, Smoother
from helpers import jittered
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.interface.step import Feed, sample_of
from jaxobs.observers.kalman.models import LinearModel
from jaxobs.running import validation

CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 20.0)
STRETCHES = np.array([-0.99, -0.6, -0.2, -0.01, 0, 1e-9, 0.03, 0.4, 1, 7, 300])


def by_scipy(A, B, Q, dt):
    """The transition, with v rising from 0 to 1, and the noise by Van Loan's formula."""
    n, zero = len(A), np.zeros(A.shape)
    whole = np.zeros((n + 2, n + 2))
    whole[:n, :n], whole[:n, n], whole[n, n + 1] = A * dt, B * dt, 1
    whole, parts = scipy.linalg.expm(whole), 1024
    loan = scipy.linalg.expm(np.block([[-A, Q], [zero, A.T]]) * dt / parts)
    F, noise = loan[n:, n:].T, loan[n:, n:].T @ loan[:n, n:]
    for _ in range(10):
        F, noise = F @ F, noise + F @ noise @ F.T
    return whole[:n, :n], whole[:n, n + 1], noise


@pytest.mark.slow
def test_a_series_about_the_nominal_interval_is_exact_in_every_entry_and_in_its_gradient():
    rng, n = np.random.default_rng(0), 5
    B, mild = np.eye(n)[-1], rng.normal(size=(n, n)) - 3 * np.eye(n)
    # A long chain of integrators has tiny entries, which only the last terms reach.
    plants = [(A, np.ones(n)) for A in (mild, 40 * mild, np.eye(n, k=1))]
    plants, Q = [*plants, (mild, 1e3 ** np.arange(1.0 - n, 1))], np.diag(B)

    def both(A, dt):
        def crossed(scale, stamps):
            sampling = jo.Sampling(jnp.asarray(DT), _stamps=stamps)
            model = LinearModel(jo.LinearPlant(scale * A, B, np.eye(1, n)), Q, np.eye(1), sampling)
            sample = sample_of(
                CASES["mixing"].observer, sampling, Feed(*jnp.zeros((3, 1)), dt), False
            )
            step = model.flow.transition(sample)
            return step.state, step.end[:, 0], model.motion(jnp.zeros(n), None, sample).noise

        # Even stamps get no series, so an uneven interval takes the general way there.
        return [
            jax.jvp(lambda scale, kind=kind: crossed(scale, kind), (1.0,), (1.0,))
            for kind in ("unknown", "even")
        ]

    compiled = jax.jit(both)
    for A, units in plants:
        for dt in DT * (1 + STRETCHES):
            (values, slopes), (_, general) = compiled(
                A * (ratios := np.outer(units, 1 / units)), dt
            )
            state, end, noise = by_scipy(A, B, Q, dt)
            expected = state * ratios, end * units, noise * np.outer(units, units)
            for value, slope, right, other in zip(values, slopes, expected, general, strict=True):
                assert_allclose(value, right, rtol=1e-8, atol=1e-30)
                assert_allclose(slope, other, rtol=1e-7, atol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("is_even", [False, True])
def test_least_squares_reads_a_few_samples_as_it_would_its_whole_buffer(is_even, monkeypatch):
    operators = [jo.Delays((0.0, 0.05, 0.513)), jo.Derivatives((0, 2))]
    observer, rng = jo.LeastSquaresObserver(OSCILLATOR, operators), np.random.default_rng(1)
    t = DT * (np.arange(300) + (not is_even) * rng.uniform(-0.45, 0.45, 300))
    y = np.where(np.isin(np.arange(300), [0, 90, 91, 200]), np.nan, rng.normal(size=300))
    log = jo.Log(t, y, np.cos(t), dt=DT)

    def run(log):
        def loss(delays):
            est = jo.estimate(observer.replace(**{"operator.0.delays": delays}), log)
            return jnp.sum(est.x**2), (est.x, est.valid)

        return jax.jit(jax.grad(loss, has_aux=True))(np.array([0.001, 0.05, 0.513]))

    assert validation.validate_log(observer, log).sampling._stamps != "unknown"
    slope, (x, valid) = run(log)
    monkeypatch.setattr(validation, "_kind_of_stamps", lambda *_: "unknown")
    # Stamps that count as uneven never get the fixed taps.
    object.__setattr__(log.timeline, "even", False)
    general, (expected, expected_valid) = run(log)
    assert_array_equal(valid, expected_valid)
    assert valid.mean() > 0.8
    assert_allclose(x, expected, atol=1e-9 * np.abs(expected).max())
    assert_allclose(slope, general, rtol=1e-7)


@pytest.mark.slow
def test_least_squares_is_exact_on_crowded_stamps_and_for_a_fast_plant():
    plant = jo.LinearPlant([[0, 1], [-(120.0**2), 0]], None, [1, 0])
    observer = jo.LeastSquaresObserver(plant, jo.Delays((0.0, 0.031, 0.07), kernel="linear"))
    t = np.cumsum(np.random.default_rng(2).uniform(0.05, 1.95, 300)) * DT
    log = jo.Log(t, np.sin(120 * t), dt=DT)
    assert validation.validate_log(observer, log).sampling._stamps == "unknown"
    est = jo.estimate(observer, log)
    assert est.valid.mean() > 0.6
    assert_allclose(est.x[est.valid, 1], 120 * np.cos(120 * t)[est.valid], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("is_even", [False, True])
def test_logs_of_other_lengths_share_a_compilation(is_even, compilations):
    def log_of(samples):
        t = np.arange(samples) * DT if is_even else jittered(samples, DT * (1 + samples / 1e6))
        return jo.Log(t, np.sin(t) + np.random.default_rng(0).normal(0, 0.01, samples))

    jo.estimate(CHAIN, log_of(700))
    jo.tune(CHAIN, log_of(700), holdout=0)
    compilations.clear()
    fit, est = jo.tune(CHAIN, log_of(901), holdout=0), jo.estimate(CHAIN, log := log_of(3001))
    assert not compilations and fit.loss < fit.initial_loss
    assert isinstance(est.x, jax.Array) and est.x.shape == (3001, 2)
    assert_allclose(est.x, jax.jit(lambda: jo.estimate(CHAIN, log).x)(), rtol=1e-12, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("is_even", [False, True])
def test_smoothing_shares_a_compilation_and_agrees_with_a_loop_of_the_exact_length(
    is_even, compilations
):
    # The output is NaN at a state of zero, which is what the padding holds.
    plant = jo.NonlinearPlant(
        lambda x, u: jnp.array([x[1], u[0] - x[0]]),
        lambda x, u: x[:1] ** 2 / x[:1],
        states=2,
        inputs=1,
    )
    if is_even:
        plant = jo.LinearPlant([[0, 1], [-1, -0.1]], [0, 1], [1, 0], D=0.3)
    observer = jo.GuardedObserver(jo.KalmanObserver(plant, (0, 1e3), 1e-4, 1.0), gate=8)

    def log_of(samples):
        t = np.arange(samples) * DT if is_even else jittered(samples, DT)
        y = 3 + np.sin(t) + np.random.default_rng(0).normal(0, 0.01, samples)
        y[[0, 50]], y[100:220], y[-90:] = (np.nan, 9), np.nan, np.nan
        return jo.Log(t, y, np.cos(5 * t), dt=DT)

    jo.smooth(observer, log_of(400), (3, 1))
    compilations.clear()
    est = jo.smooth(observer, log := log_of(1023), (3, 1))
    assert not compilations and 0.8 < est.valid.mean() < 0.99
    exact = jax.jit(lambda y: jo.smooth(observer, jo.Log(log.t, y, log.u, dt=DT), (3, 1)))(log.y)
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-8, atol=1e-10), est, exact)


def test_finish_never_sees_the_padding():
    class Strict(type(CASES["luenberger, discrete"].observer)):
        def finish(self, design, row):
            return dataclasses.replace(row, extra={"ratio": 1 / row.x[0]})

    observer = Strict(jo.LinearPlant(1, None, 1, dt=1), 0.5)
    with jax.debug_infs(True):
        est = jo.estimate(observer, jo.Log([0, 1, 2], [2, 2, 2]))
    assert_allclose(est.extra["ratio"], [1, 2 / 3, 4 / 7])


@pytest.mark.slow
def test_a_closure_over_a_traced_value_and_a_key_among_the_results():
    def speed(stiffness):
        plant = jo.TriangularPlant(2, lambda x, u: jnp.array([0, -stiffness * x[0]]))
        return jo.estimate(jo.HighGainObserver(plant), jo.Log([0, 0.01, 0.02], [1, 2, 3])).x[-1, 1]

    assert_allclose(jax.grad(speed)(2.0), (speed(2.001) - speed(1.999)) / 0.002, rtol=1e-6)

    class Keyed(Smoother):
        def readout(self, design, x, sample):
            return jo.Estimate(x=x, extra={"key": jax.random.key(0)})

    assert jo.estimate(Keyed(jnp.array(0.5)), jo.Log([0, 1], [2, 2])).extra["key"].shape == (2,)


@pytest.mark.slow
def test_in_float32_a_slow_plant_crosses_a_long_gap():
    t = np.append(np.arange(9) * 1e-3, 400.0)
    log = jo.Log(t, np.append(np.ones(9), np.nan))
    with jax.enable_x64(False):
        est = jo.estimate(jo.LuenbergerObserver(jo.LinearPlant(-0.02, None, 1), -1), log, 1.0)
    assert_allclose(est.x[-1], np.exp(-8), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("load", [lambda t: 30 * jnp.sin(9 * t), lambda t: 50.0 * (t > 1.013)])
def test_a_noisy_plant_in_one_long_step_agrees_with_the_adaptive_solver(load):
    # From this start the first long step overflows.
    plant = jo.TriangularPlant(1, lambda x, u: -5 * x**3)

    def final(start, solver):
        t = np.arange(100) * DT
        scenario = jo.Scenario(plant, t, start, d=load, process_noise=0.3, solver=solver)
        return jo.simulate(scenario, key=3).x.sum()

    expected = jax.value_and_grad(final)(10.0, diffrax.Tsit5())
    assert_allclose([final(10.0, None), jax.grad(final)(10.0, None)], expected, rtol=1e-7)
