"""Fitting a plant's delays, and the finding that u and y are out of step."""

import re

import numpy as np
import pytest
from delay_references import exact_run

import jaxobs as jo

DT = 0.005
T = np.arange(2000) * DT
CONSTANTS = ["A", "B", "Q", "R"]
slow = pytest.mark.slow


def lag(**delays):
    return jo.LinearPlant(-10, 5, 1, **delays)


def steps_log(plant, seed=0, t=T):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-8, 8, (20, plant.inputs)), len(t) // 20, axis=0)
    y = exact_run(plant, t, u, np.zeros(plant.states))[1]
    return jo.Log(t, y + 0.02 * rng.normal(size=y.shape), u)


def kalman(plant=None):
    return jo.KalmanObserver(plant or jo.LinearPlant(-7, 4, 1), 1e-2, 1e-3)


def diagnosed(observer, log):
    return [f for f in jo.diagnose(jo.estimate(observer, log), log) if f.kind == "out of step"]


@slow
@pytest.mark.parametrize(("name", "start"), [("output_delay", 0), ("input_delay", 0.15)])
def test_a_delay_of_a_fraction_of_a_sample_is_recovered_from_far_off(name, start):
    observer = kalman(jo.LinearPlant(-7, 4, 1, **{name: start}))
    for seed in (0, 1):
        fit = jo.tune(observer, steps_log(lag(**{name: 3.4 * DT}), seed), [*CONSTANTS, name])
        error, stated = abs(fit.parameters[name] - 3.4 * DT), fit.standard_errors[name]
        assert error < 4 * stated < 0.15 * DT and not fit.findings
        assert 1 / fit.parameters["B"].item() == pytest.approx(0.2, abs=0.001)


@slow
def test_a_delay_for_each_output_is_recovered():
    def plant(delay):
        return jo.LinearPlant([[-10, 0], [20, -20]], [5, 0], np.eye(2), output_delay=delay)

    log = steps_log(plant((1.3 * DT, 5.6 * DT)), t=T[:600])
    bounds = {"output_delay": (0, 8 * DT)}
    fit = jo.tune(kalman(plant((0, 0))), log, "output_delay", bounds=bounds, starts=1)
    np.testing.assert_allclose(fit.observer.plant.output_delay / DT, (1.3, 5.6), atol=0.15)


@slow
def test_the_buffer_grows_to_the_bounds_and_a_default_bound_is_reported():
    observer, log = jo.LuenbergerObserver(lag(), -20), steps_log(lag(output_delay=0.27))
    short = jo.tune(observer, log, "output_delay")
    assert short.parameters["output_delay"] == pytest.approx(50 * DT)
    assert "bound" in [finding.kind for finding in short.findings]
    small = jo.LuenbergerObserver(lag(max_delay=0.05), -20)
    wide = jo.tune(small, log, "output_delay", bounds={"output_delay": (0, 0.4)})
    assert wide.parameters["output_delay"] == pytest.approx(0.27, abs=0.15 * DT)
    assert wide.observer.plant.max_delay == 0.4
    with pytest.raises(ValueError, match=r"cannot be negative.*log\.shifted"):
        jo.tune(observer, log, "output_delay", bounds={"output_delay": (-0.1, 0.1)})


@slow
def test_an_operating_point_is_tuned():
    fit = jo.tune(kalman(lag()), steps_log(lag(y_offset=3)), ["y_offset", "Q", "R"])
    assert fit.observer.plant.y_offset == pytest.approx(3, abs=0.003) and not fit.findings


@slow
def test_a_biased_fit_has_a_finding_whose_remedy_mends_it():
    assert not jo.tune(kalman(), steps_log(lag()), CONSTANTS).findings
    (finding,) = jo.tune(kalman(), steps_log(lag(output_delay=0.02)), CONSTANTS).findings
    delay = float(re.search(r"output_delay=([\d.]+)", finding.remedy)[1])
    assert delay == pytest.approx(0.02, abs=0.002)

    written_late = steps_log(lag()).shifted(u=0.02)
    (finding,) = jo.tune(kalman(), written_late, CONSTANTS).findings
    shift = float(re.search(r"log\.shifted\(u=(-[\d.]+)\)", finding.remedy)[1])
    fit = jo.tune(kalman(), written_late.shifted(u=shift), CONSTANTS)
    assert fit.parameters["A"].item() == pytest.approx(-10, abs=0.05) and not fit.findings


