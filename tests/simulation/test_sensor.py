"""Rough sensors in a scenario."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

T = np.arange(200_000) * 0.001


@pytest.mark.slow
@pytest.mark.parametrize("t", [T, np.cumsum(np.tile([0.0005, 0.0035], len(T) // 2))])
def test_filtered_noise_has_a_butterworth_filters_autocorrelation(t):
    y = jo.simulate(jo.Scenario(None, t, noise=2.0, noise_cutoff=300.0), 0).y[:, 0]
    A = 300 * np.array([[0, 1], [-1, -np.sqrt(2)]])
    for lag in (0, 2, 4, 10):
        expected = 4 * scipy.linalg.expm(A * (t[lag] - t[0]))[0, 0]
        assert_allclose(np.mean(y[lag:] * y[: len(y) - lag]), expected, atol=0.08)


@pytest.mark.slow
def test_spikes_quantisation_and_wrapping_act_by_channel_and_keep_the_noise():
    plant, t = jo.TriangularPlant(2, channels=2), T[:20_000]
    plain = {"x0": (0, 0, 3, 3), "noise": 0.01}
    rough = {"quantisation": (0.25, 0), "wrap": (4, 0), "spike_rate": (0, 0.05), "spike_size": 7}
    clean, log = (jo.simulate(jo.Scenario(plant, t, **plain | more), 0) for more in ({}, rough))
    assert_array_equal(log.y[:, 0], (np.round(4 * clean.y[:, 0]) / 4 + 2) % 4 - 2)
    sizes, counts = np.unique(np.round(log.y[:, 1] - clean.y[:, 1], 9), return_counts=True)
    assert sizes.tolist() == [-7, 0, 7]
    assert_allclose(counts / len(t), [0.025, 0.95, 0.025], atol=0.004)


def test_a_controller_sees_the_rough_reading():
    plant = jo.LinearPlant(1, 1, 1, dt=0.001)
    loop = jo.Scenario(plant, T[:4], 0.4, controller=lambda t, est: -est.x[0], quantisation=1.0)
    log = jo.simulate(loop, observer=jo.LuenbergerObserver(plant, gain=1.0))
    assert_array_equal(np.hstack([log.y, log.u]), 0)


def test_half_a_spike_is_refused():
    with pytest.raises(ValueError, match="both spike_rate"):
        jo.Scenario(None, T[:9], spike_rate=0.1)
