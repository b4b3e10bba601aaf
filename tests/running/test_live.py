import numpy as np
import pytest
from cases import CASES, DT
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

T = np.arange(300) * DT
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)


@pytest.mark.parametrize("name", ["high gain", "mixing", "sinusoid", "functional"])
def test_a_live_observer_equals_estimate(name):
    observer = CASES[name].observer
    y, u = np.sin(9 * T), np.cos(T)
    y[100] = np.nan
    est, live = jo.estimate(observer, jo.Log(T, y, u)), jo.LiveObserver(observer, DT)
    live.step(5.0, 5.0)
    live.reset()
    rows = [live.step(y[k], u[max(k - 1, 0)], u_now=u[k]) for k in range(300)]
    assert_allclose([row.x for row in rows], est.x, atol=1e-9)
    assert_array_equal([row.valid for row in rows], est.valid)
    for bad in [(np.inf, 0.0), (0.0, np.nan), ([0.0, 0.0], 0.0)]:
        with pytest.raises(ValueError, match="infinite|finite|output"):
            live.step(*bad)
