import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io.wavfile
import scipy.signal
from helpers import jittered, rms
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.errors import message_of, with_options
from jaxobs.observers.sinusoid.equations import guarded_quotient

PAPER = jo.OutputFeedbackPlant((1, -1), lambda y: jnp.array([-(y**3), 0]))
TWO_TONE = jo.OutputFeedbackPlant((0, 1, -2), lambda y: y * jnp.array([-6.0, -11, -6]))
BARE = jo.SinusoidObserver(None, 2, True, (0.5, 5.0))
T = np.arange(10_001) * 0.01


def mu(t):
    return 0.5 + jnp.sin(t) + jnp.sin(2.5 * t + 1)


@pytest.fixture(scope="module")
def two_tones():
    return jo.simulate(jo.Scenario(TWO_TONE, T, u=jnp.cos, d=mu))


@pytest.mark.slow
def test_the_papers_example():
    log = jo.simulate(jo.Scenario(PAPER, T[:6001], d=jnp.sin))
    observer = jo.SinusoidObserver(
        PAPER, k=(-3, -2), F=[[-3, 1], [-2, 0]], G=(0, 1), gamma=1000 * np.eye(2)
    )
    est = jo.estimate(observer, log)
    expected = [(-8.528, 2.778), (-8.027, 3.023), (-8.0012, 2.9992)]
    assert_allclose(est.extra["psi"][2000::2000], expected, atol=2e-3)
    assert_allclose(est.d[-300:], log.d[-300:], atol=0.01)
    assert_allclose(est.x[-300:], log.x[-300:], atol=0.01)
    assert_allclose(est.extra["frequencies"][-1], 1, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("units", "pace"), [(1, 1), (1e-3, 1), (1e3, 1), (1, 1e3), (1, 1e-3)])
