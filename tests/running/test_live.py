import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxobs as jo

CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 30.0)


def test_every_way_of_writing_a_missing_sample_is_one():
    live, state = jo.LiveObserver(CHAIN, 0.01), CHAIN.step(CHAIN.init(0.01), 1.0)[0]
    expected = CHAIN.step(CHAIN.step(state, np.nan)[0], 1.0)[1].x
    masked = np.ma.masked_equal([-999.0], -999)
    for missing in (
        masked,
        [masked],
        np.ma.masked,
        None,
        [None],
        pd.NA,
        pd.array([pd.NA], "Int64"),
    ):
        live.reset()
        assert [live.step(y) for y in (1.0, missing, 1.0)][-1].x == pytest.approx(expected)
        assert CHAIN.step(CHAIN.step(state, missing)[0], 1.0)[1].x == pytest.approx(expected)
    assert live.step("1.5").x == pytest.approx(
        jo.estimate(CHAIN, jo.Log(np.arange(4) * 0.01, ["1", "nan", "1", "1.5"])).x[-1]
    )
    with pytest.raises(ValueError, match="u must be finite"):
        live.step(1.0, masked)


def by_live(t, y):
    live = jo.LiveObserver(CHAIN, t[1], (y[0], 0.5))
    return [live.step(sample) for sample in y][-1].x[1]


def by_step(t, y):
    state = CHAIN.init(t[1], (y[0], 0.5))
    for sample in y:
        state, now = CHAIN.step(state, sample)
    return now.x[1]


def by_estimate(t, y):
    return jo.estimate(CHAIN, jo.Log(t, y), (y[0], 0.5)).x[-1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("speed", [by_live, by_step, by_estimate])
@pytest.mark.parametrize("offset", [0, 10, 3e3, 3e4])
def test_float32_gives_the_speed_or_one_warning(speed, offset):
    t = np.arange(1000 if speed is by_step else 10_000) * 1e-3
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = abs(speed(t, offset + 0.5 * t) - 0.5)
    assert [w.category for w in caught] == [jo.AccuracyWarning] * (offset > 100)
    assert error < 0.005 or "configure" in str(caught[0].message) and caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("speed", [by_live, by_estimate])
def test_in_float32_a_spike_hides_nothing_and_coming_to_rest_is_no_fault(speed):
    t = np.arange(10_000) * 1e-3
    with jax.enable_x64(False):
        with pytest.warns(jo.AccuracyWarning, match="derivatives will be biased"):
            speed(t, 3e3 + 0.5 * t + 5 * (np.arange(len(t)) == 100))
        assert abs(speed(t, 1 - np.exp(-2 * t))) < 1e-3


def test_a_later_sample_gets_the_checks_that_the_first_did():
    live = jo.LiveObserver(jo.LuenbergerObserver(jo.LinearPlant(0.9, 1, 1, dt=0.01), 0.5), 0.01)
    for y in (1.0, np.nan, 1.0):
        live.step(y, 0.0, 0.011)
    for bad, cause in [
        ((np.inf, 0.0), "infinite"),
        ((1.0, np.nan), "finite"),
        (([1.0, 1.0], 0.0), "output"),
        ((1.0, 0.0, 0.0), "positive"),
        ((1.0, 0.0, 0.05), "sample time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            live.step(*bad)
