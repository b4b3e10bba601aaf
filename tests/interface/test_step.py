import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import LOADED
from helpers import jittered

import jaxobs as jo

OBSERVER = jo.HighGainObserver(jo.TriangularPlant(2))


def test_step_refuses_bad_samples():
    state, _ = OBSERVER.step(OBSERVER.init(0.01), 0.0)
    with pytest.raises(ValueError, match="infinite"):
        OBSERVER.step(state, np.inf)
    with pytest.raises(ValueError, match="dt must be positive"):
        OBSERVER.step(state, 0.0, dt=-0.01)


def test_traced_steps_flag_what_known_ones_refuse():
    discrete = jo.LuenbergerObserver(LOADED.discretize(0.01), 0.8)

    @jax.jit
    def flags(pole, dt, intervals):
        observer = discrete.replace(poles=pole)

        def step(state, interval):
            return observer.step(state, 1.0, 0.0, interval)

        return jax.lax.scan(step, observer.init(dt), intervals)[1].diverged

    even, late = np.array([0, 0.01, 0.01, 0.01]), np.array([0, 0.01, 0.02, 0.01])
    assert not flags(0.8, 0.01, even).any()
    assert flags(0.8, 0.01, late).tolist() == [False, False, True, False]
    assert flags(0.8, 0.02, even).all() and flags(1.01, 0.01, even).all()


class Bare(jo.AbstractObserver):
    plant: object

    def start(self, design, x0):
        return jnp.zeros(1)

    def readout(self, design, carry, sample):
        return jo.Estimate(output_disturbance=sample.y)


def test_a_plant_of_an_unknown_kind_means_a_bare_signal_and_warns(recwarn):
    log = jo.Log([0, 1], [3, 4])
    jo.estimate(Bare(None), log)
    assert not recwarn
    with pytest.warns(UserWarning, match="plant is a str.*AbstractPlant"):
        assert jo.estimate(Bare("motor"), log).output_disturbance.tolist() == [[3], [4]]


def test_a_discrete_plants_steps_take_the_jitter_that_its_log_may_have():
    observer, t = jo.LuenbergerObserver(LOADED.discretize(0.01), 0.8), jittered(50, 0.01)
    live, intervals = jo.LiveObserver(observer, 0.01), np.diff(t, prepend=0)
    rows = [live.step(1.0, 0.0, interval) for interval in intervals]
    expected = jo.estimate(observer, jo.Log(t, np.ones(50), np.zeros(50)))
    assert rows[-1].x == pytest.approx(expected.x[-1])
    with pytest.raises(ValueError, match="sample time is 0.01 s"):
        live.step(1.0, 0.0, 0.02)
