"""Ordinary sensors with no truth: the right value, or a finding whose remedy works."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from helpers import rms
from numpy.testing import assert_allclose

import jaxobs as jo

N = 4000
K = np.arange(N)
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)


def noise(size, seed=0):
    return size * np.random.default_rng(seed).normal(size=N)


def filtered(size, cutoff, seed=0, order=2):
    """`cutoff` is a share of the sample rate."""
    values = scipy.signal.lfilter(*scipy.signal.butter(order, 2 * cutoff), noise(1, seed))
    return size * values / values.std()


def kinds(findings):
    return [finding.kind for finding in findings]


def speed(observer, log):
    return np.asarray(jo.estimate(observer, log, "auto").x)[:, 1]


def best_error(observer, log, truth, thetas):
    return min(rms((speed(observer.replace(theta=theta), log) - truth)[400:]) for theta in thetas)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "size", "cutoff", "order"), [(500, 1, 0.1, 2), (20, 3e4, 0.06, 4)]
)
def test_filtered_noise(rate, size, cutoff, order):
    omega = 2 * np.pi * rate / 500
    log = jo.Log(K / rate, size * (np.sin(omega * K / rate) + filtered(0.01, cutoff, rate, order)))
    start, truth = CHAIN.replace(theta=omega), size * omega * np.cos(omega * log.t)
    fit = jo.tune(start, log)
    assert fit.loss_name == "smoothed" and "because the noise is filtered" in repr(fit)
    least = best_error(start, log, truth, omega * np.geomspace(3, 20, 15))
    assert rms((speed(fit.observer, log) - truth)[400:]) < 1.05 * least and not fit.findings
    misled = jo.tune(start, log, loss="prediction")
    assert kinds(misled.findings)[0] == "filtered noise" and "'smoothed'" in repr(misled.findings)


@pytest.mark.slow
def test_strong_noise_from_a_moving_average():
    wave, size = np.sin(K / 150), 0.25
    log = jo.Log(K / 200, wave + np.convolve(noise(size * 4), np.ones(16) / 16, "same"))
    fit, truth = jo.tune(CHAIN, log), np.gradient(wave, log.t)
    least = best_error(CHAIN, log, truth, np.geomspace(1, 20, 15))
    assert rms((speed(fit.observer, log) - truth)[400:]) < 1.1 * least and not fit.findings
    assert not jo.diagnose(jo.estimate(fit.observer, log, "auto"), log)
    assert kinds(jo.tune(CHAIN, log, loss="prediction").findings)[0] == "filtered noise"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the held-out data")
@pytest.mark.parametrize(
    ("smoothing", "size", "seed"),
    [(scipy.signal.butter(2, 0.2), 0.05, 1), ((np.ones(8), 1), 0.1, 3)],
)
def test_filtered_noise_on_a_short_log(smoothing, size, seed):
    wave, rough = (
        np.sin(K[:200] / 30 + seed),
        scipy.signal.lfilter(*smoothing, noise(1, seed))[200:400],
    )
    log = jo.Log(K[:200] / 100, wave + size * rough / rough.std())

    def error(observer):
        return rms((speed(observer, log) - np.gradient(wave, log.t))[20:])

    least = min(error(CHAIN.replace(theta=theta)) for theta in np.geomspace(3, 50, 15))
    assert error(jo.tune(CHAIN, log).observer) < 1.1 * least
    assert error(jo.tune(CHAIN, log, loss="prediction").observer) > 2 * least


@pytest.mark.slow
@pytest.mark.parametrize(("cutoff", "order", "seed"), [(0.075, 2, 0), (0.05, 4, 2)])
def test_a_velocity_that_wanders_is_no_filtered_noise(cutoff, order, seed):
    log = jo.Log(K / 100, np.cumsum(filtered(0.01, cutoff, seed, order)) + noise(0.003, 9))
    assert jo.tune(CHAIN, log, steps=0).loss_name == "prediction"


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "counts", "step"), [(1000, 5, 1), (50, 1.3, 0.02)])
def test_a_slow_encoder(rate, counts, step):
    log = jo.Log(K / rate, step * np.floor(counts * K / rate))
    start = CHAIN.replace(theta=rate / 10)
    assert kinds(jo.diagnose(jo.estimate(start, log), log)) == ["quantisation"]
    fit = jo.tune(start, log)
    assert fit.loss_name == "smoothed" and not fit.findings
    assert_allclose(speed(fit.observer, log)[N // 2 :], step * counts, rtol=0.15)
    assert_allclose(jo.differentiate(log).smoothed.x[:, 1], step * counts, rtol=0.02)


@pytest.mark.slow
@pytest.mark.long_runs
def test_a_slow_encoder_that_is_logged_for_longer():
    t = np.arange(20_000) / 1000
    log = jo.Log(t, np.floor(5 * t))
    found = speed(jo.tune(CHAIN.replace(theta=100.0), log).observer, log)[10_000:]
    assert found.min() > 4.6 and found.max() < 5.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "modulus", "pace"),
    [
        ((20 * K / 1000 + np.pi) % (2 * np.pi) - np.pi, 2 * np.pi, 20),
        (np.round(6e4 - 31.7 * K + noise(2)).astype(int).astype(np.uint16), 65536, -31700),
        ((0.37 * K + noise(0.05)) % 1000, 1000, 370),
    ],
    ids=["angle", "uint16", "counter"],
)
def test_a_wrapped_angle_or_counter(y, modulus, pace):
    log = jo.Log(K / 1000, y)
    for findings in (jo.diagnose(jo.estimate(CHAIN, log), log), jo.differentiate(log).findings):
        (finding,) = findings
        named = float(finding.remedy.split("wrap=")[1].split()[0])
        assert finding.kind == "wrapping" and abs(named / modulus - 1) < 1e-3
        assert finding.time == log.t[(np.abs(np.diff(log.y[:, 0])) > modulus / 2).argmax() + 1]
    guarded = jo.GuardedObserver(CHAIN, wrap=named)
    assert_allclose(speed(guarded, log)[N // 2 :].mean(), pace, rtol=1e-3)
    assert not jo.diagnose(jo.estimate(guarded, log, "auto"), log)
    found = jo.differentiate(log, wrap=modulus)
    assert_allclose([found.smoothed.x[500:, 1], found.causal.x[500:, 1]], pace, rtol=0.01)
    assert not found.findings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "size", "rows", "spike"),
    [(1000, 1, [2000], 1), (1000, 1, [2000], 9999), (10, 1e-3, [0, 700, 701, 3000, 3500], -0.05)],
)
def test_spikes(rate, size, rows, spike):
    t, y, start = (
        K / rate,
        size * (np.sin(8 * K / 1000) + noise(1e-4, rate)),
        CHAIN.replace(theta=rate / 100),
    )
    clean, expected = jo.tune(start, jo.Log(t, y)), jo.differentiate(jo.Log(t, y)).smoothed
    y[rows] += size * spike
    fit, found = jo.tune(start, jo.Log(t, y)), jo.differentiate(jo.Log(t, y))
    assert_allclose(fit.observer.theta, clean.observer.theta, rtol=0.01)
    for findings in (fit.findings, found.findings):
        assert kinds(findings) == ["spikes"] and findings[0].time in t[rows]
        assert f"{len(rows)} spike" in repr(findings)
    assert (np.abs(found.smoothed.x - expected.x) < 2 * expected.x_std).all()
    assert (np.abs(found.causal.x - expected.x) < 5 * found.causal.x_std)[500:].all()
    guarded = jo.estimate(jo.GuardedObserver(fit.observer, gate=6), jo.Log(t, y))
    assert not jo.diagnose(guarded, jo.Log(t, y))


@pytest.mark.parametrize(("dt", "size", "offset"), [(1.0, 1.0, 5e6), (1e-3, 1e-3, -40.0)])
def test_an_offset(dt, size, offset):
    k = K[:600]
    y = size * (1.5 * k + 30 * np.sin(k / 60) + noise(2, int(dt))[:600])
    start = CHAIN.replace(theta=0.1 / dt)
    thetas = [jo.tune(start, jo.Log(k * dt, y + c)).observer.theta * dt for c in (0, offset)]
    assert_allclose(thetas[0], thetas[1], rtol=1e-4)
    assert 0.06 < thetas[0] < 0.085


@pytest.mark.slow
def test_a_channel_that_comes_late_brings_no_offset_with_it():
    y = np.c_[np.sin(K / 60), 5e6 + np.cos(K / 50)] + np.c_[noise(0.01), noise(0.01, 1)]
    axes, late = jo.HighGainObserver(jo.TriangularPlant(2, channels=2), 10.0), y.copy()
    late[:3, 1] = np.nan
    whole, fit = (jo.tune(axes, jo.Log(K / 100, values)) for values in (y, late))
    assert_allclose(fit.observer.theta, whole.observer.theta, rtol=0.01)
    est, live = (
        jo.estimate(axes, jo.Log(K / 100, late), "auto"),
        jo.LiveObserver(axes, 0.01, "auto"),
    )
    assert_allclose([live.step(row).x for row in late[:9]], est.x[:9], atol=1e-6)
    assert np.abs(est.x[:, 3]).max() < 5


@pytest.mark.slow
def test_an_idle_channel_has_no_say_in_a_shared_gain():
    moving = np.sin(K / 80) + filtered(0.01, 0.1)
    axes = jo.HighGainObserver(jo.TriangularPlant(2, channels=2), 10.0)
    both = jo.tune(axes, jo.Log(K / 100, np.c_[moving, filtered(0.01, 0.1, 1)]))
    assert_allclose(
        both.observer.theta, jo.tune(CHAIN, jo.Log(K / 100, moving)).observer.theta, 0.01
    )
    assert not both.findings


@pytest.mark.slow
def test_early_motion_is_rescued_whatever_other_logs_and_held_out_rows_do():
    move = np.sin(np.pi * np.minimum(K / 380, 1)) ** 2 * np.sin(K / 20)
    early, still = jo.Log(K / 100, move + noise(1e-3)), jo.Log(K / 100, noise(1e-3, 1))
    both_ends = jo.Log(early.t, early.y[:, 0] + 10 * move[::-1])
    assert jo.tune(CHAIN, both_ends).observer.theta == jo.tune(CHAIN, early).observer.theta
    assert jo.tune(CHAIN, [early, still], steps=0).skip == 0
    slow = jo.estimate(CHAIN.replace(theta=3.0), early, "auto")
    assert kinds(jo.diagnose(slow, early)) == ["no better than repeating"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the held-out data")
@pytest.mark.parametrize("period", [45, 3])
def test_a_leap_in_the_held_out_end_does_not_bring_it_in(period):
    y = np.sin(K / period) + noise(0.01)
    plain, leaps = (jo.tune(CHAIN, jo.Log(K / 100, y + size * (K > 3560))) for size in (0, 100))
    assert plain.observer.theta == leaps.observer.theta


@pytest.mark.filterwarnings("ignore:On the held-out data")
@pytest.mark.parametrize(("rate", "size", "late"), [(100, 1.0, False), (4000, 250.0, True)])
def test_all_the_motion_comes_at_one_end(rate, size, late):
    move = np.sin(np.pi * np.minimum(K / 380, 1)) ** 2 * np.sin(K / 20)
    move = move[::-1] if late else move
    log, start = jo.Log(K / rate, size * (move + noise(1e-3, rate))), CHAIN.replace(theta=rate / 10)
    fit, whole = jo.tune(start, log), jo.tune(start, log, skip=0, holdout=0)
    assert_allclose(fit.observer.theta, whole.observer.theta, rtol=0.1)
    assert kinds(fit.findings) == ["not validated"] and (fit.validation_loss is None) == late
    # A skip or a holdout that is given is obeyed, though it leaves out all the motion.
    explicit = jo.tune(start, log, skip=400 / rate, holdout=0.2, validation=None if late else log)
    assert explicit.observer.theta < whole.observer.theta / 3


@pytest.mark.slow
@pytest.mark.parametrize(("burst", "pause", "tone"), [(4, 0.02, 6.0), (10, 3.0, 0.03)])
def test_stamps_in_bursts(burst, pause, tone):
    t = K // burst * pause + K % burst * pause / 1000
    observer = jo.SinusoidObserver(None, band=2 * np.pi * tone * np.array([0.5, 4 / 3]))
    log = jo.Log(t, np.sin(2 * np.pi * tone * t) + noise(0.01, burst))
    est = jo.estimate(observer, log)
    assert est.valid[N // 2 :].all() and not jo.diagnose(est, log)
    assert_allclose(est.extra["frequencies"][N // 2 :], 2 * np.pi * tone, rtol=0.005)
    # Now the samples were taken evenly, and only arrived in bursts.
    log = jo.Log(t, np.sin(2 * np.pi * tone * K * pause / burst) + noise(0.01, burst))
    assert kinds(jo.diagnose(jo.estimate(observer, log), log)) == ["bursts"]


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "ratio"), [(0.01, 100), (2.0, 10)])
def test_a_slow_sensor_beside_a_fast_one(dt, ratio):
    plant = jo.LinearPlant([[1, dt], [0, 1]], None, np.eye(2), dt=dt)
    log = jo.simulate(jo.Scenario(plant, K * dt, noise=(0.01, 0.1), process_noise=(0, 0.1)), ratio)
    log = jo.Log(log.t, np.where(np.c_[K % ratio > 0, K < 0], np.nan, log.y))
    observer = jo.LuenbergerObserver(plant, gain=jo.kalman_gain(plant, (1e-9, 0.01), (1e-4, 0.01)))
    with pytest.warns(jo.AccuracyWarning, match=f"y.0. is sampled {ratio} times.*KalmanObserver"):
        est = jo.estimate(observer, log)
    assert kinds(jo.diagnose(est, log))[0] == "slow sensor"
    assert not jo.diagnose(jo.estimate(jo.KalmanObserver(plant, (0, 0.01), (1e-4, 0.01)), log), log)


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize(
    ("rate", "tone", "size", "band"),
    [(1000, 480, 0.01, (80, 499)), (1000, 280, 0.3, (80, 300)), (8, 3.3, 0.2, (1, 3.9))],
)
def test_noise_does_not_bias_a_tone(rate, tone, size, band, narrow):
    log = jo.Log(K / rate, rate * (np.sin(2 * np.pi * tone * K / rate) + noise(size, rate)))
    est = jo.estimate(
        jo.SinusoidObserver(None, band=2 * np.pi * np.array(band), narrow=narrow), log
    )
    assert_allclose(est.extra["frequencies"][N // 4 :], 2 * np.pi * tone, rtol=0.005)
    # The wide filters pass so much noise near Nyquist that only the frequency is any good.
    assert set(kinds(jo.diagnose(est, log))) <= (set() if narrow else {"strong signal"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the held-out data")
@pytest.mark.parametrize(
    ("rate", "hertz", "size", "drift"), [(500, 59.98, 1e-6, 0), (2000, 47, 1, 0.02)]
)
@pytest.mark.long_runs
def test_a_faint_hum(rate, hertz, size, drift):
    t, rng = np.arange(15_000) / rate, np.random.default_rng(rate)
    beats = np.cumsum(rng.uniform(0.85, 1.15, 35))
    pulses = 4000 * np.maximum(1 - np.abs(t[:, None] - beats) / 0.015, 0).sum(axis=1)
    hum = 18 * np.sin(2 * np.pi * (hertz + drift * t / 2) * t)
    log = jo.Log(t, size * (pulses + hum + 5 * rng.normal(size=len(t))))
    band = 2 * np.pi * (round(hertz, -1) + np.array([-5, 5]))
    findings = jo.diagnose(jo.estimate(jo.SinusoidObserver(None, band=band), log), log)
    assert kinds(findings) == ["strong signal"] and "narrow=True" in repr(findings)

    notched = log.y[:, 0] - scipy.signal.lfilter(
        *scipy.signal.iirnotch(hertz, 30, rate), log.y[:, 0]
    )
    narrow = jo.SinusoidObserver(None, band=band, narrow=True)
    fit = jo.tune(narrow.replace(memory=50.0 if drift else 0.11), log)
    assert fit.loss_name == "band" and not fit.findings
    for observer in (narrow, fit.observer):
        found = jo.estimate(observer, log).output_disturbance[:, 0]
        assert rms((found - size * hum)[4000:]) < rms((notched - size * hum)[4000:]) / 3


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "hertz", "most"), [(500, 60, 0.07), (10, 3.1, 0.1)])
def test_narrow_filters_ring_at_their_own_frequency(rate, hertz, most):
    t, omega = np.arange(15_000) / rate, 2 * np.pi * hertz
    filters, tone = -rate / 250 + omega * np.array([1j, -1j]), np.sin(omega * t)
    observer = jo.SinusoidObserver(None, band=(0.9 * omega, 1.1 * omega), filters=filters)
    log = jo.Log(t, tone + np.random.default_rng(rate).normal(0, 0.5, len(t)))
    assert rms((jo.estimate(observer, log).output_disturbance[:, 0] - tone)[7500:]) < most


def test_a_narrow_observer_that_lags_says_so_and_notices_a_tone_that_stops():
    t, band = K / 1000, 2 * np.pi * np.array([45, 65])
    observer, tone = (
        jo.SinusoidObserver(None, band=band, narrow=True),
        np.sin(2 * np.pi * (50 + t) * t),
    )
    log = jo.Log(t, tone + noise(0.05))
    assert kinds(jo.diagnose(jo.estimate(observer, log), log)) == ["tone left"]
    est = jo.estimate(observer.replace(memory=0.05), log)
    assert not jo.diagnose(est, log) and rms((est.output_disturbance[:, 0] - tone)[1000:]) < 0.1
    stops = jo.Log(t, np.sin(2 * np.pi * 50 * t) * (t < 2) + noise(0.001))
    assert jo.estimate(observer, stops).extra["amplitudes"][3600:].max() < 0.1


def test_a_tone_outside_its_band():
    log = jo.Log(K / 1000, np.sin(2 * np.pi * 70 * K / 1000) + noise(0.01))
    for narrow in (False, True):
        observer = jo.SinusoidObserver(None, band=2 * np.pi * np.array([45, 65]), narrow=narrow)
        est = jo.estimate(observer, log)
        assert kinds(jo.diagnose(est, log)) == ["outside band"]
        assert (est.extra["frequencies"].max() <= observer.band[1] + 1e-9) == narrow


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the held-out data")
@pytest.mark.parametrize(("period", "size", "seed"), [(240.0, 1.0, 0), (0.3, 1e-3, 1)])
@pytest.mark.long_runs
def test_period_and_poles_together(period, size, seed):
    rng = np.random.default_rng(seed)
    phase = np.cumsum(rng.uniform(0.7, 1.3, 500)) / 120
    error = 5 * np.sin(2 * np.pi * phase) + 1.5 * np.sin(4 * np.pi * phase + 1)
    drift = 12 * phase + np.cumsum(rng.normal(0, 0.1, 500))
    log = jo.Log(phase * period, size * (error + drift + rng.normal(0, 0.1, 500)))

    def tuned(plant):
        start = jo.MixingObserver(plant, 1.1 * period, -2 / period, zero_mean=True)
        return jo.tune(start, log, ["period", "poles"])

    # A level that cannot drift is the wrong model, and the period makes up for it.
    level = tuned(jo.LinearPlant(0, None, 1))
    assert abs(level.observer.period / period - 1) > 0.02
    assert kinds(level.findings)[0] == "no better than repeating"
    assert "check the plant" in level.findings[0].remedy
    ramp = tuned(jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0]))
    assert abs(ramp.observer.period / period - 1) < 0.02 and not ramp.findings


class Inertia(eqx.Module):
    inverse: float

    def __call__(self, x, u):
        return jnp.array([0.0, self.inverse * u[0]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the held-out data")
@pytest.mark.parametrize(
    ("dt", "drive", "is_fixed"), [(1e-3, 0.01, False), (0.02, 0.002, False), (1e-3, 20, True)]
)
def test_parameters_that_the_log_does_not_fix(dt, drive, is_fixed):
    t, plant = K * dt, jo.TriangularPlant(2, Inertia(5.0))
    u, shove = drive * np.sin(K / 30), -40 * np.exp(-(((K - 1900) / 40) ** 2))
    log = jo.simulate(jo.Scenario(plant, t, u=u, d=shove, noise=10 * dt**2), key=0)
    observer = jo.HighGainObserver(plant, 0.05 / dt).replace(**{"phi.inverse": 1.0})
    fit = jo.tune(observer, jo.Log(t, log.y, log.u), ["theta", "phi"])
    assert f"phi.inverse = {fit.observer.plant.phi.inverse:.6g}" in repr(fit)
    assert ("not fixed" not in kinds(fit.findings)) == is_fixed
    assert not is_fixed or abs(fit.observer.plant.phi.inverse - 5) < 0.5


@pytest.mark.slow
def test_a_good_estimate_has_no_findings():
    for seed in range(60):
        size, omega = 10.0 ** -(1 + seed % 6), 1 + seed % 17
        t = K / 1000 + (seed % 4 == 0) * np.random.default_rng(seed).uniform(0, 5e-4, N)
        y = np.sin(omega * t) + (seed % 3 == 0) * np.abs(t - 2) + noise(size, seed)
        y = np.round(y / size) * size if seed % 5 == 0 else y
        y[(seed % 7 == 0) & (abs(t - 3) < 0.02)] = np.nan
        observer = CHAIN.replace(theta=min(1.5 * omega / size ** (1 / 3.5), 500))
        assert not jo.diagnose(jo.estimate(observer, jo.Log(t, y)), jo.Log(t, y)), seed


@pytest.mark.slow
@pytest.mark.parametrize(
    "y",
    [
        np.sign(np.sin(K / 100 + 1)) + noise(0.01),
        255.0 * (K % 100 < 50),
        (K > 2000) + noise(0.001),
        np.exp(-(((K % 500 - 250) / 6) ** 2)) + noise(0.001),
        noise(1),
        np.sin(K * 0.8),
    ],
    ids=["square wave", "byte", "step", "pulses", "noise", "fast tone"],
)
def test_steps_and_pulses_are_neither_wraps_nor_spikes(y):
    log = jo.Log(K / 1000, y)
    assert not {"wrapping", "spikes"} & set(kinds(jo.diagnose(jo.estimate(CHAIN, log), log)))


@pytest.mark.slow
def test_a_slow_observer_and_an_overconfident_filter_are_told():
    log = jo.Log(K / 1000, np.sin(20 * K / 1000) + noise(0.01))
    assert kinds(jo.diagnose(jo.estimate(CHAIN, log), log)) == ["no better than repeating"]
    fast = jo.Log(K / 1000, np.sin(K / 3) + np.sin(K / 50))
    assert kinds(jo.diagnose(jo.estimate(CHAIN.replace(theta=1000.0), fast), fast)) == []
    est = jo.estimate(jo.KalmanObserver(CHAIN.plant, (0, 0, 100), 1e-7), log)
    assert "x_std is too small" in repr(jo.diagnose(est, log))
    fit = jo.tune(CHAIN, log, bounds={"theta": (1, 80)})
    assert kinds(fit.findings) == ["bound"]


class Smoothing(jo.AbstractObserver):
    """A user's own, which uses a name of the Kalman filter's, and is unstable past a gain of 2."""

    gain: jnp.ndarray
    plant = jo.TriangularPlant(1)

    def start(self, design, x0):
        return x0

    def predict(self, design, x, sample):
        return x

    def jump(self, design, x, sample):
        return x + self.gain * (sample.y - x)

    def readout(self, design, x, sample):
        return jo.Estimate(x=x, extra={"innovation": sample.y - x})


def test_a_users_own_observer_is_diagnosed_and_its_divergence_is_a_finding():
    log = jo.Log(K / 100, np.sin(K / 300) + noise(0.01))
    assert not jo.diagnose(jo.estimate(Smoothing(jnp.array(0.3)), log), log)
    (finding,) = jo.diagnose(est := jo.estimate(Smoothing(jnp.array(2.5)), log, throw=False), log)
    assert finding.kind == "not valid" and finding.time == est.diverged_at < 40
    assert K[finding.rows].size == 0


@pytest.mark.slow
def test_real_logs_with_good_estimates_have_no_findings(data):
    fit = jo.tune(CHAIN, jo.read_log(data / "pendulum/swing.csv", time="time", y="angle"))
    assert fit.loss_name == "prediction" and not fit.findings
    mains = jo.read_log(data / "mains/001_ref.wav")
    for options in ({}, {"bias": True}, {"narrow": True}):
        observer = jo.SinusoidObserver(None, band=2 * np.pi * np.array([45, 55]), **options)
        assert not jo.diagnose(jo.estimate(observer, mains), mains)


def test_each_of_several_logs_is_judged_and_not_only_the_longest():
    rng, t = np.random.default_rng(0), np.arange(1500) * 0.01
    slow, quick = (
        jo.Log(t, np.sin(t) + rng.normal(0, 0.01, 1500)),
        jo.Log(t[:1200], np.sin(60 * t[:1200])),
    )
    observer = jo.HighGainObserver(jo.TriangularPlant(2), 8.0)
    (finding,) = jo.tune(observer, [slow, quick], loss="prediction", steps=0).findings
    assert finding.cause.startswith("In log 1:") and finding.kind == "no better than repeating"


@pytest.mark.slow
def test_a_start_from_zero_on_a_large_offset_is_reported_and_its_remedy_works():
    log = jo.Log(K * 0.01, 850 + np.sin(K / 300) + noise(0.01))
    assert kinds(jo.diagnose(jo.estimate(CHAIN, log), log)) == ["far start"]
    assert not jo.diagnose(jo.estimate(CHAIN, log, "auto"), log)
    diffuse = jo.KalmanObserver(jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0]), (0, 0.01), 1e-4)
    assert not jo.diagnose(jo.estimate(diffuse, log), log)
