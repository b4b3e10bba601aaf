"""Which samples are found to be bad, and which signals are left alone."""

import numpy as np
import pytest
import scipy.signal
from helpers import rms
from numpy.testing import assert_array_equal

import jaxobs as jo
from jaxobs.analysis.diagnostics.sensor_findings import of_sensor
from jaxobs.analysis.diagnostics.survey import Survey

K = np.arange(4000)
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)


def found(y, u=None):
    log = jo.Log(K / 25, y, u)
    return {finding.kind: finding for finding in of_sensor(log, 0, Survey(log, log.y[:, 0]))}


def ranger(seed=0):
    return np.round(1500 + 300 * np.sin(K / 45) + np.random.default_rng(seed).normal(0, 3, len(K)))


@pytest.mark.parametrize("seed", range(12))
def test_every_run_of_an_error_code_or_of_outliers_is_found(seed):
    rng, y = np.random.default_rng(seed), ranger(seed)
    lengths = rng.integers(1, 200 if seed % 2 else 18, 5)
    rows = np.concatenate([700 * k + np.arange(n) for k, n in enumerate(lengths, 1)])
    y[rows] = rng.choice([-1, 9999]) if seed % 2 else y[rows] + 400
    (finding,) = found(10.0 ** (seed - 6) * y).values()
    assert_array_equal(finding.rows, rows)
    assert "gate=6" not in finding.remedy and ("All read" in finding.cause) == seed % 2


def test_crowded_zeros_and_glitches_during_a_move_are_found():
    is_lost = np.random.default_rng(0).random(len(K)) < 0.1
    assert_array_equal(found(ranger() * ~is_lost)["spikes"].rows, np.flatnonzero(is_lost))
    counts = np.round(3000 * np.sin(np.pi / 2 * np.clip((K - 1500) / 500, 0, 1)) ** 2)
    counts[[700, 1700, 1800]] += 32, -64, 40
    assert found(counts)["spikes"].rows == [700, 1700, 1800]


def test_an_error_code_is_found_on_a_slow_sensor_for_a_third_of_a_log_and_at_all_ones():
    celsius = np.round(16 * (22 + 2 * np.sin(K / 600))) / 16
    for y, rows, code in [
        (celsius, range(1000, 1030), -127),
        (ranger(), range(1000, 2300), -999),
        (ranger() - 1100, [1000, 2500], 65535),
    ]:
        y[list(rows)] = code
        (finding,) = found(y).values()
        assert finding.rows == list(rows)


def test_switching_and_a_flicker_of_one_count_are_no_faults():
    on, level = K % 1000 >= 150, 5 + np.random.default_rng(0).normal(0, 0.05, len(K))
    assert not found(on * level, 1.0 * on) and not found((K > 600) * level)
    assert not found(512.0 + np.isin(K, [300, 1500, 2900]))


def test_a_stuck_sensor_is_found_but_not_an_encoder_at_rest():
    y = ranger()
    y[1400:1460] = y[1400]
    assert found(y)["stuck"].rows == list(range(1401, 1460))
    slow = np.round(30 * np.sin(K / 45) + np.random.default_rng(0).normal(0, 0.3, len(K)))
    slow[1395:1430] = slow[1395]
    assert found(slow)["stuck"].rows == list(range(1396, 1430))
    assert not found(np.round(np.maximum(300 * np.sin(K / 45), 0)))


def test_pulses_that_the_input_made_are_signal():
    u = 1.0 * (K % 400 // 10 == 7)
    y = np.roll(u, 1) + np.random.default_rng(0).normal(0, 0.01, len(K))
    assert not found(y, u) and len(found(y)["spikes"].rows) == u.sum()


def test_hovering_at_the_limit_is_a_wrap_and_no_spike():
    heading = (1 + np.random.default_rng(0).normal(0, 0.7, len(K))) % 360
    (finding,) = found(heading).values()
    assert "wrap=360 " in finding.remedy


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_no_fault_is_found_in_a_sound_sensor(seed):
    rng = np.random.default_rng(seed)
    white, impulses = rng.normal(size=len(K)), K % 300 == 9
    signals = {
        "square wave": np.sign(np.sin(1 + K / rng.uniform(8, 30))),
        "random bits": np.repeat(rng.integers(0, 2, 1000), 4),
        "random walk": np.cumsum(white),
        "set points": np.repeat(rng.normal(size=40), 100),
        "ringing": scipy.signal.lfilter(
            [1], [1, -1.94 * np.cos(rng.uniform(0.1, 1)), 0.94], impulses
        ),
        "decays": scipy.signal.lfilter([1], [1, -rng.uniform(0.8, 0.99)], impulses),
        "pulses": np.maximum(1 - np.abs(K % 400 - 99) / rng.uniform(5, 20), 0),
        "a noisy spell": white * np.where(np.abs(K - 2000) < 200, 1, 0.01),
        "chirp": np.sin(2e-4 * K**2),
        "heavy tails": np.sin(K / 90) + rng.laplace(0, 0.1, len(K)),
        "rectified": np.maximum(np.sin(K / rng.uniform(3, 99)), 0),
    }
    noise = (seed % 3 > 0) * 10.0 ** -rng.integers(2, 6) * rng.normal(size=len(K))
    assert not {name: findings for name, y in signals.items() if (findings := found(y + noise))}
    assert not found(np.round(100 * signals["set points"] + rng.uniform(0.2, 0.6) * white))
    held = np.repeat(np.sin(K / 30) + 0.01 * white, rng.integers(2, 30))[: len(K)]
    assert list(found(held)) == ["repeated"]


@pytest.mark.slow
def test_runs_steer_nothing_and_leaving_out_the_rows_mends_the_estimate():
    y, speed = ranger(), 300 * 25 / 45 * np.cos(K / 45)
    clean = jo.tune(CHAIN, jo.Log(K / 25, y)).observer
    y[1000:1007], y[2000:2040] = 0, y[2000]
    log = jo.Log(K / 25, y)
    fit, derived = jo.tune(CHAIN, log), jo.differentiate(log)
    assert [finding.kind for finding in fit.findings] == ["spikes", "stuck"]
    assert abs(fit.observer.theta / clean.theta - 1) < 0.02
    assert rms((derived.causal.x[:, 1] - speed)[400:]) < 0.05 * rms(speed)
    assert "no gate can stop them" in derived.findings[0].remedy
    for finding in fit.findings:
        y[finding.rows] = np.nan
    log = jo.Log(K / 25, y)
    assert jo.tune(CHAIN, log).observer.theta == fit.observer.theta
    ests = [jo.estimate(observer, log, "auto") for observer in (fit.observer, clean)]
    error, least = (rms((est.x[:, 1] - speed)[400:]) for est in ests)
    assert not jo.diagnose(ests[0], log) and error < 1.1 * least


@pytest.mark.slow
def test_a_gate_that_is_there_is_not_advised_again():
    y, guarded = ranger(), jo.GuardedObserver(CHAIN, gate=6)
    y[3] = 0
    assert not jo.diagnose(jo.estimate(guarded, log := jo.Log(K / 25, y)), log)
    logs = [jo.Log(K / 25, ranger(seed) + 500 * (K == 900)) for seed in (1, 2)]
    assert not jo.tune(guarded, logs, steps=0).findings
    y[1000:1005] = 0
    (finding,) = jo.diagnose(jo.estimate(guarded, log := jo.Log(K / 25, y)), log)
    assert finding.rows == [1003, 1004] and "gate lets them through" in finding.remedy
