import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import jittered, rms
from numpy.testing import assert_allclose

import jaxobs as jo

OSCILLATOR = jo.HarmonicOscillator(100)
PLANT = OSCILLATOR.plant
GOOD, BAD = jo.Delays((0.001, 0.013)), jo.Delays((0.043, 0.044))
CONVOLUTIONS = jo.Convolutions((-30, -35), 0.01)
D_OMEGA = [[0, 200], [0, 0]]


def free_run(omega, t, **options):
    return jo.simulate(jo.Scenario(jo.HarmonicOscillator(omega).plant, t, (100, 0), **options), 0)


def relative_error(observer, log):
    est = jo.estimate(observer, log)
    first = int(est.valid.argmax())
    assert first < 50
    return np.abs(est.x - log.x)[first:].max() / np.abs(log.x).max()


@pytest.mark.slow
@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(
    "operator",
    [
        jo.Delays((0, 0.01321)),
        jo.Delays((0.00137, 0.0071, 0.02), kernel="linear"),
        CONVOLUTIONS,
        jo.Convolutions((0, 1e-7), 0.0123),
        jo.Derivatives((0, 1)),
        [jo.Delays(0.004), jo.Convolutions((0, 300), 0.01), jo.Derivatives(2)],
    ],
)
def test_exact_once_the_memory_has_filled(operator, rough):
    plant, t = jo.LinearPlant(PLANT.A, [1000, 3], PLANT.C, 0.5), np.arange(600) * 1e-3
    t = jittered(600, 1e-3) + 0.3 * (t > 0.3) if rough else t
    u = np.random.default_rng(0).normal(size=600)
    log = jo.simulate(jo.Scenario(plant, t, (100, 0), u, dropout=0.1 * rough), key=0)
    assert relative_error(jo.LeastSquaresObserver(plant, operator), log) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_exact_on_random_plants(seed):
    rng = np.random.default_rng(seed)
    plant = jo.LinearPlant(*(rng.normal(size=shape) for shape in [(4, 4), (4, 2), (2, 4), (2, 2)]))
    log = jo.simulate(
        jo.Scenario(plant, np.arange(300) * 0.01, np.ones(4), rng.normal(size=(300, 2)))
    )
    observer = jo.LeastSquaresObserver(plant, jo.Delays(np.append(rng.uniform(0, 0.3, 2), 0.4)))
    assert relative_error(observer, log) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "percent"),
    [(GOOD, (1.421, 1.318)), (BAD, (42.81, 38.85)), (CONVOLUTIONS, (1.629, 1.494))],
)
def test_reference_mismatch_errors(operator, percent):
    observer = jo.LeastSquaresObserver(PLANT, operator)
    for omega, expected in zip((110, 90), percent, strict=True):
        predicted = observer.analysis().mismatch_error(jo.HarmonicOscillator(omega).plant)
        assert_allclose(100 * predicted, expected, rtol=5e-4)
        log, kept = free_run(omega, np.arange(7000) * 1e-4), round(8 * np.pi / omega / 1e-4)
        error = (jo.estimate(observer, log).x - log.x)[-kept:]
        assert_allclose(100 * rms(error) / rms(log.x[-kept:]), expected, rtol=3e-3)


def test_existence_is_the_rank_of_w():
    blind = jo.Delays((0.005, 0.005 + np.pi / 100))
    assert jo.LeastSquaresAnalysis(PLANT, blind).rank == 1 and not OSCILLATOR.exists(blind)
    assert jo.LeastSquaresAnalysis(PLANT, jo.Delays((0, 0.013))).exists
    assert OSCILLATOR.exists(jo.Delays((0, 0.013)))
    with pytest.raises(ValueError, match="W has rank 1.*half a period"):
        jo.LeastSquaresObserver(PLANT, blind)
    with pytest.raises(ValueError, match="at least 2 operators"):
        jo.LeastSquaresObserver(PLANT, jo.Delays(0.01))
    with pytest.raises(ValueError, match="rank 1"):
        jo.LeastSquaresObserver(
            jo.LinearPlant([[0, 1], [-1, 0]], None, [1, 0]), jo.Delays((0, np.pi))
        )
    with pytest.raises(ValueError, match="mode -2 in direction"):
        jo.LeastSquaresObserver(jo.LinearPlant(np.diag([-1, -2]), None, [1, 0]), GOOD)
    with pytest.raises(ValueError, match="beyond the buffer"):
        jo.LeastSquaresObserver(PLANT, GOOD, max_delay=0.01)
    with pytest.raises(ValueError, match="none is negative"):
        jo.LeastSquaresObserver(PLANT, jo.Delays((-0.001, 0.01)))


def test_the_balanced_realisation():
    analysis = jo.LeastSquaresAnalysis(PLANT, CONVOLUTIONS)
    assert_allclose(np.linalg.norm(np.linalg.pinv(analysis.W), 2), 18_000, rtol=0.03)
    W = jo.LeastSquaresAnalysis(analysis.balanced()[0], CONVOLUTIONS).W
    assert_allclose(W.T @ W, np.eye(2), atol=1e-8)


