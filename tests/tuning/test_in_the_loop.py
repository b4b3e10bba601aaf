"""Tuning under margins, with the controller, and behind a late sensor."""

import equinox as eqx
import numpy as np
import pytest

import jaxobs as jo

pytestmark = pytest.mark.slow
T = np.arange(1500) * 1e-3


class PD(eqx.Module):
    kp: float = 900.0
    kd: float = 60.0

    def __call__(self, t, est):
        return -self.kp * est.x[0] - self.kd * est.x[1] - est.d[0]


def mass(**delays):
    return jo.LinearPlant([[0, 1], [0, 0]], [0, 1], [1, 0], G=[0, 1], **delays)


def loop(plant):
    load = 3.0 * (T > 0.5)
    return jo.Scenario(plant, T, d=load, noise=1e-6, controller=PD(), reference=0.0)


OBSERVER, LOOP = jo.LuenbergerObserver(mass(), -100), loop(mass())


def bears(observer, delay):
    late = loop(mass(input_delay=np.array([delay]), max_delay=0.02))
    x = np.abs(jo.simulate(late, key=0, observer=observer).x[:, 0])
    return x[-200:].max() < x[500:700].max()


def test_a_loop_that_is_tuned_to_its_fastest_is_found_fragile_and_the_remedy_mends_it():
    fit = jo.tune(OBSERVER, LOOP, runs=2)
    (finding,) = fit.findings
    assert "delay margin" in finding.cause and "delay_margin=0.002" in finding.remedy
    assert "peak sensitivity:" in repr(fit) and not bears(fit.observer, 0.002)
    mended = jo.tune(OBSERVER, LOOP, runs=2, delay_margin=0.002)
    assert not mended.findings and bears(mended.observer, 0.002)


def test_tuning_finds_the_best_observer_that_keeps_a_delay_margin():
    fit = jo.tune(OBSERVER, LOOP, runs=2, delay_margin=0.005)
    assert 0.005 <= jo.margins(fit.observer, LOOP).delay == fit.margins.delay < 0.0052
    assert fit.converged and bears(fit.observer, 0.005) and not bears(fit.observer, 0.006)
    for pole in -np.geomspace(100, 1000, 8):
        rival = OBSERVER.replace(poles=pole)
        if jo.margins(rival, LOOP).delay >= 0.005:
            assert fit.loss < jo.tune(rival, LOOP, runs=2, steps=0).loss


def test_a_start_that_breaks_the_margins_is_given_up():
    fast = OBSERVER.replace(poles=-2500)
    fit = jo.tune(fast, LOOP, runs=2, delay_margin=0.004, peak_sensitivity=1.3)
    assert fit.margins.delay >= 0.004 and fit.margins.peak_sensitivity <= 1.3
    assert fit.loss > fit.initial_loss and not fit.findings


def test_margins_that_no_observer_keeps_are_said_to_be_missed():
    with pytest.warns(jo.AccuracyWarning, match="No observer was found that keeps delay_margin"):
        fit = jo.tune(OBSERVER, LOOP, runs=2, bounds={"poles": (-500, -50)}, delay_margin=0.1)
    assert fit.findings[0].kind == "margins" and 0.012 < fit.margins.delay < 0.1


def test_the_controller_is_tuned_with_the_observer():
    alone = jo.tune(OBSERVER, LOOP, runs=2, delay_margin=0.005)
    fit = jo.tune(OBSERVER, LOOP, ["poles", "controller.kp"], runs=2, delay_margin=0.005)
    assert fit.controller.kp == fit.parameters["controller.kp"] != 900 and fit.controller.kd == 60
    assert fit.loss < 0.9 * alone.loss and alone.controller.kp == 900
    tuned = eqx.tree_at(lambda scenario: scenario.controller, LOOP, fit.controller)
    assert jo.margins(fit.observer, tuned).delay == pytest.approx(fit.margins.delay)
    assert fit.margins.delay >= 0.005


def test_bad_requests_name_their_remedy():
    log = jo.Log(T, np.sin(T), 0 * T)
    with pytest.raises(ValueError, match="needs a Scenario with a controller"):
        jo.tune(OBSERVER, log, delay_margin=0.01)
    with pytest.raises(ValueError, match="must be over 1"):
        jo.tune(OBSERVER, LOOP, peak_sensitivity=0.9)
    with pytest.raises(ValueError, match=r"It has .*controller\.kp"):
        jo.tune(OBSERVER, LOOP, "controller.ki")
    with pytest.raises(ValueError, match="Write it as an Equinox module"):
        jo.tune(OBSERVER, jo.Scenario(mass(), T, controller=lambda t, e: -e.x[0]), "controller.kp")


def test_a_stated_delay_tracks_as_well_as_delay_states_built_by_hand():
    dt, t = 0.005, np.arange(800) * 0.005

    def motor(**delays):
        return jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], G=[0, 1], **delays)

    def law(t, est):
        return -400 * est.x[0] - 39 * est.x[1] - est.d[0]

    options = {"d": -3.0 * (t > 1), "noise": 1e-4, "u_limits": (-50, 50), "reference": 0.0}
    late = jo.Scenario(motor(output_delay=0.015), t, controller=law, **options)
    stated = jo.tune(jo.LuenbergerObserver(late.plant, -30), late, runs=4)
    model = motor().discretize(dt)
    A = np.eye(5, k=-1)
    A[:2, :2], A[2] = model.A, np.eye(5)[0]
    B, G = (np.pad(matrix, ((0, 3), (0, 0))) for matrix in (model.B, model.G))
    by_hand = jo.KalmanObserver(
        jo.LinearPlant(A, B, np.eye(5)[4], G=G, dt=dt), np.eye(6)[5], 1e-8, 1.0
    )
    by_hand = jo.tune(by_hand, late, "Q", runs=4)
    assert stated.loss**0.5 < min(1.03 * by_hand.loss**0.5, 0.00039)


def test_an_unstable_start_does_not_end_with_a_filter_that_ignores_its_sensor():
    plant, t = jo.LinearPlant(-2, 20, 1, G=20, output_delay=0.015), np.arange(400) * 0.005

    class P(eqx.Module):
        kp: float

        def __call__(self, t, est):
            return -self.kp * est.x[0] - est.d[0]

    def tuned(kp):
        scenario = jo.Scenario(
            plant, t, d=-3.0 * (t > 1), noise=0.01, controller=P(kp), reference=0
        )
        observer = jo.KalmanObserver(plant, (1, 1), 1e-4, 1.0)
        return jo.tune(observer, scenario, ["Q", "controller.kp"], runs=2, peak_sensitivity=1.8)

    assert tuned(30.0).loss < 1.3 * tuned(1.0).loss
