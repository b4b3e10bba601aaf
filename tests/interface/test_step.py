import numpy as np
import pytest

import jaxobs as jo

OBSERVER = jo.HighGainObserver(jo.TriangularPlant(2))


def test_step_refuses_bad_samples():
    state, _ = OBSERVER.step(OBSERVER.init(0.01), 0.0)
    with pytest.raises(ValueError, match="infinite"):
        OBSERVER.step(state, np.inf)
    with pytest.raises(ValueError, match="dt must be positive"):
        OBSERVER.step(state, 0.0, dt=-0.01)
