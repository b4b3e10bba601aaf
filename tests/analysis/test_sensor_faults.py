"""Sensors that jump, freeze, saturate or repeat, and motion that looks like noise."""

import numpy as np
import pytest
import scipy.fftpack
import scipy.signal

import jaxobs as jo
from jaxobs.analysis.diagnostics.survey import surveys
from jaxobs.cli.main import main

slow = pytest.mark.slow
pytestmark = pytest.mark.long_runs
CHAIN = jo.TriangularPlant(2)
T = np.arange(4000) * 0.001
SPEED = 10 + 2 * np.sin(3 * T)
TURNS = 10 * T + 2 / 3 * (1 - np.cos(3 * T))
FAR = (np.abs(T - 0.8) > 0.3) & (T > 0.4)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def kinds(findings):
    return [finding.kind for finding in findings]


def noise(size, samples=4000, seed=0):
    return np.random.default_rng(seed).normal(0, size, samples)


def survey(y, t=T, u=None):
    log = jo.Log(t, y, u)
    return surveys(log, log.y)[0]


def spindle(fault=None):
    """A log of an encoder that is zeroed or struck at 0.8 s, and the true speed."""
    after = T >= 0.8
    turns = TURNS - after * {None: 0, "step": TURNS[800], "impact": 5 * (T - 0.8)}[fault]
    return jo.Log(T, np.floor(4096 * turns) / 4096), SPEED - 5 * after * (fault == "impact")


def wiggle(hertz, samples=8000):
    """A log of slow motion with a smooth wiggle on it, and the true speed."""
    t = np.arange(samples) * 0.01
    fine = scipy.signal.lfilter(*scipy.signal.butter(2, hertz, fs=100), noise(1, samples))
    fine *= 0.015 / fine.std()
    # The slope of the band-limited curve through the samples, whose ends are joined by a mirror.
    slope = scipy.fftpack.diff(np.append(fine, fine[::-1]), period=2 * samples * 0.01)[:samples]
    y = 1.5 * np.sin(0.15 * t) + fine + noise(5e-5, samples, 1)
    return jo.Log(t, y), 0.225 * np.cos(0.15 * t) + slope


@pytest.mark.parametrize("seed", range(8))
def test_a_break_is_found_at_its_row_and_with_its_size(seed):
    rng = np.random.default_rng(seed)
    row, unit = rng.integers(300, 3700), 10 ** rng.uniform(-6, 6)
    t = T + rng.uniform(-2e-4, 2e-4, len(T)) * (seed % 2)
    y, since = np.sin(3 * t) + noise(1e-3, seed=seed), np.maximum(t - t[row], 0)
    (step,) = survey(unit * (y + 0.02 * (t >= t[row])), t).breaks
    assert (step.row, step.is_impact) == (row, False)
    assert step.leaps[0] == pytest.approx(0.02 * unit, rel=0.2)
    (impact,) = survey(unit * (y - 4 * since), t).breaks
    assert abs(impact.row - row) < 15 and impact.leaps[1] == pytest.approx(-4 * unit, rel=0.3)
    assert not survey(unit * y, t).breaks
    assert not survey(unit * (y + 30 * since**2), t).breaks


def test_what_the_input_causes_is_no_break():
    u = 1.0 * (T > 1)
    for y in (u, np.maximum(T - 1.03, 0)):
        assert survey(y + noise(1e-4)).breaks and not survey(y + noise(1e-4), u=u).breaks


def test_held_readings_are_found_and_a_plant_at_rest_is_not_taken_for_them():
    y = 10 + np.sin(8 * T) + noise(0.02)
    np.testing.assert_array_equal(survey(np.where(T > 3, y[3000], y)).stuck, np.arange(3001, 4000))
    clipped = np.minimum(y, 10.8)
    np.testing.assert_array_equal(survey(clipped).saturated, np.flatnonzero(y >= 10.8))
    for rate in (0.1, 0.6):
        read = np.floor(np.arange(4000) * rate).astype(int)
        np.testing.assert_array_equal(
            survey(y[read]).repeated, 1 + np.flatnonzero(~np.diff(read).astype(bool))
        )
    moves = np.clip(np.sin(4 * T), -0.5, 0.5) + 3
    for healthy in (y, moves, np.round(4096 * moves), np.round(50 * T), np.round(100 * y)):
        assert not len(survey(healthy).held)
    # A reading of zero is reported, but may be true.
    night = survey(np.maximum(y - 10, 0))
    assert len(night.saturated) and not len(night.held)


@slow
@pytest.mark.parametrize("fault", ["step", "impact"])
def test_a_break_stays_local(fault):
    (healthy, speed), (log, broken) = spindle(), spindle(fault)
    usual, found = jo.differentiate(healthy), jo.differentiate(log)
    assert kinds(found.findings) == [fault] and not usual.findings
    assert found.findings[0].time == pytest.approx(0.8, abs=0.004)
    for name in ("smoothed", "causal"):
        errors = [
            rms((getattr(result, name).x[:, 1] - truth)[FAR])
            for result, truth in ((usual, speed), (found, broken))
        ]
        assert errors[1] < 2.5 * errors[0], name
    assert np.abs(found.smoothed.x[:, 0] - log.y[:, 0]).max() < 1e-3
    tuned = [jo.tune(jo.HighGainObserver(CHAIN, 30.0), each) for each in (healthy, log)]
    assert tuned[1].observer.theta == pytest.approx(tuned[0].observer.theta, rel=0.1)
    assert kinds(tuned[1].findings) == [fault]


