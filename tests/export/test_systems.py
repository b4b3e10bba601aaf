import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from cases import CASES, DT
from numpy.testing import assert_allclose

import jaxobs as jo

T = np.arange(300) * DT
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)


def signals(observer, rest=60):
    """Noise that follows a spell at rest, for y and then u."""
    values = np.random.default_rng(0).normal(
        size=(300, observer.plant.outputs + observer.plant.inputs)
    )
    values[:rest] = 0
    y, u = np.split(values, [observer.plant.outputs], axis=1)
    return values, y, u if u.size else None


def estimates(est):
    return np.hstack([s for s in (est.x, est.d, est.output_disturbance) if s is not None])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["high gain, continuous", "luenberger, discrete", "mixing", "least squares", "functional"],
)
def test_sampled_observers_simulate_alike_in_scipy_and_python_control(name):
    observer = CASES[name].observer
    values, y, u = signals(observer)
    expected = estimates(jo.estimate(observer, jo.Log(T, y, u)))
    assert_allclose(scipy.signal.dlsim(jo.to_scipy(observer, DT), values)[1], expected, atol=1e-9)
    response = control.forced_response(jo.to_control(observer, DT), T, values.T)
    assert_allclose(response.outputs.T, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["luenberger", "high gain, continuous"])
def test_continuous_observers_simulate_alike_in_python_control(name):
    observer = CASES[name].observer
    values, y, u = signals(observer, rest=0)
    log, system = jo.Log(T, y, u, smooth_input=True), jo.to_control(observer)
    expected = estimates(jo.estimate(observer, log, solver=None if u is not None else jo.RK4()))
    assert system.isctime() and system.output_labels[0] == "x_0" and system.input_labels[1] == "y_1"
    response = control.forced_response(system, T, values.T).outputs.T
    assert_allclose(
        response, expected, atol=(1e-10 if u is not None else 1e-3) * np.abs(expected).max()
    )


def test_fir_taps_include_the_input():
    observer = CASES["least squares"].observer
    (values, y, u), taps = signals(observer, rest=0), jo.to_fir(observer, DT)
    filtered = sum(scipy.signal.lfilter(taps[:, 1, k], 1, values[:, k]) for k in (0, 1))
    assert_allclose(filtered[40:], jo.estimate(observer, jo.Log(T, y, u)).x[40:, 1], atol=1e-10)


@pytest.mark.slow
def test_nonlinear_observers_are_refused():
    saturating = jo.HighGainObserver(CHAIN.plant, limits=(-1, 1))
    for observer in (
        saturating,
        CASES["high gain"].observer,
        CASES["sinusoid, gradient law"].observer,
    ):
        with pytest.raises(ValueError, match="not linear"):
            jo.to_scipy(observer, DT)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [np.float32(0.5), np.int64(1), np.array(0.25), jnp.array(0.25)])
def test_any_kind_of_number_serves_for_a_sample_time(dt):
    observer = jo.LuenbergerObserver(jo.LinearPlant(0, None, 1), -1)
    for system in (jo.to_control(observer, dt), jo.to_scipy(observer, dt)):
        assert system.dt == dt and np.isclose(
            np.abs(np.linalg.eigvals(system.A)).max(), np.exp(-dt)
        )
