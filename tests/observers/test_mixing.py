import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import assert_same_poles, jittered, rms
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.errors import message_of, with_options

PLANT = jo.LinearPlant([[0, 1], [-1, 0]], [0, 1], [1, 0])
T = np.arange(6001) * 0.01


def drive(t):
    return 2 + 3 * jnp.sin(0.3 * t)


def sawtooth(t, period=4.5):
    return 1 + 2 * scipy.signal.sawtooth(2 * np.pi * t / period, 0.3)


def run(plant, t=T, period=4.5, **options):
    options = {"u": drive, "output_disturbance": sawtooth(t, period)} | options
    return jo.simulate(jo.Scenario(plant, t, np.eye(plant.states)[0], **options), key=0)


def worst(observer, log, after=25):
    return np.abs(jo.estimate(observer, log).x - log.x)[log.t > after].max()


@pytest.mark.slow
def test_reference_gains_and_errors():
    right, wrong = (jo.MixingObserver(PLANT, period, (-1, -2)) for period in (4.5, 4.0))
    assert_allclose(right.gain.ravel(), (1.903673, -0.711018), atol=1e-6)
    assert_allclose(wrong.gain.ravel(), (1.728829, -0.186486), atol=1e-6)
    log = run(PLANT, noise=0.05)
    observers = right, wrong, jo.LuenbergerObserver(PLANT, (-1, -2))
    errors = [rms((jo.estimate(observer, log).x - log.x)[T > 20]) for observer in observers]
    assert_allclose(errors[0], 0.005, rtol=0.3)
    assert_allclose(errors[1:], (0.41, 1.52), rtol=0.02)


@pytest.mark.slow
def test_without_noise_state_and_disturbance_converge():
    log = run(PLANT)
    est = jo.estimate(jo.MixingObserver(PLANT, 4.5, (-1, -2)), log)
    assert np.abs(est.x - log.x)[T > 25].max() < 2e-5
    assert_allclose(est.output_disturbance[T > 25], log.output_disturbance[T > 25], atol=2e-5)
    assert not est.valid[T < 4.5].any() and est.valid[T > 4.6].all()


@pytest.mark.slow
def test_a_period_off_the_grid_with_feedthrough():
    plant = jo.LinearPlant(PLANT.A, PLANT.B, PLANT.C, 0.7)
    assert worst(jo.MixingObserver(plant, 4.5037, (-1, -2)), run(plant, period=4.5037)) < 1e-3


@pytest.mark.slow
def test_jitter_dropouts_and_a_gap():
    t = jittered(6000, 0.01) + 2.0 * (np.arange(6000) > 4000)
    assert (
        worst(jo.MixingObserver(PLANT, 4.5, (-1, -2)), run(PLANT, t, dropout=0.2, hold=True)) < 2e-3
    )


@pytest.mark.slow
def test_outputs_at_different_rates():
    plant = jo.LinearPlant(
        scipy.linalg.block_diag(PLANT.A, 2 * PLANT.A), np.eye(4)[:, 1::2], np.eye(4)[::2]
    )
    wave = np.stack([np.sin(2 * np.pi * T / 4.5), sawtooth(T)], axis=1)
    log = run(plant, u=np.stack([np.sin(0.3 * T), np.cos(T)], axis=1), output_disturbance=wave)
    y = np.where((np.arange(len(T))[:, None] % np.array([[5, 1]])) == 0, log.y, np.nan)
    slow = jo.Log(T, y, log.u, log.x)
    assert worst(jo.MixingObserver(plant, 4.5, -3), slow, after=50) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("period", [4.5, 4.5037])
def test_an_unstable_plant_stays_accurate(period):
    plant = jo.LinearPlant([[0, 1], [1, 0]], [0, 1], [1, 0])
    t, discrete, K = np.arange(200_001) * 0.01, plant.discretize(0.01), np.array([[3.0, 3.0]])
    loop = jo.LinearPlant(discrete.A - discrete.B @ K, discrete.B, plant.C, dt=0.01)
    truth = run(loop, t, period)
    log = jo.Log(t, truth.y, truth.u - truth.x @ K.T)
    error = np.abs(jo.estimate(jo.MixingObserver(plant, period, (-1, -2)), log).x - truth.x)
    assert error[-5000:].max() < 1.5 * error[5000:10_000].max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("pole", [10, 20, 200])
def test_fast_stable_modes(pole):
    plant = jo.LinearPlant([[0, 1, 0], [-1, 0, 1], [0, 0, -pole]], [0, 0, pole], [1, 0, 0])
    log = run(plant, u=np.asarray(drive(T)))
    assert worst(jo.MixingObserver(plant, 4.5, (-1, -2, -pole), fast_rate=1.0), log) < 1e-3
    assert worst(jo.MixingObserver(plant, 4.5, (-1, -2, -3)), log) < 1e-3