@pytest.mark.parametrize(
    "observer",
    [
        jo.HighGainObserver(CHAIN, 100.0),
        pytest.param(jo.HighGainObserver(CHAIN, 100.0, predictor=False), marks=slow),
        pytest.param(
            jo.LuenbergerObserver(
                jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0], G=[0, 1]), poles=-100
            ),
            marks=slow,
        ),
        pytest.param(jo.KalmanObserver(CHAIN, (0, 0, 1e3), 5e-9), marks=slow),
    ],
)
def test_a_gate_takes_up_a_jump_with_no_peak(observer):
    log, speed = spindle("step")
    plain, est = (jo.estimate(o, log) for o in (observer, jo.GuardedObserver(observer, gate=6)))
    assert np.abs(plain.x[500:, 1] - speed[500:]).max() > 100
    assert np.abs(est.x[500:, 1] - speed[500:]).max() < 0.05
    assert np.abs(est.x[803:, 0] - log.y[803:, 0]).max() < 1e-3
    assert "gate=6" in jo.diagnose(plain, log)[0].remedy


@slow
def test_a_slow_wiggle_is_motion_and_the_user_may_say_otherwise():
    log, speed = wiggle(1.5)
    found, as_noise = jo.differentiate(log), jo.differentiate(log, noise="filtered")
    assert rms(found.smoothed.x[:, 1] - speed) < 0.03 * rms(speed) and not found.findings
    assert rms(as_noise.smoothed.x[:, 1] - 0.225 * np.cos(0.15 * log.t)) < 0.01
    narrow = jo.differentiate(log, bandwidth=2.0, noise="white")
    assert (
        "bandwidth 0.318 Hz" in repr(narrow) and narrow.smoothed.x[:, 1].std() < 0.95 * speed.std()
    )


@slow
def test_a_wiggle_that_may_be_either_is_reported_and_both_remedies_work(tmp_path, capsys):
    log, speed = wiggle(3.0, 4000)
    (finding,) = jo.differentiate(log).findings
    assert finding.kind == "noise or motion" and "noise='white'" in finding.remedy
    found = jo.differentiate(log, noise="white")
    assert rms(found.smoothed.x[:, 1] - speed) < 0.04 * rms(speed) and not found.findings
    np.savetxt(tmp_path / "hand.csv", np.c_[log.t, log.y], delimiter=",", header="t,y")
    options = ["--noise", "filtered", "--bandwidth", "1", "--out", str(tmp_path)]
    assert main(["differentiate", str(tmp_path / "hand.csv"), *options]) == 0
    printed = capsys.readouterr().out
    assert "bandwidth 0.159 Hz" in printed and "filtered at" in printed and "!" not in printed


def test_a_bad_noise_or_bandwidth_is_refused():
    log = jo.Log(T[:50], T[:50])
    with pytest.raises(ValueError, match="'white' or 'filtered'"):
        jo.differentiate(log, noise=0.1)
    with pytest.raises(ValueError, match="bandwidth must be positive"):
        jo.differentiate(log, bandwidth=-1.0)


@slow
def test_a_sensor_that_freezes_for_good_is_named_and_left_out():
    t = np.arange(3000) * 0.02
    x = 10 + 5 * np.sin(0.2 * t)
    y = np.column_stack([x + noise(0.1, 3000), x + noise(0.5, 3000, 1)])
    y[1500:, 0] = y[1500, 0]
    plant = jo.LinearPlant([[0, 1], [0, 0]], None, [[1, 0], [1, 0]])
    fit = jo.tune(jo.KalmanObserver(plant, (0, 1), (1, 1)), jo.Log(t, y))
    (finding,) = fit.findings
    assert (finding.kind, finding.channel, finding.time) == ("stuck", 0, pytest.approx(30.02))
    np.testing.assert_allclose(np.sqrt(fit.observer.R), (0.1, 0.5), rtol=0.1)
    y[finding.rows, 0] = np.nan
    assert rms(jo.estimate(fit.observer, jo.Log(t, y)).x[100:, 0] - x[100:]) < 0.12


@slow
@pytest.mark.parametrize("fault", ["repeated", "saturated"])
def test_differentiate_does_as_if_held_readings_were_missing(fault):
    t = np.arange(4000) * 0.01
    y = 3 * np.sin(0.8 * t) + np.sin(1.9 * t) + noise(0.05)
    held = y[np.arange(4000) // 10 * 10] if fault == "repeated" else np.minimum(y, 3.3)
    found = jo.differentiate(jo.Log(t, held))
    expected = jo.differentiate(jo.Log(t, np.where(held == y, y, np.nan)))
    assert kinds(found.findings) == [fault] and not expected.findings
    np.testing.assert_allclose(found.smoothed.x, expected.smoothed.x)
    speed = 2.4 * np.cos(0.8 * t) + 1.9 * np.cos(1.9 * t)
    assert rms((found.smoothed.x[:, 1] - speed)[100:-100]) < 0.04
