"""Fitting a Kalman filter's noises and its plant by likelihood."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxobs as jo

WHOLE = {"skip": 0, "holdout": 0}
T = np.arange(600.0)
LEVEL = jo.LinearPlant(1, None, 1, dt=1)
TRIO = jo.LinearPlant(0.8 * np.eye(3), None, np.eye(3), dt=1)


def level_log(seed=0, size=1.0):
    """A random walk with Q = 0.09, under noise with R = 1."""
    steps, noise = np.random.default_rng(seed).normal(size=(2, len(T)))
    y = size * (50 + np.cumsum(0.3 * steps) + noise)
    y[100:110] = np.nan
    return jo.Log(T, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "Q", "R"), [(1, 1, 1), (1, 1e-12, 1e3), (1, 1e6, 1e-9), (1e-7, 1, 1), (1e7, 1, 1)]
)
def test_the_fit_is_that_of_statsmodels_from_any_start_and_in_any_units(size, Q, R):
    model = UnobservedComponents(level_log().y, "local level", use_exact_diffuse=True)
    expected = model.fit(disp=False, cov_type="oim", pgtol=1e-9)
    fit = jo.tune(jo.KalmanObserver(LEVEL, Q, R), level_log(size=size), **WHOLE)
    assert fit.loss_name == "likelihood" and fit.converged and "+/-" in repr(fit)
    found = np.array(
        [[part[name] for name in "RQ"] for part in (fit.parameters, fit.standard_errors)]
    )
    assert_allclose(found[0] / size**2, expected.params, rtol=2e-3)
    assert_allclose(found[1] / size**2, expected.bse, rtol=0.03)
    assert_allclose(fit.loss - np.log(size), -expected.llf_obs[1:].sum() / 589, rtol=1e-6)


class Lag(eqx.Module):
    pole: float
    gains: jax.Array
    unused: float = 1.0

    def __call__(self, x, u):
        return self.pole * x + self.gains.sum() * u


def lag_log(seed):
    u, steps, noise = np.random.default_rng(seed).normal(size=(3, len(T)))
    x = np.zeros(len(T))
    for k in range(len(T) - 1):
        x[k + 1] = 0.9 * x[k] + 0.5 * u[k] + 0.3 * steps[k]
    return jo.Log(T, x + 0.4 * noise, u)


def lag_observer(gains):
    plant = jo.NonlinearPlant(Lag(0.5, np.array(gains)), first, 1, 1, dt=1)
    return jo.KalmanObserver(plant, 1.0, 1.0, 1.0)


def first(x, u):
    return x[0]


@pytest.mark.slow
@pytest.mark.long_runs
def test_the_standard_errors_cover_95_percent():
    truth, covered = {"f.pole": 0.9, "f.gains": 0.5, "Q": 0.09, "R": 0.16}, []
    observer = lag_observer([1.0])
    for seed in range(100):
        fit = jo.tune(observer, lag_log(seed), list(truth), **WHOLE)
        found, errors = fit.parameters, fit.standard_errors
        covered += [np.all(abs(found[n] - value) < 1.96 * errors[n]) for n, value in truth.items()]
    # The share of 400 has a sampling error of 0.011.
    assert 0.93 - 0.011 < np.mean(covered) < 0.97 + 0.011


@pytest.mark.slow
def test_a_standard_error_is_infinite_where_the_log_does_not_fix_the_value():
    fit = jo.tune(lag_observer([1.0, 0.2]), lag_log(0), ["f", "Q", "R"], **WHOLE)
    errors = fit.standard_errors["f"]
    assert_allclose(fit.parameters["f"].gains.sum(), 0.5, atol=0.05)
    assert errors.gains.shape == (2,) and np.isinf(errors.gains).all() and np.isinf(errors.unused)
    assert 0.002 < errors.pole < 0.02


class Scaled(eqx.Module):
    scale: float

    def __call__(self, x, u):
        return self.scale * x[0]


@pytest.mark.slow
def test_a_ridge_that_only_the_start_tilts_is_not_taken_for_a_fit():
    plant = jo.NonlinearPlant(Lag(0.5, np.ones(1)), Scaled(0.3), 1, 1, dt=1)
    names = ["f.pole", "f.gains", "h.scale", "Q", "R"]
    fit = jo.tune(jo.KalmanObserver(plant, 1.0, 1.0, 1.0), lag_log(0), names, skip=4, holdout=0)
    assert [bool(np.isinf(fit.standard_errors[n]).all()) for n in names] == [0, 1, 1, 1, 0]


@pytest.mark.slow
def test_covariances_keep_their_form_and_their_zeros():
    Q = np.array([[1, 0.6, 0.5], [0.6, 1, 0], [0.5, 0, 1]])
    rng, x = np.random.default_rng(0), np.zeros((3000, 3))
    for k, step in enumerate(rng.multivariate_normal(np.zeros(3), Q, len(x) - 1)):
        x[k + 1] = 0.8 * x[k] + step
    log = jo.Log(np.arange(3000), x + rng.normal(size=x.shape) * [[0.7, 0, 1]])
    start = 5 * np.where(np.eye(3), Q, -0.1 * Q)
    fit = jo.tune(jo.KalmanObserver(TRIO, start, (3, 0, 3), 1.0), log, **WHOLE)
    for name, truth in (("Q", Q), ("R", np.array([0.49, 0, 1]))):
        found, error = fit.parameters[name], fit.standard_errors[name]
        assert_array_equal([found == 0, error == 0], [truth == 0] * 2)
        assert (abs(found - truth) <= 3 * error).all() and error.max() < 0.1
    assert_array_equal(fit.observer.Q, fit.observer.Q.T)


def test_bounds_hold_a_variance():
    fit = jo.tune(jo.KalmanObserver(LEVEL, 1, 1), level_log(), bounds={"Q": (0.5, 2)}, **WHOLE)
    assert_allclose(fit.parameters["Q"], 0.5)
    assert fit.at_bounds == ("Q",)


@pytest.mark.slow
def test_several_logs_fix_a_value_better_and_a_held_out_end_validates():
    observer = jo.KalmanObserver(LEVEL, 1, 1)
    one, four = (jo.tune(observer, [level_log(seed) for seed in range(n)]) for n in (1, 4))
    assert 0.4 < four.standard_errors["R"] / one.standard_errors["R"] < 0.6
    assert abs(four.validation_loss - four.loss) < 3 * four.validation_error


@pytest.mark.slow
def test_other_losses_apply_to_a_kalman_filter_and_give_no_standard_errors():
    scenario = jo.Scenario(LEVEL, T, noise=1.0, process_noise=0.3)
    fit = jo.tune(jo.KalmanObserver(LEVEL, 1, 1), scenario, "Q", loss="estimation")
    assert fit.standard_errors is None
    assert_allclose(fit.parameters["Q"], 0.09, rtol=0.15)


def test_what_cannot_be_fitted_is_explained():
    with pytest.raises(ValueError, match="needs a KalmanObserver"):
        jo.tune(jo.LuenbergerObserver(LEVEL, 0.5), level_log(), loss="likelihood")
    with pytest.raises(ValueError, match="keeps its zeros"):
        jo.tune(jo.KalmanObserver(LEVEL, 0, 1), level_log(), "Q")
