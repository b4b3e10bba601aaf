import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import rms
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sweeps.standard import CHAIN, OBSERVER, T, scenario, swept

import jaxobs as jo


@pytest.fixture(scope="module")
def runs():
    return swept()


@pytest.mark.slow
def test_measures_equal_those_of_the_replayed_run(runs):
    assert runs.rmse_x.shape == (4, 30, 2) and runs.rmse_output_disturbance is None
    log = runs.replay((1, 17))
    error = np.abs(jo.estimate(runs.observer_at(1), log).d - log.d)[:, 0]
    assert_allclose(runs.rmse_d[1, 17], rms(error[100:]))
    assert_allclose(runs.peak_d[1, 17], error[100:].max())
    settled = np.append(T, np.inf)[np.flatnonzero(error > 0.05 * error.max())[-1] + 1]
    assert_allclose(runs.settling_d[1, 17], settled)
    assert_array_equal(runs.replay((2, 17)).y, log.y)
    assert not np.array_equal(runs.replay((1, 16)).d, log.d)


def test_a_run_depends_only_on_the_key_and_its_index(runs):
    assert_allclose(swept(7, chunk=1).rmse_x, runs.rmse_x[:, :7], rtol=1e-10)
    assert not np.allclose(swept(key=1).rmse_x, runs.rmse_x)


@pytest.mark.slow
def test_an_unstable_grid_point_is_counted_not_dropped(runs):
    assert runs.diverged.all(axis=1).tolist() == [False, False, False, True]
    summary = runs.summary("rmse_d")
    assert summary.diverged.tolist() == [0, 0, 0, 1] and np.isinf(summary.quantiles[0.5][3])
    assert runs.worst()[0] == 3 and "100.0% diverged" in repr(runs)
    # Just past the sampling limit, a run this short grows too little to be noticed.
    quiet = jo.Scenario(CHAIN, T[:20], noise=1e-3, solver=jo.RK4())
    near = jo.sweep(OBSERVER, quiet, 0, 2, {"theta": [289.0, 290.0]})
    assert near.diverged.tolist() == [[False, False], [True, True]]


@pytest.mark.slow
def test_a_runaway_is_flagged_as_estimate_flags_it():
    lossy = jo.Scenario(
        CHAIN, np.arange(400) * 0.01, (1, 0), noise=0.01, dropout=0.3, solver=jo.RK4()
    )
    observer = jo.HighGainObserver(CHAIN, 100.0, (6, 11, 6))
    runs = jo.sweep(observer, lossy, 0, 32)
    flags = [bool(jax.jit(jo.estimate)(observer, runs.replay(k)).diverged) for k in range(32)]
    assert runs.diverged.tolist() == flags and 0 < sum(flags) < 32


def test_the_summary_matches_scipy(runs):
    values, summary = runs.rmse_d[0, :, 0], runs.summary("rmse_d")
    assert_allclose(
        summary.mean_interval[:, 0, 0], scipy.stats.ttest_1samp(values, 0).confidence_interval()
    )
    assert_allclose(
        summary.quantile_intervals[0.5][:, 0, 0],
        scipy.stats.quantile_test(values).confidence_interval(),
    )
    assert_allclose(summary.diverged_interval[:, 0], scipy.stats.binomtest(0, 30).proportion_ci())
    assert summary.quantiles[0.95][0, 0] == np.quantile(values, 0.95, method="inverted_cdf")


def test_frames_and_plots(runs):
    frame = runs.to_frame()
    assert_array_equal(frame.query("theta == 10 and run == 3").rmse_x_1, runs.rmse_x[1, 3, 1])
    curve = jo.plot_grid(runs, ax=Figure().subplots()).lines[0]
    assert_array_equal(curve.get_ydata()[:3], runs.summary().quantiles[0.5][:3, 0])
    median = jo.plot_error_band(runs, "d", point=(1,), runs=9, ax=Figure().subplots()).lines[0]
    assert len(median.get_ydata()) == 300 and np.abs(median.get_ydata()[200:]).max() < 0.1


