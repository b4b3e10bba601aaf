import control
import numpy as np
import pytest
import scipy.signal
from cases import CASES, DT, LOADED
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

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


@pytest.mark.parametrize(
    "name",
    ["high gain, continuous", "luenberger, discrete", "mixing", "least squares", "functional"],
)
def test_sampled_observers_simulate_alike_in_scipy_and_python_control(name):
    observer = CASES[name].observer
    values, y, u = signals(observer)
    expected = estimates(jo.estimate(observer, jo.Log(T, y, u)))
    assert_allclose(scipy.signal.dlsim(jo.to_scipy(observer, DT), values)[1], expected, atol=1e-9)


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


def test_nonlinear_observers_are_refused():
    saturating = jo.HighGainObserver(CHAIN.plant, limits=(-1, 1))
    for observer in (
        saturating,
        CASES["high gain"].observer,
        CASES["sinusoid, gradient law"].observer,
    ):
        with pytest.raises(ValueError, match="not linear"):
            jo.to_scipy(observer, DT)


def test_the_frequency_response_has_its_closed_form():
    observer, omega = (
        jo.HighGainObserver(CHAIN.plant, 10.0, predictor=False),
        np.array([1.0, 10, 100]),
    )
    noise, disturbance = jo.plot_frequency_response(
        observer, frequencies=omega, ax=Figure().subplots(2)
    )
    passed = 1000 / (1j * omega + 10) ** 3
    assert_allclose(noise.lines[2].get_ydata(), np.abs(passed) * omega**2)
    assert_allclose(disturbance.lines[2].get_ydata(), np.abs(1 - passed))


def test_frames_plots_and_printing():
    log = jo.Log(T, np.sin(T), d=-np.sin(T))
    est = jo.estimate(CHAIN, log)
    assert list(est.to_frame()) == ["t", "x_0", "x_1", "d", "y_predicted", "valid"]
    assert_array_equal(est.to_frame().x_1, est.x[:, 1])
    (panel,) = jo.plot_estimate(est, log, "d", ax=Figure().subplots())
    assert_array_equal([line.get_ydata() for line in panel.lines], [est.d[:, 0], log.d[:, 0]])
    correlation = jo.plot_residuals(est, log, ax=Figure().subplots(2))[1].lines[0].get_ydata()
    residual = (log.y - est.y)[:, 0] - (log.y - est.y).mean()
    assert_allclose(correlation[:2], [1, residual[1:] @ residual[:-1] / (residual @ residual)])
    assert "theta=10" in repr(CHAIN) and "300 samples" in repr(log) and "(300, 2)" in repr(est)
    assert "poles=(-2, -2, -2)" in repr(jo.LuenbergerObserver(LOADED, -2))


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
