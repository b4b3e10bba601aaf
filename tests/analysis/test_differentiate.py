"""`differentiate`. The study `tuning/derivatives.py` compares it with its peers."""

import jax
import numpy as np
import pytest
import scipy.signal
from helpers import jittered, rms
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.analysis.signal_models.channels import ChannelModel, kalman_filter
from jaxobs.analysis.signal_models.likelihood import GriddedSamples, Likelihood
from jaxobs.analysis.signal_models.models import SignalModel

N = 3000
T = np.arange(N) * 0.002


def noise(size, seed=0):
    return size * np.random.default_rng(seed).normal(size=N)


def chirp(t):
    """Its value and its velocity."""
    phase = 2 * t + t**2
    return np.sin(phase), (2 + 2 * t) * np.cos(phase)


def chosen(y, t=T):
    return ChannelModel.fit(t, y, derivatives=2)


def assert_accurate(found, velocity, causal, smoothed, rows=slice(300, -200)):
    for est, limit in ((found.causal, causal), (found.smoothed, smoothed)):
        error, std = (est.x[:, 1] - velocity)[rows], est.x_std[rows, 1]
        assert est.valid[rows].all() and rms(error) < limit * rms(velocity[rows])
        assert 0.4 < rms(error / std) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("stamps", ["even", "uneven"])
def test_the_searchs_likelihood_is_the_kalman_filters(stamps):
    model = SignalModel(3, 0.2, resonance=0.02, cutoff=0.9, damping=0.7, colour=5.0)
    t = np.arange(float(N)) if stamps == "even" else jittered(N, 1.0)
    y = chirp(t / 500)[0] + noise(0.01)
    y[1500:1520] = np.nan
    if stamps == "uneven":
        # Off the grid only the signal is read exactly.
        model = SignalModel(3, 0.05)
    present = ~np.isnan(y)
    residuals = Likelihood(GriddedSamples.of((t - t[0])[present], y[present]), 3)(model)
    extra = jo.estimate(kalman_filter([ChannelModel(model, 1.0, 1.0)], 2), jo.Log(t, y)).extra
    e, std = (np.asarray(extra[name])[present, 0][3:] for name in ("innovation", "innovation_std"))
    assert_allclose(residuals.weighted, e / std * np.exp(np.log(std).mean()), atol=2e-5)


def test_it_finds_the_model_that_made_the_signal():
    jerk = np.random.default_rng(0).normal(size=(N, 20)).ravel() * 0.05**3 * 20**0.5
    signal = np.cumsum(np.cumsum(np.cumsum(jerk)))[::20] / 20**3
    found = chosen(signal + noise(1.0, seed=1))
    assert found.model.order == 3 and not found.model.colour and not found.model.resonance
    assert_allclose([found.model.bandwidth, found.noise_std], [0.05, 1], rtol=0.05)
    assert str(found) == "3 integrators, bandwidth 3.99 Hz; white noise of 0.99 RMS"


@pytest.mark.slow
@pytest.mark.parametrize(("order", "cutoff"), [(1, 40), (2, 50), (4, 30), (8, 100)])
def test_filtered_noise_is_not_taken_for_signal(order, cutoff):
    filtered = scipy.signal.sosfilt(
        scipy.signal.butter(order, cutoff, fs=500, output="sos"), noise(1)
    )
    found = chosen(chirp(T)[0] + 0.02 * filtered / filtered.std())
    assert found.model.colour and found.model.bandwidth < 0.15
    assert_allclose(found.noise_std, 0.02, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "y",
    [
        np.sin(4 * T),
        np.sin(4 * T) + 0.1 * np.sin(26 * T) + 0.03 * np.sin(70 * T),
        np.exp(-(((T % 0.83 - 0.4) / 0.015) ** 2)),
        scipy.signal.sawtooth(3 * T, 0.5),
    ],
    ids=["a clean sine", "faint tones", "pulses", "corners"],
)
def test_signal_is_not_taken_for_filtered_noise(y):
    assert chosen(y + noise(0.001)).noise_std < 0.0015


