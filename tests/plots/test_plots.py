import numpy as np
from cases import DT, LOADED
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

T = np.arange(300) * DT
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 10.0)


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


def test_a_band_is_drawn_and_a_frame_carries_it_last():
    log = jo.Log(T, np.sin(T))
    est = jo.estimate(jo.KalmanObserver(CHAIN.plant, (0, 0, 1), 0.01), log)
    assert list(est.to_frame())[-4:] == ["valid", "x_std_0", "x_std_1", "d_std"]
    (panel,) = jo.plot_estimate(est, log, "d", ax=Figure().subplots())
    corners = panel.collections[0].get_paths()[0].vertices
    expected = est.d[200, 0] + 1.96 * est.d_std[200, 0] * np.array([-1, 1])
    assert_allclose(np.unique(corners[corners[:, 0] == T[200], 1]), expected)
    assert np.isfinite(corners).all()
