import numpy as np
import pytest

import jaxobs as jo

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


def test_masks_are_kept_in_a_list_of_rows_and_in_the_times():
    rows = list(np.ma.masked_equal([[1, 2], [-999, 4]], -999))
    assert np.isnan(jo.Log([0, 1], rows).y).tolist() == [[False, False], [True, False]]
    with pytest.raises(ValueError, match="t is NaN or infinite at sample 1"):
        jo.Log(np.ma.masked_equal([0, 999], 999), [0, 0])


def test_the_nominal_interval_of_bursts_is_their_pause_but_not_that_of_gaps():
    k = np.arange(4000)
    assert jo.Log(k // 4 * 0.02 + k % 4 * 2e-5, k).dt == 0.01994
    assert jo.Log(k // 100 * 5 + k % 100 * 1e-3, k).dt == 1e-3
    assert jo.Log(k * 1e-3 + k // 20 * 0.02, k).dt == 1e-3
