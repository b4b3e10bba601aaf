import control
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxobs as jo


def test_systems_convert_and_discretise_as_in_scipy():
    systems = control.tf([1, 3], [1, 2, 5]), scipy.signal.lti([1, 3], [1, 2, 5])
    expected = scipy.signal.cont2discrete(([1, 3], [1, 2, 5]), 0.1)
    for system in systems:
        plant = jo.LinearPlant.from_system(system).discretize(0.1)
        numerator, denominator = scipy.signal.ss2tf(plant.A, plant.B, plant.C, plant.D)
        assert_allclose(numerator, expected[0], atol=1e-12)
        assert_allclose(denominator, expected[1])
    assert jo.LinearPlant.from_system(scipy.signal.dlti([1], [1, 0.5], dt=0.2)).dt == 0.2
