"""The smoothed loss, and what has a say in it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

T = np.arange(3000) * 0.002
MOTOR = jo.LinearPlant([[0, 1], [0, -2]], [0, 5], [1, 0], G=[0, 1])
SWING = jo.TriangularPlant(2, lambda x, u: jnp.array([-0.5 * x[0], -20 * jnp.sin(x[0]) + u[0]]))
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)


def simulated(plant, **sensor):
    u, d = np.sign(np.sin(3 * T)), 4 * np.sin(2 * T) + 3 * np.sin(5.3 * T)
    return jo.simulate(jo.Scenario(plant, T, u=u, d=d, noise=0.003, **sensor), key=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observer", "sensor", "asked"),
    [
        (jo.HighGainObserver(SWING, 10.0), {"noise_cutoff": 200.0}, None),
        (jo.LuenbergerObserver(MOTOR, -10.0), {"noise_cutoff": 300.0}, None),
        (jo.LuenbergerObserver(MOTOR.discretize(0.002), 0.98), {}, "smoothed"),
    ],
    ids=["high gain with phi", "continuous", "discrete, white"],
)
def test_it_tunes_as_well_as_the_truth_would(observer, sensor, asked):
    log = simulated(observer.plant, **sensor)
    fit = jo.tune(observer, jo.Log(T, log.y, log.u), loss=asked)
    best = jo.tune(observer, log, weights={"x": (0, 1)})
    errors = [rms((jo.estimate(f.observer, log).x - log.x)[300:, 1]) for f in (fit, best)]
    assert fit.loss_name == "smoothed" and errors[0] < 1.1 * errors[1] and not fit.findings


@pytest.mark.slow
def test_a_quick_response_to_the_input_is_not_taken_for_noise():
    lag = jo.LinearPlant([[0, 1], [-1e5, -450]], [0, 1e5], [1, 0])
    u = 10 * np.sin(T) + np.random.default_rng(0).normal(size=len(T))
    log = jo.simulate(jo.Scenario(lag, T, u=u, noise=0.001), key=0)
    fit = jo.tune(jo.LuenbergerObserver(lag, -300.0), jo.Log(T, log.y, u), steps=0)
    assert fit.loss_name == "prediction"


@pytest.mark.slow
def test_d_counts_only_if_it_is_named_or_no_state_is_hidden():
    log = simulated(MOTOR, noise_cutoff=300.0)
    blind, d = jo.Log(T, log.y), np.gradient(log.x[:, 1], T)
    by_x, by_d = jo.tune(CHAIN, blind), jo.tune(CHAIN, blind, weights={"d": 1})
    errors = [rms((jo.estimate(f.observer, blind).d[:, 0] - d)[300:]) for f in (by_x, by_d)]
    assert by_d.loss_name == "smoothed" and errors[1] < errors[0] and by_d.loss > 1 > by_x.loss
    first_order = jo.HighGainObserver(jo.TriangularPlant(1), 10.0)
    both, x_alone = (
        jo.tune(first_order, blind, weights=weights, steps=0).loss
        for weights in (None, {"x": 1 / np.var(log.x[:2460, 0])})
    )
    assert both > 5 * x_alone


@pytest.mark.slow
def test_held_out_samples_have_no_say():
    y = simulated(MOTOR, noise_cutoff=300.0).y[:, 0]
    other = np.where(
        np.arange(len(T)) < 2460, y, y + np.random.default_rng(1).normal(0, 0.01, len(T))
    )
    first, second = (jo.tune(CHAIN, jo.Log(T, values)) for values in (y, other))
    assert_array_equal(first.history, second.history)
    assert first.observer.theta == second.observer.theta
    assert first.validation_loss < second.validation_loss


def test_explicit_arguments_keep_their_meaning():
    y = simulated(MOTOR, noise_cutoff=300.0).y[:, 0]
    y[1000] += 1
    log = jo.Log(T, y)
    for asked in ({"loss": "prediction"}, {"weights": {"y": 1}}):
        fit = jo.tune(CHAIN, log, x0=(0, 0), steps=0, **asked)
        assert fit.loss_name == "prediction" and fit.loss_reason is None
        assert_allclose(fit.loss, np.mean((jo.estimate(CHAIN, log).y - log.y)[300:2460] ** 2))
        assert fit.findings[0].kind == "spikes"


@pytest.mark.slow
def test_where_it_does_not_apply_the_error_says_what_does():
    tones = jo.SinusoidObserver(None, band=(1, 10))
    for observer, data in ((tones, jo.Log(T, T)), (CHAIN, jo.Scenario(CHAIN.plant, T))):
        with pytest.raises(ValueError, match="smoothed loss needs"):
            jo.tune(observer, data, loss="smoothed")
