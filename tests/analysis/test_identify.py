"""Models from logs: of plants that are known, and of machines with published constants."""

import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.signal
from delay_references import exact_run

import jaxobs as jo
from jaxobs.cli.main import main

DT = 0.01
T = np.arange(2000) * DT
slow = pytest.mark.slow
pytestmark = pytest.mark.long_runs


def steps(seed, inputs=1, hold=25, size=1.0):
    return size * np.repeat(
        np.random.default_rng(seed).normal(size=(2000 // hold, inputs)), hold, 0
    )


def measured(plant, u, noise, t=T, seed=1):
    y = exact_run(plant, t, u, np.zeros(plant.states))[1]
    return y + noise * np.random.default_rng(seed).normal(size=y.shape)


def response(plant, omega=(0.5, 2.0, 8.0, 20.0)):
    assert plant.dt is None
    s = 1j * np.array(omega)[:, None, None]
    direct = plant.C @ np.linalg.solve(s * np.eye(plant.states) - plant.A, plant.B[None]) + plant.D
    return direct * np.exp(-s * plant.input_delay)


def assert_responds_as(found, true, share=0.02):
    expected = response(true)
    np.testing.assert_allclose(response(found), expected, atol=share * np.abs(expected).max())


def kinds(model):
    return [finding.kind for finding in model.findings]


SPRING = jo.LinearPlant(
    [[0, 1], [-64, -3]], [0, 6e4], [1, 0], input_delay=0.074, u_offset=4, y_offset=-900
)


@slow
def test_order_delay_and_operating_point_are_found_and_the_observer_follows_a_load():
    u = 4 + steps(0)
    model = jo.identify(jo.Log(T, measured(SPRING, u, 10.0), u))
    assert (model.kind, model.plant.states, model.horizon, kinds(model)) == ("linear", 2, None, [])
    # Within a sample, a delay and a far zero give the same response.
    assert model.plant.input_delay == pytest.approx(0.074, abs=DT)
    assert_responds_as(model.plant, SPRING)
    assert model.score > 98 and len(jo.plot_model(model)) == 2
    assert float(re.search(r"resonance: (\S+)", repr(model))[1]) == pytest.approx(8, abs=0.02)
    other = 4 + steps(5)
    loaded = jo.Log(T, measured(SPRING, other + 0.7 * (T > 8)[:, None], 10.0), other)
    d = np.asarray(jo.estimate(model.observer, loaded, "auto").d[:, 0])
    assert d[200:800].mean() == pytest.approx(0, abs=0.02) and d[200:800].std() < 0.13
    assert d[1000:].mean() == pytest.approx(0.7, abs=0.02)
    assert d[808 + round(4 / model.bandwidth / DT)] > 0.4


@slow
def test_jitter_holes_spikes_and_several_logs_do_no_harm():
    logs = []
    for seed in (0, 1):
        rng = np.random.default_rng(seed)
        t, u = T + rng.uniform(-0.2, 0.2, len(T)) * DT, 4 + steps(seed)
        y = measured(SPRING, u, 10.0, t, seed)
        y[rng.integers(0, 2000, 8)] += 2e4
        y[rng.random(2000) < 0.05] = y[600:700] = np.nan
        logs.append(jo.Log(t[: 2000 - 500 * seed], y[: 2000 - 500 * seed], u[: 2000 - 500 * seed]))
    model = jo.identify(logs, kind="linear")
    assert_responds_as(model.plant, SPRING)
    assert "were left out" in repr(model) and not model.findings


@slow
def test_each_input_has_its_own_delay_and_its_own_load():
    true = jo.LinearPlant(
        [[-3, 1], [0, -9]], [[3, 0.001], [2, 0.009]], np.eye(2), input_delay=(0.02, 0.11)
    )
    u = steps(0, 2) * [1, 1e3]
    model = jo.identify(jo.Log(T, measured(true, u, 0.01), u))
    np.testing.assert_allclose(model.plant.input_delay, (0.02, 0.11), atol=0.2 * DT)
    np.testing.assert_allclose(
        response(model.plant) * [1, 1e3], response(true) * [1, 1e3], atol=0.02
    )
    assert model.plant.disturbances == 2


@slow
@pytest.mark.parametrize("pole", [0.0, 2.0])
def test_an_integrating_or_unstable_plant_under_feedback_is_scored_over_a_horizon(pole):
    true = jo.LinearPlant([[pole, 1], [0, -10]], [0, 20], [1, 0])
    rng, discrete = np.random.default_rng(0), true.discretize(DT)
    noise = scipy.signal.lfilter([0.005], [1, -0.7], rng.normal(size=len(T)))
    x, wanted, rows = np.zeros(2), steps(3)[:, 0], []
    for k in range(len(T)):
        rows.append((x[0] + noise[k], wanted[k] - 3 * (x[0] + noise[k])))
        x = discrete.A @ x + discrete.B[:, 0] * rows[-1][1]
    model = jo.identify(jo.Log(T, *np.transpose(rows)), kind="linear")
    assert model.horizon is not None and "s ahead" in repr(model) and not model.findings
    np.testing.assert_allclose(response(model.plant, (2, 8)), response(true, (2, 8)), rtol=0.05)


@slow
def test_what_is_given_is_kept():
    u = 4 + steps(0)
    model = jo.identify(jo.Log(T, measured(SPRING, u, 10.0), u), order=3, delay=0.074, holdout=0)
    assert (model.plant.states, model.plant.input_delay) == (3, 0.074)
    errors = jo.simulate(jo.Scenario(model.plant, T, u=u)).y - measured(SPRING, u, 0.0)
    # The two plants start at rest on different operating points.
    assert np.std(errors[400:]) < 10
    assert "score on the fitted samples" in repr(model)


@slow
@pytest.mark.parametrize(
    ("u", "kind", "words"),
    [
        (np.ones((2000, 1)), "weak input", "never moves"),
        (np.sin(5 * T)[:, None], "weak input", "one sinusoid"),
        (steps(0) * [1, -2], "weak input", "move together"),
        (1e-6 * steps(0), "poor model", "explains little"),
    ],
)
def test_a_log_that_cannot_give_a_model_says_why(u, kind, words):
    plant = jo.LinearPlant(-5, np.full((1, u.shape[1]), 5.0), 1)
    model = jo.identify(jo.Log(T, measured(plant, u, 0.01), u))
    assert any(f.kind == kind and words in f.cause for f in model.findings)


@slow
def test_a_drift_costs_no_state_and_is_reported():
    true, u = jo.LinearPlant(-10, 10, 1, input_delay=0.03), steps(0, hold=10)
    y, drift = measured(true, u, 0.03), np.linspace(0, 3, len(T))[:, None]
    model = jo.identify(jo.Log(T, y + drift, u), kind="linear")
    assert model.plant.states == 1 and "y drifts" in model.findings[0].cause
    assert_responds_as(model.plant, true)
    assert not jo.identify(jo.Log(T, y, u), kind="linear").findings


@slow
def test_a_dead_time_of_hundreds_of_samples_is_found():
    true, t = jo.LinearPlant(-3, 3, 1, input_delay=2.0), np.arange(4000) * DT
    u = np.vstack([steps(0, hold=40), steps(1, hold=40)])
    model = jo.identify(jo.Log(t, measured(true, u, 0.03, t), u), kind="linear")
    assert model.plant.input_delay == pytest.approx(2.0, abs=0.025)
    assert_responds_as(model.plant, true)


@slow
def test_a_slow_sensor_that_is_repeated_gives_the_plant():
    u = 4 + steps(0, hold=40)
    model = jo.identify(jo.Log(T, measured(SPRING, u, 10.0)[np.arange(2000) // 5 * 5], u))
    assert_responds_as(model.plant, SPRING)


@slow
def test_a_step_test_is_simulated_from_where_it_began():
    u = np.repeat([0.0, 5, 3, 6, 4], 400)[:, None]
    y = 20 + measured(jo.LinearPlant(-0.5, 1, 1), u, 0.03)
    plant = jo.identify(jo.Log(T, y, u), kind="linear").plant
    assert np.std(jo.simulate(jo.Scenario(plant, T, u=u)).y - y) < 0.04


@slow
def test_too_low_an_order_is_reported_and_a_higher_one_mends_it():
    u = steps(0, hold=10)
    log = jo.Log(T, measured(jo.LinearPlant(np.diag([-20, -1]), [20, 0.7], [1, 1]), u, 0.03), u)
    assert "misses part of the response" in jo.identify(log, order=1).findings[0].cause
    assert not jo.identify(log, order=2).findings


def drive_log(drive, size=1.0, **sensor):
    t = np.arange(2000) * 0.004
    log = jo.simulate(jo.Scenario(drive, t, u=steps(2, hold=80, size=size), **sensor), key=0)
    return jo.Log(t, log.y, log.u)


@slow
@pytest.mark.parametrize(
    ("drive", "sensor"),
    [
        (
            jo.DrivePlant(0.02, 0.05, 0.2, 0.1, input_delay=0.01),
            {"quantisation": np.pi / 2048, "wrap": 2 * np.pi},
        ),
        (jo.DrivePlant(0.05, 0.08, 0.1, 0.0, gravity=0.9, phase=0.7), {"noise": 1e-3}),
        (jo.DrivePlant(2e-5, 2e-4, 0.3, -0.1, measures="speed"), {"noise": 5.0}),
    ],
)
def test_a_drive_is_chosen_and_its_constants_are_right(drive, sensor):
    model = jo.identify(drive_log(drive, **sensor))
    assert (model.kind, model.plant.measures, kinds(model)) == ("drive", drive.measures, [])
    for name in ("inertia", "viscous", "coulomb", "gravity", "phase"):
        assert getattr(model.plant, name) == pytest.approx(getattr(drive, name), rel=0.05), name
    assert model.plant.offset == pytest.approx(drive.offset, abs=0.01)
    assert model.plant.input_delay == pytest.approx(drive.input_delay, abs=0.001)
    assert isinstance(model.observer, jo.GuardedObserver) == ("wrap" in sensor)


@slow
def test_an_impossible_inertia_is_reported_and_its_remedy_works():
    log = drive_log(jo.DrivePlant(0.02, 0.05, 0.2), noise=1e-4)
    assert kinds(jo.identify(jo.Log(log.t, -log.y, log.u), kind="drive"))[0] == "impossible"
    assert not jo.identify(jo.Log(log.t, -log.y, -log.u), kind="drive").findings


@slow
def test_an_angle_under_gravity_must_be_in_radians():
    log = drive_log(jo.DrivePlant(0.05, 0.08, 0.1, 0.0, gravity=0.9, phase=0.7), noise=1e-3)
    finding = jo.identify(jo.Log(log.t, np.degrees(log.y), log.u), kind="drive").findings[0]
    assert finding.kind == "units" and "multiply y by 0.01745329" in finding.remedy


@slow
def test_a_short_step_test_with_no_noise_gives_its_lag():
    t = np.arange(60.0)
    y = 20 + 3 * (1 - np.exp(-np.maximum(t - 13, 0) / 8))
    plant = jo.identify(jo.Log(t, y, 1.0 * (t >= 10)), kind="linear").plant
    true = jo.LinearPlant(-1 / 8, 3 / 8, 1, input_delay=3.0)
    np.testing.assert_allclose(response(plant, (0, 0.2)), response(true, (0, 0.2)), rtol=0.02)


@slow
def test_a_joint_that_is_moved_by_hand_gives_no_model():
    angle = np.sin(0.9 * T) + 0.6 * np.sin(2.3 * T + 1)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(T))
    model = jo.identify(jo.Log(T, angle + 0.1 * noise, 3 * np.sin(angle) + noise))
    assert {"impossible", "not fixed"} & set(kinds(model))


def test_bad_arguments_name_their_remedy():
    log = jo.Log(T, np.sin(T), steps(0))
    for call, message in [
        (lambda: jo.identify(jo.Log(T, np.sin(T))), "use differentiate"),
        (lambda: jo.identify(jo.Log(T[:20], T[:20], T[:20])), "at least 40 samples"),
        (lambda: jo.identify(log, kind="motor"), "kind must be"),
        (lambda: jo.identify(log, kind="drive", order=2), "Choose one"),
        (lambda: jo.identify(jo.Log(T, T, steps(0, 2)), kind="drive"), "one input and one output"),
        (lambda: jo.identify(log, delay=50), "delay is in seconds"),
        (lambda: jo.identify([log, jo.Log(T, T, steps(0, 2))]), "same channels"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_the_positioning_stage_has_its_published_constants_and_shows_force_pulses(data):
    stage = scipy.io.loadmat(data / "drive/emps.mat")
    log = jo.Log(stage["t"], stage["qm"], stage["vir"] * stage["gtau"])
    model = jo.identify(log)
    plant = model.plant
    assert model.kind == "drive" and not model.findings
    assert plant.inertia == pytest.approx(95.11, rel=0.02)
    assert (plant.viscous, plant.coulomb) == pytest.approx((203.5, 20.39), rel=0.05)
    t, published = np.arange(10_000) * 0.001, jo.DrivePlant(95.11, 203.5, 20.39, -3.16)
    pushed = jo.Scenario(published, t, u=log.u[:10_000], d=176.0 * (t % 1 > 0.5), quantisation=5e-8)
    pushed = jo.simulate(pushed)
    errors = (jo.estimate(model.observer, pushed, "auto").d - pushed.d)[100:]
    assert np.sqrt(np.mean(errors**2)) < 10


@slow
@pytest.mark.parametrize("name", ["swing_up", "weak_torque"])
def test_a_pendulums_gravity_is_right_or_said_not_to_be_fixed(data, name):
    log = jo.read_log(data / f"drive/pendulum_{name}.csv", y="position", u="torque")
    model = jo.identify(log, kind=None if name == "swing_up" else "drive")
    is_doubted = any(f.kind == "not fixed" and "gravity" in f.cause for f in model.findings)
    assert is_doubted or model.plant.gravity == pytest.approx(3.31, rel=0.2)
    if name == "swing_up":
        assert model.plant.gravity / model.plant.inertia == pytest.approx(19.6, rel=0.15)


def test_the_command_writes_a_plant_and_an_observer_that_the_others_take(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    log = drive_log(jo.DrivePlant(0.02, 0.05, 0.2), noise=1e-4)
    np.savetxt("motor.csv", np.c_[log.t, log.y, log.u], delimiter=",", header="t,angle,current")
    columns = ["motor.csv", "--y", "angle", "--u", "current"]
    assert main(["identify", *columns, "--kind", "drive", "--out", "model"]) == 0
    assert json.loads((tmp_path / "model/plant.json").read_text())["inertia"] == pytest.approx(
        0.02, rel=0.02
    )
    assert (tmp_path / "model/model.png").stat().st_size > 10_000
    assert main(["run", "model/observer.json", *columns, "--out", "run"]) == 0
    assert "A drive, measured by its position" in capsys.readouterr().out


@slow
@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ([], "Tuned KalmanObserver"),
        (["--observer", "luenberger"], "uses the drive's linear part"),
        (["--observer", "high-gain"], "Tuned HighGainObserver"),
        (["--order", "2"], "linear model of order 2"),
    ],
)
def test_tune_identifies_where_it_has_no_plant(options, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log = drive_log(jo.DrivePlant(0.02, 0.05, 0.2), noise=1e-4)
    np.savetxt("motor.csv", np.c_[log.t, log.y, log.u], delimiter=",", header="t,angle,current")
    columns = ["motor.csv", "--y", "angle", "--u", "current"]
    assert main(["tune", *columns, *options]) == 0
    assert printed in capsys.readouterr().out
    if "--order" in options:
        assert main(["identify", *columns, *options, "--out", "model"]) == 0
        assert main(["tune", *columns, "--plant", "model/plant.json", "--force"]) == 0
        assert main(["export", "model/observer.json", "--dt", "0.004", "--out", "c"]) == 0
