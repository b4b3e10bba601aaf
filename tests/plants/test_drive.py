"""The drive, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxobs as jo
from jaxobs.readers.plants import read_plant

DT = 0.001
T = np.arange(1500) * DT
STAGE = jo.DrivePlant(95.0, 200.0, 20.0, -3.0)
slow = pytest.mark.slow


def test_it_follows_its_equation_with_a_true_sign():
    arm = jo.DrivePlant(0.2, 0.05, 0.1, 0.3, gravity=3.3, phase=0.4)
    log = jo.simulate(jo.Scenario(arm, T, x0=[1.5, 0.5], u=1.0, d=-0.2))

    def field(t, x):
        resistance = 0.05 * x[1] + 0.1 * np.sign(x[1]) + 0.3 + 3.3 * np.sin(x[0] - 0.4)
        return [x[1], (0.8 - resistance) / 0.2]

    expected = solve_ivp(field, T[[0, -1]], [1.5, 0.5], t_eval=T, rtol=1e-9, atol=1e-9).y.T
    np.testing.assert_allclose(log.x, expected, atol=1e-4)


@slow
@pytest.mark.parametrize(("length", "force", "time"), [(1, 1, 1), (1e6, 1e-4, 1), (1e-5, 1e3, 1e3)])
@pytest.mark.parametrize("solver", [None, jo.RK4()])
def test_it_stops_without_chatter_in_any_units(length, force, time, solver):
    drive = jo.DrivePlant(2 * force * time**2 / length, coulomb=4 * force)
    log = jo.simulate(jo.Scenario(drive, T * time, x0=[0, length / time], u=0.0, solver=solver))
    position, speed = np.asarray(log.x).T / np.array([[length], [length / time]])
    assert position[-1] == pytest.approx(0.25, rel=1e-4)
    assert speed.min() > -1e-9 and (np.diff(speed) < 1e-9).all() and abs(speed[-1]) < 1e-9
    held = jo.simulate(jo.Scenario(drive, T * time, u=2 * force, solver=solver))
    # With no friction it would have moved by 1.1.
    assert 0 < held.x[-1, 0] / length < 0.002


@slow
@pytest.mark.parametrize("coulomb", [0.0, 20.0])
def test_a_log_that_starts_at_rest_has_a_gradient_in_every_constant(coulomb):
    u = np.where(T > 0.3, 100 * np.sin(9 * (T - 0.3)), 0.0)
    log = jo.simulate(jo.Scenario(STAGE, T, u=u, noise=1e-7), key=0)
    start = jo.KalmanObserver(jo.DrivePlant(80.0, 150.0, coulomb), (0, 1e-4, 1), 1e-14, 1e-3)
    names = "inertia", "viscous", "coulomb", "offset"

    @jax.jit
    def loss(values):
        observer = start.replace(**dict(zip(names, values, strict=True)))
        return jnp.mean(jo.estimate(observer, log).d ** 2)

    values = np.array([start.parameter(name) for name in names])
    gradient = np.asarray(jax.grad(loss)(values))
    assert np.isfinite(gradient).all() and gradient.all()
    if coulomb:
        differences = [(loss(values + s) - loss(values - s)) / 2e-5 for s in 1e-5 * np.eye(4)]
        np.testing.assert_allclose(gradient, differences, rtol=1e-3)


@slow
@pytest.mark.long_runs
def test_its_constants_are_tuned_by_name():
    t = T[:600]
    u = 150 * np.sin(15 * t) + 60 * np.sin(41 * t)
    log = jo.simulate(jo.Scenario(STAGE, t, u=u, noise=1e-7), key=0)
    start = jo.HighGainObserver(jo.DrivePlant(50.0), 60.0)
    fit = jo.tune(start, log, ["inertia", "viscous", "coulomb", "offset"], weights={"d": 1})
    for name in ("inertia", "viscous", "coulomb", "offset"):
        assert fit.parameters[name] == pytest.approx(float(getattr(STAGE, name)), rel=0.01)


@slow
@pytest.mark.parametrize("measures", ["position", "speed"])
@pytest.mark.parametrize("family", ["kalman", "high gain", "high gain, ramp", "luenberger"])
def test_observers_give_the_load_in_the_units_of_u(family, measures):
    drive = jo.DrivePlant(95.0, 200.0, 20.0, -3.0, measures=measures, output_delay=0.0052)
    log = jo.simulate(jo.Scenario(drive, T, u=300.0, d=-176.0 * (T > 0.5)))
    observer = {
        "kalman": lambda: jo.KalmanObserver(drive, np.eye(drive.states + 1)[-1] * 1e4, 1e-10, 1.0),
        "high gain": lambda: jo.HighGainObserver(drive, 60.0, limits=(-200, 200)),
        "high gain, ramp": lambda: jo.HighGainObserver(drive, 60.0, disturbance_degree=1),
        "luenberger": lambda: jo.LuenbergerObserver(drive.linear(), -60),
    }[family]()
    est = jo.estimate(observer, log)
    # The linear part leaves dry friction in the load.
    assert est.d[-1, 0] == pytest.approx(-196 if family == "luenberger" else -176, abs=0.01)
    np.testing.assert_allclose(est.x[-1], log.x[-1], rtol=1e-5)


def test_the_high_gain_observers_error_bound_is_in_the_units_of_u():
    bare = jo.HighGainObserver(jo.TriangularPlant(2), 60.0).error_bound(2.0)
    np.testing.assert_allclose(
        jo.HighGainObserver(STAGE, 60.0).error_bound(2.0), bare / [95, 95, 1]
    )


def test_the_linear_part():
    linear = jo.DrivePlant(2.0, 3.0, 1.0, 0.5, 9.0, input_delay=0.01).linear()
    assert linear.A.tolist() == [[0, 1], [0, -1.5]] and linear.C.tolist() == [[1, 0]]
    assert linear.B.tolist() == linear.G.tolist() == [[0], [0.5]]
    assert (linear.u_offset, linear.input_delay) == (0.5, 0.01)
    assert jo.DrivePlant(2.0, 3.0, measures="speed").linear().A.tolist() == [[-1.5]]


def test_impossible_values_are_refused():
    with pytest.raises(ValueError, match="inertia must be positive.*change the sign"):
        jo.DrivePlant(-1.0)
    with pytest.raises(ValueError, match="coulomb must be at least 0"):
        jo.HighGainObserver(STAGE).replace(coulomb=-1.0)
    with pytest.raises(ValueError, match="Gravity depends on the position"):
        jo.DrivePlant(1.0, gravity=1.0, measures="speed")
    with pytest.raises(ValueError, match="measures must be"):
        jo.DrivePlant(1.0, measures="angle")
    with pytest.raises(ValueError, match=r"plant\.linear\(\)"):
        jo.LuenbergerObserver(STAGE, -10)


def test_a_plant_file_may_hold_a_drive(tmp_path):
    path = tmp_path / "drive.json"
    path.write_text('{"inertia": 2, "coulomb": 0.5, "measures": " Speed", "input_delay": 0.01}')
    assert repr(read_plant(path)) == repr(
        jo.DrivePlant(2, 0, 0.5, measures="speed", input_delay=0.01)
    )
    for text, message in (
        ('{"inertia": null}', "needs a number"),
        ('{"inertia": 1, "b": 2}', "'b'"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            read_plant(path)