@pytest.mark.parametrize("rate", [-30, 0, 1e-12, 50])
def test_convolution_norms_and_their_inverse(rate):
    (two,), (infinity,) = jo.Convolutions([rate], 0.01).norms()
    age = np.linspace(0, 0.01, 5001)
    kernel = np.exp(rate * age)
    assert_allclose([two**2, infinity], np.trapezoid([kernel**2, kernel], age), rtol=1e-7)
    found = jo.Convolutions.from_norms(two, infinity)
    assert_allclose([found.rates[0], found.window], [rate, 0.01], rtol=1e-9, atol=1e-9)
    with pytest.raises(ValueError, match="must exceed"):
        jo.Convolutions.from_norms(0.1, 1.0)


def test_norms_of_delays_and_derivatives():
    analysis = jo.LeastSquaresAnalysis(PLANT, [jo.Delays(0.01), jo.Derivatives(1)])
    assert_allclose(analysis.norms(), [[np.inf, np.inf], [1, np.inf]])


@pytest.mark.slow
def test_both_bounds_hold_and_are_nearly_reached():
    dt, t = 5e-5, np.arange(20_000) * 5e-5
    observer = jo.LeastSquaresObserver(PLANT, CONVOLUTIONS)
    analysis, sampled = observer.analysis(), observer.analysis(dt)
    T, taps = sampled.balanced()[1], sampled.taps()[:, :, 0]

    def gains(v):
        v = np.pad(v, (1000, len(t) - 1000 - len(v)))
        e = np.asarray(jo.estimate(observer, jo.Log(t, v)).x) @ T.T
        return np.linalg.norm(e) / np.linalg.norm(v), np.abs(e).max() / np.sqrt(dt * v @ v)

    assert 0.99 < gains(np.ones(18_000))[0] / analysis.energy_gain() <= 1
    matched = max(gains(row[::-1])[1] for row in T @ taps.T)
    assert 0.98 < matched / analysis.peak_gain() <= 1
    noise = gains(np.random.default_rng(0).normal(size=18_000))
    assert noise[0] < analysis.energy_gain() and noise[1] < 0.05 * analysis.peak_gain()


def test_noise_gain_and_taps_match_a_run():
    observer, v = jo.LeastSquaresObserver(PLANT, GOOD), np.random.default_rng(0).normal(size=16_000)
    x, analysis = (
        jo.estimate(observer, jo.Log(np.arange(16_000) * 1e-3, v)).x,
        observer.analysis(1e-3),
    )
    assert_allclose(rms(x, axis=0), analysis.noise_gain(), rtol=0.03)
    filtered = scipy.signal.lfilter(analysis.taps()[:, 0, 0], 1, v)
    assert_allclose(x[30:, 0], filtered[30:], atol=1e-12)


def test_sensitivities():
    delays, norms = (0.001, 0.013, 0.043, 0.044), (0.199434, 1.323833, 2.678998, 2.345737)
    assert_allclose(OSCILLATOR.sensitivity(delays), norms, atol=1e-6)
    general = jo.LeastSquaresAnalysis(PLANT, jo.Delays(delays)).symbol_sensitivity(D_OMEGA)
    assert_allclose(np.abs(general).sum(axis=2).max(axis=1), norms, atol=1e-6)
    assert_allclose(jo.HarmonicOscillator(2).sensitivity(1), 1.345, atol=1e-3)
    analysis = jo.LeastSquaresAnalysis(PLANT, CONVOLUTIONS)
    above, below = (
        jo.LeastSquaresAnalysis(jo.HarmonicOscillator(w).plant, CONVOLUTIONS).W
        for w in (100.01, 99.99)
    )
    difference = np.linalg.solve(analysis.W, above - below) / 0.02
    assert_allclose(analysis.sensitivity(D_OMEGA), difference, rtol=1e-4)


@pytest.mark.parametrize(("omega", "spacing"), [(100, 0.004), (0.5, 1.3), (2, np.pi / 2)])
def test_closed_forms_match_the_general_code(omega, spacing):
    oscillator, delays = jo.HarmonicOscillator(omega), spacing * np.arange(1, 6)
    W = np.vstack([oscillator.plant.C @ scipy.linalg.expm(-oscillator.plant.A * d) for d in delays])
    assert_allclose(jo.LeastSquaresAnalysis(oscillator.plant, jo.Delays(delays)).W, W, atol=1e-10)
    assert_allclose(oscillator.rows(delays), W, atol=1e-10)
    assert_allclose(oscillator.gramian(delays), W.T @ W, rtol=1e-9)
    assert_allclose(oscillator.commensurate_gramian(spacing, 5), W.T @ W, rtol=1e-9)
    mixed = [jo.Delays(spacing), jo.Convolutions((0, -1), spacing / 2), jo.Derivatives(1)]
    general = np.linalg.pinv(jo.LeastSquaresAnalysis(oscillator.plant, mixed).W)
    assert_allclose(oscillator.gain(mixed), general, atol=1e-9 * np.abs(general).max())


@pytest.mark.slow
def test_the_default_kernel_leaves_a_delay_one_minimum():
    logs = [free_run(omega, np.arange(8000) * 1e-3, noise=5.0) for omega in (90, 110)]

    def minima(kernel):
        observer = jo.LeastSquaresObserver(PLANT, jo.Delays((0.004, 0.03), kernel=kernel))

        def loss(delay):
            moved = observer.replace(delays=[0.004, delay])
            return sum(((jo.estimate(moved, log).x - log.x)[50:] ** 2).mean() for log in logs)

        return len(
            scipy.signal.argrelmin(np.asarray(jax.lax.map(loss, np.linspace(0.006, 0.03, 200))))[0]
        )

    assert minima("gaussian") == 1 and minima("linear") > 10
