"""A loop's margins, against python-control and against simulation."""

import control
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxobs as jo

DT = 0.005
T = np.arange(1200) * DT
slow = pytest.mark.slow


def motor(gain=1.0, **delays):
    return jo.LinearPlant([[0, 1], [0, -1]], [0, gain], [1, 0], G=[0, 1], **delays)


class PID(eqx.Module):
    kp: float = 400.0
    ki: float = 900.0
    kd: float = 39.0

    def __call__(self, t, est, integral):
        u = -self.kp * est.x[0] - self.kd * est.x[1] - self.ki * integral - est.d[0]
        return u, integral + DT * est.x[0]


def loop(plant, controller=None, **options):
    options = {"d": -3.0, "noise": 1e-4, "controller_state": 0.0} | options
    return jo.Scenario(plant, T, controller=controller or PID(), **options)


def loop_gain(gain, known, true):
    """L for a filter-form observer that knows of `known` samples of delay, by block algebra."""
    model = motor().discretize(DT).augmented()
    F, H, C = model.A, model.B, model.C
    correct = np.eye(3) - gain @ C
    pid = PID()
    row = np.array([[pid.kp, pid.kd, 1]])
    angles = np.geomspace(1e-4, np.pi, 4000)

    def at(z):
        late = np.linalg.inv(z * np.eye(3) - correct @ F)
        from_y, from_u = late @ gain * z, late @ correct @ H * z**-known
        ahead = np.linalg.matrix_power(F, known)
        forced = sum(np.linalg.matrix_power(F, j) @ H * z ** -(j + 1) for j in range(known))
        law = row + np.array([[pid.ki * DT / (z - 1), 0, 0]])
        plant = C @ np.linalg.solve(z * np.eye(3) - F, H) * z**-true
        return ((law @ ahead @ from_y) * plant / (1 + law @ (ahead @ from_u + forced))).item()

    return control.frd([at(z) for z in np.exp(1j * angles)], angles / DT, smooth=True)


@pytest.mark.parametrize(
    ("kind", "known", "true"),
    [
        ("luenberger", 3, 3),
        pytest.param("luenberger", 0, 0, marks=slow),
        pytest.param("luenberger", 0, 1, marks=slow),
        pytest.param("kalman", 4, 3, marks=slow),
    ],
)
def test_margins_agree_with_python_control(kind, known, true):
    model = motor(output_delay=known * DT).discretize(DT)
    if kind == "kalman":
        Q, R = (0, 1e-5, 1e-1), 1e-8
        observer, gain = jo.KalmanObserver(model, Q, R), jo.kalman_gain(model, Q, R)
    else:
        observer = jo.LuenbergerObserver(model, (0.6, 0.65, 0.7))
        gain = observer.gain
    found = jo.margins(observer, loop(motor(output_delay=true * DT)))
    L = loop_gain(np.asarray(gain), known, true)
    gains, phases, nearest, _, crossovers, _ = control.stability_margins(L, returnall=True)
    assert found.stable and found.caveat is None
    np.testing.assert_allclose(found.gain, (gains[gains < 1].max(), gains[gains > 1].min()), 1e-3)
    assert found.phase == pytest.approx(np.abs(phases).min(), rel=1e-3)
    assert found.delay == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=1e-3)
    assert found.peak_sensitivity == pytest.approx(1 / nearest.min(), rel=1e-3)


@slow
def test_each_input_is_broken_with_the_other_closed():
    A, B = np.array([[0.9, 0.2], [0, 1.01]]), np.array([[0.1, 0.03], [0.02, 0.2]])
    K, plant = np.array([[3, 1], [0.5, 4.0]]), jo.LinearPlant(A, B, np.eye(2), dt=DT)
    # With a gain of one the estimate is the state.
    observer = jo.LuenbergerObserver(plant, gain=np.eye(2))
    found = jo.margins(observer, jo.Scenario(plant, T, controller=lambda t, est: -K @ est.x))
    each = [
        control.stability_margins(control.ss(A - np.outer(B[:, j], K[j]), B[:, [i]], K[[i]], 0, DT))
        for i, j in ((0, 1), (1, 0))
    ]
    assert found.phase == pytest.approx(min(margins[1] for margins in each), rel=1e-4)
    radius = [
        max(abs(np.linalg.eigvals(A - B @ np.diag(factors) @ K)))
        for factors in ((found.gain[1], 1), (1, found.gain[1]))
    ]
    assert max(radius) == pytest.approx(1, abs=1e-6)


class Pendulum(eqx.Module):
    gain: float

    def __call__(self, x, u):
        return jnp.array([0.0, 30 * jnp.sin(x[0]) - x[1] + self.gain * (u[0] + 0.001 * u[0] ** 3)])


def pendulum_loop(gain=1.0, delay=0.0):
    def hold_up(t, est):
        return -150 * (est.x[0] - 0.6) - 20 * est.x[1] - 0.7 * (est.d[0] + 30 * jnp.sin(est.x[0]))

    plant = jo.TriangularPlant(
        2, Pendulum(jnp.asarray(gain)), input_delay=np.array([delay]), max_delay=0.1
    )
    return jo.Scenario(plant, T, x0=[0.6, 0], controller=hold_up, solver=jo.RK4())