def test_two_tones_in_any_units_and_at_any_pace(two_tones, units, pace):
    powers = pace ** np.arange(1, 4)
    plant = (
        TWO_TONE
        if pace == 1
        else jo.OutputFeedbackPlant(TWO_TONE.b * powers, lambda y: TWO_TONE.phi(y) * powers)
    )
    log = jo.Log(T / pace, units * two_tones.y, units * two_tones.u, smooth_input=True)
    est = jo.estimate(jo.SinusoidObserver(plant, 2, True, (0.5 * pace, 5 * pace)), log)
    assert_allclose(est.extra["frequencies"][-1] / pace, (1, 2.5), rtol=1e-5)
    assert_allclose(est.d[-500:] / units, two_tones.d[-500:], atol=1e-3)
    assert_allclose(est.x[-500:] / (units * powers / pace)[None], two_tones.x[-500:], atol=1e-3)
    assert_allclose(est.extra["amplitudes"][-1] / units, 1, rtol=1e-3)
    assert_allclose(est.extra["bias"][-1] / units, 0.5, rtol=1e-3)
    assert_allclose(np.exp(1j * est.extra["phases"][-1]), np.exp([100j, 251j]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("b", [(2.0,), (1, 3), (0, 0, 1), (1, -1, 4, 2)])
def test_any_order_and_relative_degree(b):
    damping = jnp.asarray(np.poly(-np.ones(len(b)))[1:])
    plant = jo.OutputFeedbackPlant(b, lambda y: -damping * y)
    log = jo.simulate(jo.Scenario(plant, T, np.ones(len(b)), d=lambda t: jnp.sin(1.3 * t)))
    est = jo.estimate(jo.SinusoidObserver(plant, band=(0.5, 5)), log)
    assert_allclose(np.hstack([est.x - log.x, est.d - log.d])[-500:], 0, atol=1e-3)


@pytest.mark.slow
def test_more_tones_than_exist_with_dropouts(two_tones):
    y = np.where(np.random.default_rng(0).random((len(T), 1)) < 0.1, np.nan, two_tones.y)
    y[7000:7300] = np.nan
    log = jo.Log(T, y, two_tones.u, smooth_input=True)
    est = jo.estimate(jo.SinusoidObserver(TWO_TONE, 3, True, (0.5, 5)), log)
    assert_allclose(est.d[-500:], two_tones.d[-500:], atol=0.02)
    assert not est.valid[7200:7400].any()


@pytest.mark.slow
def test_hum_is_removed_from_a_bare_signal():
    t = jittered(len(T), 0.01)
    est = jo.estimate(BARE, jo.Log(t, mu(t)))
    assert est.x is None and est.d is None
    assert_allclose((mu(t) - est.output_disturbance[:, 0])[-500:], 0.5, atol=1e-3)
    assert_allclose(est.y[-500:, 0], mu(t)[-500:], atol=1e-3)


@pytest.mark.slow
def test_many_tones():
    t, tones = np.arange(30_000) * 0.01, np.arange(1.0, 7)
    log = jo.Log(t, np.sin(np.outer(t, tones)).sum(axis=1))
    est = jo.estimate(jo.SinusoidObserver(None, 6, band=(0.7, 8)), log)
    assert_allclose(est.extra["frequencies"][-1], tones, rtol=1e-6)


@pytest.mark.slow
def test_it_follows_a_drift():
    t = np.arange(60_000) * 0.01
    est = jo.estimate(
        jo.SinusoidObserver(None, band=(0.5, 5), memory=5), jo.Log(t, np.sin(t + 2.5e-4 * t**2))
    )
    assert_allclose(est.extra["frequencies"][6000:, 0], 1 + 5e-4 * t[6000:], rtol=5e-3)


@pytest.mark.slow
def test_it_survives_silence_and_a_million_samples():
    t = np.arange(1_000_000) * 0.05
    sounding = ((t > 500) & (t < 2000)) | (t > 49_000)
    est = jo.estimate(BARE, jo.Log(t, np.where(sounding, mu(t), 0.0)))
    assert all(np.isfinite(value).all() for value in est.extra.values())
    for time in (600, 49_100, t[-1]):
        assert_allclose(est.extra["frequencies"][round(time / 0.05)], (1, 2.5), rtol=1e-4)


@pytest.mark.slow
def test_an_unmatched_disturbance_gives_its_matched_equivalent():
    # x₁' = x₂ − 3y + d, x₂' = −2y − μ: the same y comes from μ = −d', with x₂ + d in place of x₂.
    true = jo.LinearPlant([[-3, 1], [-2, 0]], [0, 1], [1, 0], G=[1, 0])
    log = jo.simulate(jo.Scenario(true, T, d=lambda t: jnp.sin(2 * t)))
    model = jo.OutputFeedbackPlant((0, 1), lambda y: y * jnp.array([-3.0, -2]))
    est = jo.estimate(jo.SinusoidObserver(model, band=(0.5, 5)), log)
    assert_allclose(est.extra["frequencies"][-1], 2, rtol=1e-5)
    assert_allclose(est.d[-500:, 0], -2 * np.cos(2 * T[-500:]), atol=1e-3)
    assert_allclose(est.x[-500:], (log.x + log.d * [0, 1])[-500:], atol=1e-3)


@pytest.mark.slow
def test_the_guard_is_finite_at_a_plant_zero_after_it_has_underflowed():
    row, zero_at_one = jnp.array([1.0, 2.0]), jnp.array([1.0, -1.0])
    assert_allclose(guarded_quotient(row, zero_at_one, jnp.array([-1.0, 0.0]), 0.0), 0)
    # (1 + 2s) / (s − 1) = (1 − 3s) / 2 where s² = −1.
    assert_allclose(guarded_quotient(row, zero_at_one, jnp.array([1.0, 0.0]), 0.0), (0.5, -1.5))


@pytest.mark.slow
def test_mains_frequency_matches_the_hilbert_phase(data):
    rate, counts = scipy.io.wavfile.read(data / "mains/001_ref.wav")
    observer = jo.SinusoidObserver(None, 2, True, 2 * np.pi * np.array([30, 180]))
    est = jo.estimate(observer, jo.Log(np.arange(len(counts)) / rate, counts))
    band = scipy.signal.butter(4, (45, 55), "bandpass", fs=rate, output="sos")
    phase = np.unwrap(np.angle(scipy.signal.hilbert(scipy.signal.sosfiltfilt(band, counts * 1.0))))
    difference = est.extra["frequencies"][rate:, 0] - (phase[rate:] - phase[:-rate])
    assert rms(difference[9 * rate : -2 * rate]) / (2 * np.pi) < 2e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.OutputFeedbackPlant((0, 0)), "b is zero"),
        (
            lambda: jo.SinusoidObserver(jo.OutputFeedbackPlant((1, 0, 4)), band=(1, 2)),
            r"zero at 0\+2j",
        ),
        (lambda: jo.SinusoidObserver(jo.OutputFeedbackPlant((1, 0)), band=(1, 2)), "zero at 0,"),
        (lambda: jo.SinusoidObserver(PAPER, band=(1, 2), k=(3, -2)), "k is not Hurwitz"),
        (
            lambda: jo.SinusoidObserver(PAPER, band=(1, 2), filters=(1, -2)),
            "filters is not Hurwitz",
        ),
        (lambda: jo.SinusoidObserver(PAPER, F=np.eye(2), G=(0, 1), gamma=1), "F is not Hurwitz"),
        (lambda: jo.SinusoidObserver(PAPER, F=-np.eye(2), G=(0, 1), gamma=1), "controllable"),
        (lambda: jo.SinusoidObserver(PAPER, band=(1, 2), gamma=-1), "gamma must be positive"),
        (lambda: jo.SinusoidObserver(PAPER), "Give band"),
        (lambda: jo.SinusoidObserver(PAPER, band=(2, 1)), "0 < low < high"),
        (lambda: BARE.init(1.0), "Nyquist"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_narrow_with_a_bias_is_refused_by_its_option():
    with pytest.raises(ValueError, match="^narrow=True is for a bare signal") as caught:
        jo.SinusoidObserver(None, bias=True, band=(1, 2), narrow=True)
    assert with_options(message_of(caught.value)).startswith("--narrow is for a bare signal")