@pytest.mark.slow
def test_a_two_parameter_grid_with_a_users_metric():
    grid = {"theta": [5.0, 10.0], "gains": [(3, 3, 1), (6, 11, 6), (4, 5, 2)]}
    runs = swept(4, grid=grid, metric=lambda est, log: est.d[-1, 0] - log.d[-1, 0])
    log = runs.replay((1, 2, 3))
    est = jo.estimate(OBSERVER.replace(gains=(4, 5, 2)), log)
    assert_allclose(runs.metric[1, 2, 3], est.d[-1, 0] - log.d[-1, 0])
    assert jo.plot_grid(runs, ax=Figure().subplots()).collections[0].get_array().shape == (3, 2)


@pytest.mark.slow
def test_in_closed_loop_only_the_unstable_plants_diverge():
    def random_plant(key):
        return {
            "plant": jo.LinearPlant(jnp.where(jax.random.uniform(key) < 0.3, 3.0, 0.9), 1, 1, dt=1)
        }

    model = jo.LinearPlant(0.9, 1, 1, dt=1)
    loop = jo.Scenario(
        model,
        np.arange(100),
        1.0,
        noise=0.01,
        randomize=random_plant,
        controller=lambda t, est: -0.5 * est.x,
        u_limits=(-0.2, 0.2),
        reference=0.0,
    )
    runs = jo.sweep(jo.LuenbergerObserver(model, 0.1), loop, 0, 20, skip=50)
    logs = [runs.replay(k) for k in range(20)]
    assert runs.diverged.tolist() == [abs(log.x[-1, 0]) > 1 for log in logs]
    assert 0 < runs.diverged.sum() < 20 and np.isfinite(runs.summary().mean)
    good = int(runs.diverged.argmin())
    assert_allclose(runs.rmse_tracking[good], rms(logs[good].x[50:]))


def test_bad_arguments_are_explained():
    with pytest.raises(ValueError, match="no parameter 'speed'.*theta"):
        swept(grid={"speed": [1]})
    with pytest.raises(ValueError, match="one or more values"):
        swept(grid={"theta": 5})
    with pytest.raises(ValueError, match="skip must be between"):
        swept(skip=100)
    with pytest.raises(jo.UnstableError, match="sampling limit"):
        jo.sweep(OBSERVER.replace(theta=400), scenario(), 0)


WALK = jo.LinearPlant(0.5, None, 1, dt=1)
NOISY = (jo.LuenbergerObserver(WALK, 0.1), jo.Scenario(WALK, np.arange(20), noise=1.0))


@pytest.mark.slow
def test_with_any_generator_a_run_depends_only_on_its_index():
    key = jax.random.key(0, impl="rbg")
    whole, single = (jo.sweep(*NOISY, key, 6, chunk=chunk).rmse_x for chunk in (3, 1))
    assert_allclose(whole, single)
    assert len(set(whole.ravel())) == 6
    assert_allclose(jo.sweep(*NOISY, jax.random.key_data(key), 6, chunk=3).rmse_x, whole)


def test_the_progress_bar_suits_a_legacy_code_page_and_no_console(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp437", write_through=True)
    for stream in (console, None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert jo.sweep(*NOISY, 0, 7, chunk=3, progress=True).rmse_x.shape == (7, 1)
    assert b"#| 7/7" in console.buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [-1, 2**32 + 5, np.uint64(2**63 + 5)])
def test_any_seed_gives_the_same_noise_in_either_precision(seed):
    double = jo.sweep(*NOISY, seed, 6).rmse_x, jo.simulate(NOISY[1], seed).y
    with jax.enable_x64(False):
        assert_allclose(jo.sweep(*NOISY, seed, 6).rmse_x, double[0], rtol=1e-5)
        assert_allclose(jo.simulate(NOISY[1], seed).y, double[1], rtol=1e-5)
    assert not np.allclose(jo.sweep(*NOISY, int(seed) % 2**32, 6).rmse_x, double[0])
    if seed < 2**63:
        assert_array_equal(jo.simulate(NOISY[1], jax.random.key(seed)).y, double[1])


@pytest.mark.slow
def test_scoring_invalid_rows_is_reported():
    lag = jo.LinearPlant(-1, None, 1)
    observer, noisy = jo.MixingObserver(lag, 4.5, -2), jo.Scenario(lag, 3 * T, noise=0.1)
    with pytest.warns(jo.AccuracyWarning, match="52% of the rows that were scored.*Raise skip"):
        jo.sweep(observer, noisy, 0, 2)
    assert np.isfinite(jo.sweep(observer, noisy, 0, 2, skip=5).rmse_x).all()