@pytest.mark.slow
def test_fast_modes_are_handled_when_the_plant_is_traced():
    def last_state(pole):
        plant = jo.LinearPlant(jnp.diag(jnp.array([0.1, -pole])), None, [1, 1])
        return jo.estimate(
            jo.MixingObserver(plant, 4.5, -2), jo.Log(T[:2000], np.exp(T[:2000] / 10))
        ).x[-1]

    assert_allclose(jax.jit(last_state)(20.0), [np.exp(T[1999] / 10), 0], atol=1e-4)


@pytest.mark.slow
def test_an_integrator_needs_zero_mean():
    motor = jo.LinearPlant([[0, 1, 0], [0, -1, 1], [0, 0, -50]], [0, 0, 50], [1, 0, 0])
    with pytest.raises(ValueError, match=r"eigenvalue 0.*pass zero_mean=True\.$") as caught:
        jo.MixingObserver(motor, 4.5, -2)
    assert with_options(message_of(caught.value)).endswith("zero mean, pass --zero-mean.")
    observer = jo.MixingObserver(motor, 4.5, (-1, -2, -50), zero_mean=True)
    for dropout in (0, 0.1):
        log = run(motor, u=np.sin(T), output_disturbance=sawtooth(T) - 1, dropout=dropout)
        assert worst(observer, log) < 1e-3
    short_holes = np.where(np.arange(len(T))[:, None] % 400 > 395, np.nan, log.y)
    assert worst(observer, jo.Log(T, short_holes, log.u, log.x)) < 1e-3


def test_a_mode_at_a_harmonic_is_named():
    with pytest.raises(ValueError, match=r"eigenvalue 0\+1j, which is harmonic 2"):
        jo.MixingObserver(PLANT, 4 * np.pi, (-1, -2))


@pytest.mark.slow
def test_a_constant_bias():
    log = run(PLANT, output_disturbance=3.0)
    assert worst(jo.MixingObserver(PLANT, jo.bias_period(PLANT), (-1, -2)), log) < 1e-3
    with pytest.raises(ValueError, match="eigenvalue 0"):
        jo.bias_period(jo.LinearPlant(np.eye(2, k=1), None, [1, 0]))


def test_the_gain_from_covariances_or_given():
    mixed = PLANT.C @ (np.eye(2) - scipy.linalg.expm(-4.5 * PLANT.A))
    P = scipy.linalg.solve_continuous_are(PLANT.A.T, mixed.T, np.eye(2), 0.2)
    observer = jo.MixingObserver(PLANT, 4.5, covariances=(1, 0.1))
    assert_allclose(observer.gain, P @ mixed.T / 0.2, rtol=1e-9)
    given = jo.MixingObserver(PLANT, 4.5, gain=(1.903673, -0.711018))
    assert_same_poles(given.poles, (-1, -2), 1e-5)


@pytest.mark.slow
def test_a_delay_beyond_the_buffer_is_an_error_never_a_clamp():
    observer, log = jo.MixingObserver(PLANT, 1.0, (-1, -2)), jo.Log(T[:400], T[:400], T[:400])
    with pytest.raises(ValueError, match="beyond the buffer.*max_period"):
        observer.replace(period=1.6)
    flagged = jax.jit(jax.vmap(lambda p: jo.estimate(observer.replace(period=p), log).diverged))
    assert flagged(jnp.array([1.5, 1.6])).tolist() == [False, True]
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        observer.init(1e-8)
    state = observer.init(0.1)
    with pytest.raises(jo.DivergenceError):
        for _ in range(200):
            state, _ = observer.step(state, 0.0, 0.0, dt=0.01)


@pytest.mark.slow
def test_a_traced_log_gives_the_same_with_and_without_missing_samples():
    observer, y = jo.MixingObserver(jo.LinearPlant(-1, None, 1), 0.5, -3), np.sin(T[:200])
    traced = jax.jit(lambda y: jo.estimate(observer, jo.Log(T[:200], y)).x)
    for values in (y, np.where(np.arange(200) == 99, np.nan, y)):
        assert_allclose(
            traced(values), jo.estimate(observer, jo.Log(T[:200], values)).x, atol=1e-12
        )


def test_growth_that_rounding_cannot_survive_is_refused():
    with pytest.raises(ValueError, match="Lower max_period"):
        jo.MixingObserver(jo.LinearPlant(10, 1, 1), 4.5, -1)