@pytest.mark.parametrize("samples", [-30, -2, 0, 1.5, 4, 60])
def test_diagnose_gives_the_shift(samples):
    log = steps_log(lag(output_delay=max(samples, 0) * DT), 3).shifted(u=max(-samples, 0) * DT)
    found = diagnosed(jo.LuenbergerObserver(lag(), -40), log)
    sizes = [float(re.search(r"\(([\d.]+) samples\)", finding.cause)[1]) for finding in found]
    assert sizes == pytest.approx([abs(samples)] if samples else [], abs=0.3, rel=0.03)
    assert all(("later" in finding.cause) == (samples > 0) for finding in found)


@slow
@pytest.mark.parametrize("seed", range(5))
def test_feedback_a_load_and_a_wrong_gain_are_not_taken_for_a_shift(seed):
    rng = np.random.default_rng(seed)
    model = jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], G=[0, 1])
    true = jo.LinearPlant(model.A, rng.uniform(0.8, 1.25) * model.B, model.C, G=model.G)
    observer = jo.LuenbergerObserver(model, -rng.uniform(20, 80))
    load = np.repeat(rng.normal(size=10), 200)

    def law(t, est):
        return -400 * est.x[0] - 39 * est.x[1] - est.d[0]

    scenario = jo.Scenario(true, T, d=load, noise=10 ** rng.uniform(-6, -3), controller=law)
    log = jo.simulate(scenario, key=seed, observer=observer)
    assert not diagnosed(observer, jo.Log(T, log.y, log.u))


def test_a_shifted_log_reads_its_signals_at_other_times():
    t = np.array([0, 1, 2, 3.5, 4, 5])
    log = jo.Log(t, np.c_[2 * t, t], u=[1, 2, 4, 8, 16, 32], x=t)
    moved = log.shifted(u=-0.5, y=(1, 0))
    np.testing.assert_allclose(moved.u[:, 0], [1.5, 3, (4 + 4) / 1.5, 16, 24, 32])
    np.testing.assert_allclose(moved.y, np.c_[[np.nan, 0, 2, 5, 6, 8], t])
    np.testing.assert_array_equal(moved.x, log.x)
    np.testing.assert_allclose(log.shifted(u=-1.25).u[2], (0.25 * 4 + 0.5 * 8 + 0.75 * 16) / 1.5)
    line = jo.Log(t, t, u=3 * t, smooth_input=True).shifted(u=0.25)
    np.testing.assert_allclose(line.u[:, 0], np.maximum(3 * (t - 0.25), 0))
    with pytest.raises(ValueError, match="is in seconds"):
        log.shifted(u=-20)
    with pytest.raises(ValueError, match="no u to shift"):
        jo.Log(t, t).shifted(u=1)


@slow
def test_the_shift_is_found_where_samples_are_missing_and_is_given_in_full():
    log = steps_log(lag(output_delay=1.245))
    is_lost = np.random.default_rng(0).random(log.y.shape) < 0.2
    holed = jo.Log(T, np.where(is_lost, np.nan, log.y), log.u)
    observer = jo.KalmanObserver(lag(output_delay=1.22, max_delay=1.23), 0.4, 1e-4)
    (finding,) = diagnosed(observer, holed)
    delay = float(re.search(r"output_delay=([\d.]+) and as large a max_delay", finding.remedy)[1])
    assert delay == pytest.approx(1.245, abs=DT / 2)


@slow
def test_the_one_input_that_is_late_is_named():
    def plant(delay):
        return jo.LinearPlant(-10, [[5, 4]], 1, input_delay=delay)

    log = steps_log(plant(0))
    u = np.c_[log.u[:, 0], np.roll(log.u[:, 1], 50)]
    y = exact_run(plant((0, 0.04)), T, u, [0])[1] + 0.02 * np.random.default_rng(0).normal(
        size=(2000, 1)
    )
    (finding,) = diagnosed(jo.LuenbergerObserver(plant(0), -40), jo.Log(T, y, u))
    delay = float(re.search(r"input_delay=\(0, ([\d.]+)\)", finding.remedy)[1])
    assert "u[1]" in finding.cause and delay == pytest.approx(0.04, abs=DT / 2)


def test_a_wrong_sign_is_not_taken_for_a_shift():
    u = np.sign(np.sin(4 * np.pi * T + 0.01))
    log = jo.Log(
        T, exact_run(lag(), T, u, [0])[1] + 0.1 * steps_log(jo.LinearPlant(-10, 0, 1)).y, u
    )
    assert not diagnosed(jo.LuenbergerObserver(jo.LinearPlant(-10, -5, 1), -40), log)
