"""`GuardedObserver`."""

import jax
import numpy as np
import pytest
from cases import CASES, DT
from helpers import jittered
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

N = 3000
T = np.arange(N) * 0.001
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 60.0)
GATED = jo.GuardedObserver(CHAIN, gate=6.0)


def noise(size, seed=0):
    return size * np.random.default_rng(seed).normal(size=N)


def rejected(y, t=T, observer=GATED):
    return np.flatnonzero(jo.estimate(observer, jo.Log(t, y)).extra["rejected"]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("modulus", "speed"), [(2 * np.pi, 20), (65536, -3e6), (360, 1.5e5)])
def test_unwrapping_gives_the_estimate_of_the_unwrapped_signal(modulus, speed):
    y = modulus / 4 + speed * T + noise(1e-4 * modulus)
    y[1000:1400] = np.nan
    y[2000] += modulus / 2
    est = jo.estimate(jo.GuardedObserver(CHAIN, modulus, 6.0), jo.Log(T, y % modulus))
    y[2000] = np.nan
    expected = jo.estimate(CHAIN, jo.Log(T, y))
    assert_allclose(est.x, expected.x, atol=1e-9 * abs(speed))
    assert_allclose(est.y, expected.y, atol=1e-9 * abs(speed))


@pytest.mark.parametrize(("offset", "size"), [(0, 1), (5e6, 1e3), (0, 1e-9)])
def test_the_gate_learns_its_scale_and_rejects_spikes_and_short_bursts(offset, size):
    y = np.sin(8 * T) + noise(1e-3)
    y[[500, 1200, 1201, 1202, 2000, 2003]] += 0.02, 9999, -9999, 1, -0.1, 100
    assert rejected(offset + size * y) == [500, 1200, 1201, 1202, 2000, 2003]


def test_ordinary_signals_pass():
    for seed in range(20):
        assert rejected(np.sin((1 + 5 * seed) * T) + noise(10.0 ** -(seed % 6), seed)) == []
    assert rejected(np.sin(8 * T)) == rejected(np.full(N, 3.0)) == []
    for t in (jittered(N, 0.001, jitter=0.9), np.arange(N) // 4 * 0.004 + np.arange(N) % 4 * 1e-6):
        assert rejected(np.sin(8 * t) + noise(1e-3), t) == []
    assert rejected(np.where(np.arange(N) % 10, np.nan, np.sin(8 * T) + noise(1e-3))) == []
    for omega, size in ((8, 1e-3), (5, 2.5e-3), (3, 0.02)):
        assert rejected(np.where(abs(T - 1) < 0.2, np.nan, np.sin(omega * T) + noise(size))) == []


def test_a_real_step_gets_through_and_the_gate_then_closes_again():
    y = (np.arange(N) >= 1000) + noise(1e-3)
    y[1300] += 0.1
    assert rejected(y) == [1000, 1001, 1002, 1300]
    assert_allclose(jo.estimate(GATED, jo.Log(T, y)).x[1290, 0], 1, atol=1e-3)


def test_an_encoder_at_rest_is_doubted_only_at_its_first_count():
    assert rejected(np.floor(5 * T + 1e-9)) == [200, 201, 202]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The log ends with predictions")
@pytest.mark.parametrize("name", ["least squares", "mixing", "sinusoid", "luenberger", "kalman"])
def test_any_observer_sees_a_rejected_sample_as_missing_and_is_saved(name, tmp_path):
    case, t = CASES[name], np.arange(N)[:300] * DT
    y = np.tile(np.sin(t) + noise(0.01)[:300], (case.outputs, 1)).T
    u, y[200, 0] = np.ones((300, case.inputs)), 50
    jo.save(tmp_path / "observer.json", jo.GuardedObserver(case.observer, gate=6.0))
    guarded = jo.load(tmp_path / "observer.json", phi=getattr(case.observer.plant, "phi", None))
    for run in [jo.estimate] + [jo.smooth] * (name == "kalman"):
        expected = run(case.observer, jo.Log(t, np.where(y == 50, np.nan, y), u))
        assert_allclose(run(guarded, jo.Log(t, y, u)).x, expected.x, atol=1e-9)


@pytest.mark.slow
def test_it_is_tuned_and_swept_under_its_observers_names():
    y = 20 * T + np.sin(8 * T) + noise(1e-3)
    expected = jo.tune(CHAIN, jo.Log(T, y), loss="prediction").observer.theta
    y[1500] += 2
    guarded = jo.GuardedObserver(CHAIN, 2 * np.pi, 6.0)
    fit = jo.tune(guarded, jo.Log(T, y % (2 * np.pi)), loss="prediction")
    assert_allclose(fit.observer.theta, expected, rtol=0.01)

    rough = {"noise": 1e-3, "wrap": 2 * np.pi, "spike_rate": 0.01, "spike_size": 1.0}
    scenario = jo.Scenario(CHAIN.plant, T, (0, 20), **rough)
    errors = jo.sweep(guarded, scenario, 0, 8, {"gate": [6, 1e6], "theta": [60]}, 1.5).rmse_x
    assert errors[0, ..., 1].max() < 0.1 < 1 < errors[1, ..., 1].min()


def test_float32_counts_turns_alike():
    with jax.enable_x64(False):
        est = jo.estimate(jo.GuardedObserver(CHAIN, 1.0), jo.Log(T, 7 * T % 1))
        assert_array_equal(np.asarray(est.extra["unwrapping"])[-1], 20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.GuardedObserver(None), "needs an observer"),
        (lambda: jo.GuardedObserver(GATED, 1.0), "guarded already"),
        (lambda: jo.GuardedObserver(CHAIN, wrap=(1, 2)), "one number or 1"),
        (lambda: jo.GuardedObserver(CHAIN, wrap=0), "positive"),
        (lambda: GATED.replace(gate=0.1), "standard deviations"),
        (lambda: jo.to_scipy(GATED, 0.001), "not linear"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_late_channel_keeps_the_turns_that_were_counted():
    t = np.arange(400) * 0.01
    y = np.column_stack([20 * t % (2 * np.pi), np.where(t < 2, np.nan, 20.0)])
    plant = jo.LinearPlant([[0, 1], [0, 0]], None, np.eye(2))
    guarded = jo.GuardedObserver(jo.LuenbergerObserver(plant, (-20, -30)), wrap=(2 * np.pi, None))
    est = jo.estimate(guarded, jo.Log(t, y), "auto")
    assert_allclose(est.x[200:, 0], 20 * t[200:], atol=0.2)