@slow
def test_on_a_nonlinear_loop_the_margins_are_where_simulation_turns_unstable():
    observer = jo.HighGainObserver(jo.TriangularPlant(2, Pendulum(1.0)), 60.0)
    found = jo.margins(observer, pendulum_loop(), x0=[0.6, 0])
    settled = jo.simulate(pendulum_loop(), observer=observer, x0=[0.6, 0])
    rest, held = settled.x[-1], settled.u[-1, 0]

    class Changed(Pendulum):
        """The same equilibrium, with another gain about it."""

        def __call__(self, x, u):
            return Pendulum(1.0)(x, held + self.gain * (u - held))

    def rings(gain, delay):
        scenario = pendulum_loop(gain, delay)
        scenario = eqx.tree_at(lambda s: s.plant.phi, scenario, Changed(jnp.asarray(gain)))
        scenario = eqx.tree_at(lambda s: s.x0, scenario, rest + np.array([1e-4, 0]))
        try:
            x = jo.simulate(scenario, observer=observer, x0=rest).x
        except jo.DivergenceError:
            return True
        early, late = (np.abs(part - rest[0]).max() for part in (x[500:700, 0], x[-200:, 0]))
        return late > max(0.8 * early, 1e-7)

    assert found.stable and 0 < found.gain[0] < 1 < found.gain[1]
    assert [rings(1.0, share * found.delay) for share in (0.95, 1.05)] == [False, True]
    assert [rings(share * found.gain[1], 0.0) for share in (0.95, 1.05)] == [False, True]
    assert [rings(share * found.gain[0], 0.0) for share in (1.1, 0.9)] == [False, True]


@slow
@pytest.mark.parametrize("limits", [None, (-5, 5)])
@pytest.mark.parametrize("gain", [30.0, -1.0])
def test_an_unstable_loop_is_reported_and_not_raised(gain, limits):
    found = jo.margins(jo.LuenbergerObserver(motor(), -100), loop(motor(gain), u_limits=limits))
    assert not found.stable and found.delay == 0 and found.peak_sensitivity == np.inf
    assert "unstable" in repr(found) and len(jo.plot_margins(found)) == 3


@slow
def test_a_loop_with_no_meaningful_linearisation_says_so():
    observer, bare = jo.LuenbergerObserver(motor(), -100), {"controller_state": None}
    with pytest.raises(ValueError, match="no meaningful linearisation.*relay"):
        jo.margins(observer, loop(motor(), lambda t, e: -9 * jnp.sign(9 * e.x[0] + e.x[1]), **bare))
    with pytest.raises(ValueError, match="rests on a limit"):
        jo.margins(observer, loop(motor(), u_limits=(-2, 2)))
    assert jo.margins(observer, loop(motor(), u_limits=(-9, 9))).stable

    def sliding(t, est):
        return -100 * est.x[0] - 20 * est.x[1] - 9 * jnp.sign(9 * est.x[0] + est.x[1])

    with pytest.warns(jo.AccuracyWarning, match="u switches"):
        jo.margins(observer, loop(motor(), sliding, **bare))
    with pytest.warns(jo.AccuracyWarning, match="slopes still change"):
        jo.margins(
            observer,
            loop(motor(), lambda t, e: -(90 + 50 * jnp.sin(9 * t)) * e.x[0] - 9 * e.x[1], **bare),
        )


def test_a_scenario_needs_a_controller():
    with pytest.raises(ValueError, match="needs a controller"):
        jo.margins(jo.LuenbergerObserver(motor(), -100), jo.Scenario(motor(), T))


OSCILLATOR = jo.LinearPlant([[0, 1], [-4, -0.5]], [0, 1], [1, 0])


@slow
@pytest.mark.parametrize(
    "observer",
    [
        jo.MixingObserver(OSCILLATOR, 0.4, (-6, -7)),
        jo.LeastSquaresObserver(OSCILLATOR, jo.Delays((0.05, 0.1))),
        jo.GuardedObserver(jo.LuenbergerObserver(OSCILLATOR, -30), wrap=7.0, gate=6.0),
        jo.KalmanObserver(OSCILLATOR, (0, 1), 1e-6),
    ],
    ids=lambda observer: type(observer).__name__,
)
def test_an_observer_with_a_memory_has_the_gain_margin_that_simulation_shows(observer):
    def scenario(gain):
        plant = jo.LinearPlant(OSCILLATOR.A, gain * OSCILLATOR.B, OSCILLATOR.C)
        t = np.arange(6000) * DT
        return jo.Scenario(
            plant, t, x0=[1e-3, 0], controller=lambda t, e: -10 * e.x[0] - 4 * e.x[1]
        )

    found = jo.margins(observer, scenario(1.0))
    assert found.stable
    plain = getattr(observer, "observer", observer)
    for share in (0.95, 1.05):
        x = np.abs(jo.simulate(scenario(share * found.gain[1]), observer=plain).x[:, 0])
        assert (x[-1000:].max() > x[2000:3000].max()) == (share > 1)


@slow
def test_a_loop_that_is_slow_for_its_samples_and_a_run_that_is_too_short():
    plant, t = jo.LinearPlant(-1 / 600, 1 / 600, 1), np.arange(50) * 1e-4
    observer = jo.LuenbergerObserver(plant, -1000)
    found = jo.margins(observer, jo.Scenario(plant, t, controller=lambda t, est: -5 * est.x))
    # L = 5 / (600 s + 1).
    assert found.phase == pytest.approx(180 - np.degrees(np.arctan(24**0.5)), abs=0.1)
    late = jo.LinearPlant(-1, 1, 1, input_delay=0.01)
    with pytest.raises(ValueError, match="ends before the delays have passed"):
        jo.margins(observer, jo.Scenario(late, t, controller=lambda t, est: -est.x))