STAMPS = {
    "even": T,
    "jittered": jittered(N, 0.002, jitter=0.9),
    "in bursts": np.arange(N) // 4 * 0.008 + np.arange(N) % 4 * 2e-5,
    "random": np.cumsum(np.random.default_rng(0).exponential(0.002, N)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STAMPS)
def test_stamps_and_lost_samples_change_little(name):
    value, velocity = chirp(STAMPS[name])
    y = np.where(np.random.default_rng(1).random(N) < 0.1, np.nan, value + noise(0.01))
    found = jo.differentiate(jo.Log(STAMPS[name], y))
    assert_accurate(found, velocity, 0.06, 0.01)
    assert found.smoothed.valid.all() and found.causal.valid[30:].all()


@pytest.mark.slow
def test_offsets_and_units_change_nothing_and_float32_is_not_used():
    y = chirp(T)[0] + noise(0.01)
    expected = jo.differentiate(jo.Log(T, y))
    with jax.enable_x64(False):
        found = jo.differentiate(jo.Log(1.7e9 + 1e3 * T, 5e3 + 1e-4 * y))
    for name in ("causal", "smoothed"):
        est, reference = getattr(found, name), getattr(expected, name)
        x = (est.x - [[5e3, 0, 0]]) * [[1e4, 1e7, 1e10]]
        assert (np.abs(x - reference.x)[10:] < 0.02 * reference.x_std[10:]).all()


@pytest.mark.slow
def test_channels_are_interleaved_and_the_observer_gives_the_causal_estimate(tmp_path):
    value, velocity = chirp(T)
    log = jo.Log(T, np.c_[value + noise(0.01), 7 - 100 * value + noise(1, seed=1)])
    log.y[1000:1300, 1] = np.nan
    found = jo.differentiate(log, derivatives=1)
    assert_allclose(
        found.smoothed.x[2000],
        [value[2000], 7 - 100 * value[2000], velocity[2000], -100 * velocity[2000]],
        rtol=0.03,
    )
    assert (
        not found.causal.valid[1299]
        and found.smoothed.x_std[1150, 3] > 10 * found.smoothed.x_std[2000, 3]
    )
    assert repr(found).count("integrators") == 2
    jo.save(tmp_path / "observer.json", found.observer)
    est = jo.estimate(jo.load(tmp_path / "observer.json"), log)
    assert_allclose(est.x[10:, :4], found.causal.x[10:], rtol=1e-6, atol=1e-6)
    assert_allclose(est.x_std[10:, :4], found.causal.x_std[10:], rtol=1e-6)


@pytest.mark.slow
def test_a_constant_has_no_derivatives_and_plain_noise_next_to_none():
    constant = jo.differentiate(jo.Log(T, np.full(N, 3.0))).smoothed
    assert_allclose(constant.x, np.tile([3, 0, 0], (N, 1)), atol=1e-12)
    assert constant.valid.all() and constant.x_std.max() < 1e-12
    still = jo.differentiate(jo.Log(T, noise(1.0))).smoothed
    assert (np.abs(still.x) < 4 * still.x_std).all() and np.abs(still.x[:, 1]).max() < 0.5


@pytest.mark.slow
def test_ten_samples_are_enough_and_five_are_not():
    t = np.arange(10) * 0.1
    est = jo.differentiate(jo.Log(t, 2 * t + t**2 + noise(0.01)[:10])).smoothed
    assert (np.abs(est.x[:, 1] - 2 - 2 * t) < 3 * est.x_std[:, 1]).all()
    assert_array_equal(est.x_std[:, 1] < 0.1, True)
    with pytest.raises(ValueError, match="at least 8 samples"):
        jo.differentiate(jo.Log(t[:5], t[:5]))


@pytest.mark.slow
def test_a_long_log_that_moves_only_between_its_excerpts():
    t = np.arange(40_000) * 0.002
    y = np.exp(-((t - 12) ** 2) * 4) + 0.001 * np.random.default_rng(0).normal(size=len(t))
    assert_allclose(chosen(y, t).noise_std, 0.001, rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.differentiate(T), "jaxobs.Log"),
        (lambda: jo.differentiate(jo.Log(T, T), 5), "at most 4"),
        (lambda: jo.differentiate(jo.Log(T, T), 0), "derivatives must be .* at least 1, not 0"),
        (lambda: jax.jit(jo.differentiate)(jo.Log(T, T)), "outside jit"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_real_pendulums_acceleration(data):
    angle, rate = jo.read_log(data / "pendulum/swing.csv", time="time", y=["angle", "rate"]).y.T
    found = jo.differentiate(jo.read_log(data / "pendulum/swing.csv", time="time", y="angle"))
    published = (64.2189 * np.sin(angle) - 0.0672265 * rate)[1000:]
    assert rms(found.causal.x[1000:, 2] - published) < 0.03 * rms(published)
    assert rms(found.smoothed.x[1000:, 2] - published) < 0.01 * rms(published)
