import numpy as np
import pytest
from cases import Smoother

import jaxobs as jo

T = np.arange(3000) * 0.01
MASS = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0], G=[0, 1])
# Each has a slowest time constant of 0.1 s.
OBSERVERS = {
    "high gain": jo.HighGainObserver(jo.TriangularPlant(2), 10.0, (6, 11, 6)),
    "luenberger": jo.LuenbergerObserver(MASS, -10),
    "discrete": jo.LuenbergerObserver(MASS.discretize(0.01), np.exp([-0.1, -0.2, -0.3])),
}
ROWS = np.arange(len(T))


def invalid_rows(observer, missing):
    missing = np.reshape(missing, (len(T), -1))
    log = jo.Log(T, np.where(missing, np.nan, np.sin(T)[:, None]))
    return np.flatnonzero(~jo.estimate(observer, log, throw=False).valid).tolist()


@pytest.mark.parametrize("name", OBSERVERS)
def test_valid_ends_five_time_constants_after_the_last_sample(name):
    assert invalid_rows(OBSERVERS[name], (ROWS > 500) & (ROWS < 2000)) == list(range(551, 2000))


def test_one_sample_amid_a_hole_does_not_excuse_its_second_half():
    missing = (ROWS > 500) & (ROWS < 2000) & (ROWS != 1200)
    assert invalid_rows(OBSERVERS["luenberger"], missing) == [*range(551, 1200), *range(1251, 2000)]


def test_a_slow_sensor_is_waited_for_once_its_spacing_is_known():
    missing = (ROWS % 100 > 0) | (ROWS > 2000)
    assert invalid_rows(OBSERVERS["luenberger"], missing) == [*range(51, 100), *range(2351, 3000)]


@pytest.mark.slow
def test_a_lost_channel_matters_unless_the_others_stand_in_for_it():
    hole = (ROWS > 500) & (ROWS < 2000)
    one, both = np.stack([hole, hole & False], 1), np.stack([hole, hole], 1)
    axes = jo.HighGainObserver(jo.TriangularPlant(2, channels=2), (10.0, 1.0), (6, 11, 6))
    assert invalid_rows(axes, one) == list(range(551, 2000))
    apart = jo.LinearPlant(np.eye(4, k=2), None, np.eye(2, 4))
    assert invalid_rows(jo.LuenbergerObserver(apart, -10), one) == list(range(551, 2000))
    twice = jo.LinearPlant([[0, 1], [0, 0]], None, [[1, 0], [1, 0]])
    redundant = jo.LuenbergerObserver(twice, gain=jo.kalman_gain(twice, (0, 1e4), 1))
    assert not invalid_rows(redundant, one) and invalid_rows(redundant, both)


def test_a_users_observer_keeps_its_own_valid():
    assert not invalid_rows(Smoother(np.array(0.5)), ROWS > 10)


def test_a_slow_mode_that_no_sample_corrects_buys_no_time():
    plant = jo.LinearPlant([[0, 1, 0], [0, 0, 0], [0, 0, -1e-3]], None, [1, 0, 0])
    assert invalid_rows(jo.LuenbergerObserver(plant, -10), ROWS > 500) == list(range(551, 3000))
