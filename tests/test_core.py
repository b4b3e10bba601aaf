"""Logs, the driver and process settings."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxobs as jo

OBSERVER = jo.HighGainObserver(jo.TriangularPlant(2))
NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], []), "at least two samples"),
        (([0], [1]), "at least two samples"),
        (([0, 1, 1], [0, 0, 0]), "repeats at sample 2"),
        (([0, 2, 1], [0, 0, 0]), "runs backwards at sample 2"),
        (([0, NAN], [0, 0]), "t is NaN or infinite at sample 1"),
        (([[0, 1], [2, 3]], [0, 0]), r"t must have shape \(N,\)"),
        (([0, 1, 2], [0, 0]), "a row per time stamp"),
        (([0, 1, 2], np.zeros((2, 3))), "Transpose"),
        (([0, 1], [0, INF]), "y is infinite at sample 1"),
        (([0, 1], [NAN, NAN]), "Every sample of y is missing"),
        (([0, 1], [0, 0], [0, NAN]), "u is NaN at sample 1"),
        (([0, 1], ["a", "b"]), "real numbers"),
        (([0, 1], [1j, 2]), "real numbers"),
    ],
)
def test_a_bad_log_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.Log(*arguments)


@pytest.mark.parametrize(
    "t",
    [
        1.7e9 + np.arange(5000) * 1e-3,
        (np.arange(5000) * 1e-3).astype(np.float32),
        np.datetime64("2024-05-01") + np.arange(5000) * np.timedelta64(1, "ms"),
    ],
)
def test_rounded_stamps_are_recognised_as_even(t):
    log = jo.Log(t, np.zeros(5000))
    assert log.dt == 1e-3 and log.timeline.even


def test_masked_values_are_missing():
    assert np.isnan(jo.Log([0, 1], np.ma.array([1, 2], mask=[False, True])).y[1, 0])


def test_channels_must_match_the_plant():
    with pytest.raises(ValueError, match="1 output.*2 channel"):
        jo.estimate(OBSERVER, jo.Log([0, 0.01], np.zeros((2, 2))))
    with pytest.raises(ValueError, match="x0 must hold 2"):
        jo.estimate(OBSERVER, jo.Log([0, 0.01], [0, 0]), x0=[1, 2, 3])


def test_step_refuses_bad_samples():
    state, _ = OBSERVER.step(OBSERVER.init(0.01), 0.0)
    with pytest.raises(ValueError, match="infinite"):
        OBSERVER.step(state, INF)
    with pytest.raises(ValueError, match="dt must be positive"):
        OBSERVER.step(state, 0.0, dt=-0.01)


def test_float32_says_when_it_cannot_hold_the_signal():
    log = jo.Log(np.arange(100) * 0.01, 1e6 + np.sin(np.arange(100)))
    with jax.enable_x64(False), pytest.warns(jo.AccuracyWarning, match="configure"):
        jo.estimate(OBSERVER, log)


def test_traced_time_stamps_work():
    t = np.cumsum(np.random.default_rng(0).uniform(0.009, 0.011, 50))
    traced = jax.jit(lambda t: jo.estimate(OBSERVER, jo.Log(t, jnp.sin(t))).x)(t)
    assert_allclose(traced, jo.estimate(OBSERVER, jo.Log(t, np.sin(t))).x, atol=1e-12)


def test_a_long_log_equals_a_plain_scan_of_step():
    t = np.arange(20_001) * 0.01
    y = np.sin(t)

    def by_scan(theta):
        observer = OBSERVER.replace(theta=theta)
        return jnp.sum(jax.lax.scan(observer.step, observer.init(0.01), y)[1].d ** 2)

    def by_estimate(theta):
        return jnp.sum(jo.estimate(OBSERVER.replace(theta=theta), jo.Log(t, y)).d ** 2)

    assert_allclose(jax.value_and_grad(by_estimate)(9.0), jax.value_and_grad(by_scan)(9.0))


class Smoother(jo.AbstractObserver):
    gain: jax.Array
    plant = jo.TriangularPlant(1)

    def start(self, design, x0):
        return x0

    def jump(self, design, x, sample):
        return x + self.gain * jnp.where(sample.present, sample.y - x, 0.0)

    def readout(self, design, x, sample):
        return jo.Estimate(x=x)


def test_a_missing_sample_does_not_poison_the_gradient():
    log = jo.Log([0, 1, 2], [1, NAN, 1])
    last = jax.value_and_grad(lambda gain: jo.estimate(Smoother(gain), log).x[-1, 0])
    assert_allclose(last(0.5), (0.75, 1.0))


def test_one_bad_run_does_not_stop_a_batch():
    log = jo.Log(np.arange(2000.0), np.ones(2000))
    est = jax.vmap(lambda gain: jo.estimate(Smoother(gain), log))(jnp.array([0.5, 3.0]))
    assert est.diverged.tolist() == [False, True]
    assert est.diverged_at[0] == INF and 0 < est.diverged_at[1] < 2000


def test_importing_changes_and_loads_nothing_and_configure_does():
    script = """
import os, sys
os.environ["XLA_FLAGS"] = ""
import jaxobs as jo
assert "jax" not in sys.modules
jo.estimate, jo.tune, jo.HighGainObserver
import jax
assert not jax.config.jax_enable_x64 and not os.environ["XLA_FLAGS"]
assert not {"matplotlib", "pandas", "polars", "pyarrow"} & set(sys.modules)
jo.configure(cpu_devices=3)
assert jax.numpy.zeros(1).dtype == "float64" and len(jax.devices("cpu")) == 3
jo.configure(cpu_devices=3)
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)
