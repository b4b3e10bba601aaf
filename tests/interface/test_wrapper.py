import dataclasses

import jax
import numpy as np
from cases import DT, LOADED
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.interface.wrapper import AbstractWrapper


class Calibrated(AbstractWrapper):
    """A wrapper that writes only the step: it takes an offset off each sample."""

    observer: jo.AbstractObserver
    offset: jax.Array

    def start(self, design, x0):
        return self.observer.start(design.inner, x0)

    def flow(self, design, carry, sample):
        return self.observer.flow(design.inner, carry, sample)

    def jump(self, design, carry, sample):
        sample = dataclasses.replace(sample, y=sample.y - self.offset * sample.present)
        return self.observer.jump(design.inner, carry, sample)

    def readout(self, design, carry, sample):
        return self.observer.readout(design.inner, carry, sample)


def test_a_wrapper_gets_the_parameters_the_limits_and_the_smoother_of_its_observer():
    kalman = jo.KalmanObserver(LOADED, (0, 1, 300), 1.0, P0=1.0)
    wrapped = Calibrated(kalman, np.array(0.0)).replace(R=1e-4, offset=5.0)
    assert wrapped.R == 1e-4 and wrapped.tuned_by_default == ("Q", "R")
    t = np.arange(400) * DT
    y = np.where((t > 1) & (t < 7), np.nan, np.sin(t))
    found = jo.smooth(wrapped, jo.Log(t, y + 5, np.cos(t)))
    expected = jo.smooth(kalman.replace(R=1e-4), jo.Log(t, y, np.cos(t)))
    assert_allclose(found.x, expected.x, atol=1e-9)
    assert_allclose(found.extra["log_likelihood"], expected.extra["log_likelihood"], atol=1e-9)
    assert found.valid.tolist() == expected.valid.tolist() and 0.3 < found.valid.mean() < 0.9
