"""Observers on plants with delays and offsets, against exact runs and a textbook filter."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.signal
from delay_references import exact_run, filter_with_the_past, held_step

import jaxobs as jo
from jaxobs.readers.plants import read_plant

DT = 0.01
EVEN = np.arange(300) * DT
RNG = np.random.default_rng(0)
# With jitter, a gap, a burst, and then an even stretch that is long enough to settle in.
UNEVEN = np.cumsum(np.r_[RNG.uniform(0.6, 1.4, 150), 3, [0.2] * 9, [1] * 140]) * DT
U = RNG.normal(size=(300, 2))
slow = pytest.mark.slow


def motor(**delays):
    return jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], G=[0, 1], **delays)


def two_by_two(**delays):
    A, B = [[0, 1], [-4, -1]], [[0.5, 0], [2, -1]]
    return jo.LinearPlant(A, B, np.eye(2), [[0, 0.1], [0.2, 0]], **delays)


def log_of(plant, t=EVEN, d=0.0):
    u = U[:, : plant.inputs]
    x, y = exact_run(plant, t, u, np.zeros(plant.states), d)
    return jo.Log(t, y, u, x=x)


@pytest.mark.parametrize(
    ("delays", "t"),
    [
        ({"input_delay": 0.013, "output_delay": 0.054, "u_offset": 2, "y_offset": -7}, EVEN),
        pytest.param({"input_delay": (0.013, 0), "output_delay": 0.054}, UNEVEN, marks=slow),
        pytest.param({"input_delay": (0.02, 0.004)}, EVEN, marks=slow),
        pytest.param({"input_delay": 0.03}, UNEVEN, marks=slow),
        pytest.param({"output_delay": 0.003}, EVEN, marks=slow),
        pytest.param({"output_delay": 0.07, "max_delay": 0.2}, EVEN, marks=slow),
        pytest.param({"u_offset": (1, 2), "y_offset": (3, 4)}, EVEN, marks=slow),
    ],
)
def test_a_right_model_gives_the_state_now_and_the_late_reading(delays, t):
    plant = two_by_two(**delays)
    log = log_of(plant, t)
    holed = jo.Log(t, np.where(U[::-1] > 1, np.nan, log.y), log.u)
    observer = jo.KalmanObserver(plant, 1.0, 1e-2, 1.0)
    est = jo.estimate(observer, holed)
    # One step of u moves x by 0.03.
    np.testing.assert_allclose(est.x, log.x, atol=2e-6)
    np.testing.assert_allclose(est.y, log.y, atol=2e-6)
    assert est.valid.all()


@slow
@pytest.mark.parametrize("t", [EVEN, UNEVEN])
def test_smoothing_is_exact_for_any_delays(t):
    plant = two_by_two(input_delay=(0.013, 0), output_delay=(0.02, 0.0471), u_offset=1, y_offset=5)
    log = log_of(plant, t)
    est = jo.smooth(jo.KalmanObserver(plant, 1.0, 1e-2), log)
    np.testing.assert_allclose(est.x, log.x, atol=1e-8)
    np.testing.assert_allclose(est.y[5:], log.y[5:], atol=1e-8)


@slow
@pytest.mark.parametrize("output_delay", [0.054, 0.05, (0.054, 0.012)])
def test_a_discrete_plant_interpolates_between_samples(output_delay):
    plant = two_by_two(input_delay=(0.013, 0), output_delay=output_delay).discretize(DT)
    log, kalman = log_of(plant), jo.KalmanObserver(plant, 1.0, 1e-2, 1.0)
    runs = [jo.estimate(kalman, log), jo.smooth(kalman, log)]
    if np.ndim(output_delay) == 0:
        runs.append(jo.estimate(jo.LuenbergerObserver(plant, (0.5, 0.6)), log))
    for est in runs:
        np.testing.assert_allclose(est.x, log.x, atol=1e-9)
        np.testing.assert_allclose(est.y[6:], log.y[6:], atol=1e-9)


LATE = {"input_delay": 0.013, "output_delay": 0.086}


def pushed(x, u):
    return jnp.array([0.0, u[0] - x[1]])


@slow
@pytest.mark.parametrize(
    "observer",
    [
        jo.LuenbergerObserver(motor(**LATE), -10),
        jo.FunctionalObserver(motor(**LATE).discretize(DT), (0.8, 0.85)),
        jo.HighGainObserver(jo.TriangularPlant(2, pushed, **LATE), 10.0),
        jo.GuardedObserver(jo.LuenbergerObserver(motor(**LATE), -10), wrap=100),
        jo.KalmanObserver(jo.TriangularPlant(2, pushed, **LATE), (0, 0, 1), 1e-6, 1.0),
    ],
    ids=lambda observer: type(observer).__name__,
)
def test_every_family_predicts_to_the_present_under_a_load(observer):
    plant = motor(**LATE) if observer.plant.dt is None else observer.plant
    log = log_of(plant, d=3.0)
    est = jo.estimate(observer, log)
    # Over the delay, the position moves by 0.25.
    np.testing.assert_allclose(est.x[200:], log.x[200:], atol=3e-3)
    np.testing.assert_allclose(est.d[200:], 3.0, atol=0.02)


@slow
def test_a_load_that_changes_is_for_now_too():
    t = np.arange(3000) * 0.005
    plant = jo.OutputFeedbackPlant(
        (1, 2), lambda y: jnp.array([-3 * y, -2 * y]), output_delay=0.062
    )
    log = jo.simulate(jo.Scenario(plant, t, d=lambda t: 1 + jnp.sin(9 * t)))
    est = jo.estimate(jo.SinusoidObserver(plant, 1, True, (5, 15)), log)
    np.testing.assert_allclose(est.d[-500:], log.d[-500:], atol=0.01)
    np.testing.assert_allclose(est.x[-500:], log.x[-500:], atol=0.002)
    assert abs(np.angle(np.exp(1j * (est.extra["phases"][-1, 0] - 9 * t[-1])))) < 0.01

    chain = jo.TriangularPlant(2, output_delay=0.062)
    log = jo.simulate(jo.Scenario(chain, t[:600], d=lambda t: 5 * t**2))
    est = jo.estimate(jo.HighGainObserver(chain, 15.0, disturbance_degree=2), log)
    np.testing.assert_allclose(est.d[-1], log.d[-1], atol=0.01)
    np.testing.assert_allclose(est.x[-1], log.x[-1], atol=0.001)
    np.testing.assert_allclose(est.extra["d_derivatives"][-1], [10 * t[599], 10], atol=0.05)


@pytest.mark.parametrize(
    ("lags", "is_discrete", "options"),
    [
        ((0, 7), True, {}),
        pytest.param((5, 5), True, {}, marks=slow),
        pytest.param((5, 5), False, {}, marks=slow),
        pytest.param((9, 2), False, {}, marks=slow),
        pytest.param((2, 6), False, {"max_delay": 0.08}, marks=slow),
    ],
)
def test_the_kalman_filter_is_as_good_as_one_that_holds_whole_past_states(
    lags, is_discrete, options
):
    A, B, C = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]]), np.array([[0, 1.0], [1, 0]])
    F, H = held_step(A, B, DT)
    Q, R = 4 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]), np.diag([0.04, 1e-4])
    options = options | {"output_delay": np.multiply(lags, DT)}
    plant = (
        jo.LinearPlant(F, H, C, dt=DT, **options)
        if is_discrete
        else jo.LinearPlant(A, B, C, **options)
    )
    rng = np.random.default_rng(2)
    y = log_of(plant, d=0).y + rng.normal(size=(300, 2)) * np.sqrt(np.diag(R))
    y[rng.random((300, 2)) < 0.2] = y[:10] = np.nan
    observer, log = (
        jo.KalmanObserver(plant, Q if is_discrete else (0, 4), R, 1.0),
        jo.Log(EVEN, y, U[:, :1]),
    )
    filtered, smoothed = filter_with_the_past(F, H, C, Q, R, 1.0, y, log.u, lags)
    for est, (mean, std) in (
        (jo.estimate(observer, log), filtered),
        (jo.smooth(observer, log), smoothed),
    ):
        np.testing.assert_allclose(est.x[100:], mean[100:], atol=1e-5)
        np.testing.assert_allclose(est.x_std[100:], std[100:], rtol=1e-4)


@slow
def test_the_extended_filter_takes_a_delay_for_each_output_as_the_linear_one_does():
    linear = two_by_two(input_delay=0.01, output_delay=(0.05, 0.02))
    same = jo.NonlinearPlant(
        lambda x, u: linear.dynamics(x, u, jnp.zeros(0)),
        lambda x, u: linear.output(x, u, jnp.zeros(0)),
        2,
        2,
        input_delay=0.01,
        output_delay=(0.05, 0.02),
    )
    log = jo.Log(EVEN, log_of(linear).y + 0.1 * U[::-1], U)
    expected, est = (jo.estimate(jo.KalmanObserver(p, 1.0, 1e-2, 1.0), log) for p in (linear, same))
    np.testing.assert_allclose(est.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(est.x_std, expected.x_std, rtol=1e-4)


@slow
def test_a_smooth_input_is_followed_as_a_line():
    plant = two_by_two(input_delay=(0.013, 0), output_delay=0.054)
    log = jo.simulate(jo.Scenario(plant, EVEN, u=lambda t: jnp.array([t, -2 * t])))
    observer = jo.KalmanObserver(plant, 1.0, 1e-2, 1.0)
    for est in (jo.estimate(observer, log), jo.smooth(observer, log)):
        np.testing.assert_allclose(est.x, log.x, atol=1e-7)


@slow
@pytest.mark.parametrize("t", [EVEN, UNEVEN])
def test_live_steps_agree_with_the_log(t):
    observer = jo.LuenbergerObserver(motor(**LATE, u_offset=1, y_offset=2), -10)
    log = log_of(observer.plant, t, d=3.0)
    live, held = jo.LiveObserver(observer, DT), np.vstack([log.u[:1], log.u[:-1]])
    intervals = [None] * len(t) if t is EVEN else np.diff(t, prepend=0)
    rows = [live.step(*sample).x for sample in zip(log.y, held, intervals, strict=True)]
    np.testing.assert_allclose(rows, jo.estimate(observer, log).x, atol=1e-8)


@slow
def test_live_steps_that_outrun_the_buffer_are_not_valid():
    live = jo.LiveObserver(jo.LuenbergerObserver(motor(output_delay=0.2), -10), DT)
    assert all(live.step(0.0, 0.0, DT).valid for _ in range(50))
    assert not [live.step(0.0, 0.0, DT / 5).valid for _ in range(50)][-1]


@slow
@pytest.mark.long_runs
@pytest.mark.parametrize("stiffness", [0.0, 25.0])
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 2e-3)])
def test_a_million_steps_on_an_integrating_or_unstable_plant_lose_no_accuracy(
    stiffness, x64, tolerance, tmp_path
):
    # The input is the one that makes the discrete plant follow a periodic path exactly.
    F, H = held_step(np.array([[0, 1], [stiffness, 0]]), np.array([[0], [1.0]]), 1e-3)
    turns = np.exp(2j * np.pi * np.arange(1_000_000) / 1000)
    state = np.linalg.solve(turns[1] * np.eye(2) - F, H[:, 0])
    x, u = np.real(np.outer(turns, state) / state[0]), np.real(turns / state[0])
    with jax.enable_x64(x64):
        plant = jo.LinearPlant([[0, 1], [stiffness, 0]], [0, 1], [1, 0], output_delay=0.1)
        observer = jo.KalmanObserver(plant, (0, 1), 1e-4, 1.0)
        log = jo.Log(np.arange(len(u)) * 1e-3, np.roll(x[:, 0], 100), u)
        est = jo.estimate(observer, log)
    code = jo.export_c(observer, 1e-3, tmp_path, dtype="float64" if x64 else "float32")
    for each in (est, code.estimate(log)):
        error = np.abs(each.x - x).max(axis=1)
        early, late = error[10_000:20_000].max(), error[-10_000:].max()
        assert late < min(100 * tolerance, 3 * early + tolerance)


@slow
@pytest.mark.parametrize(("name", "delay"), [("output_delay", 0.0), ("input_delay", 0.02)])
def test_at_a_whole_sample_the_gradient_is_that_of_a_growing_delay(name, delay):
    observer = jo.LuenbergerObserver(motor(max_delay=0.1), -10)
    log = log_of(motor(**{name: 0.05}))

    @jax.jit
    def loss(delay):
        est = jo.estimate(observer.replace(**{name: delay}), log)
        return ((est.x - log.x) ** 2).sum()

    slope = (loss(delay + 1e-7) - loss(delay)) / 1e-7
    assert jax.grad(loss)(delay) == pytest.approx(float(slope), rel=1e-3)


def test_a_delay_out_of_range_is_refused_with_its_remedy():
    with pytest.raises(ValueError, match=r"cannot be negative.*log\.shifted"):
        motor(input_delay=-0.01)
    with pytest.raises(ValueError, match="beyond the buffer.*larger max_delay"):
        motor(output_delay=0.2, max_delay=0.1)
    with pytest.raises(ValueError, match="one for each of the plant's 2 output"):
        two_by_two(output_delay=(0.1, 0.2, 0.3))
    with pytest.raises(ValueError, match="no input.*Use output_delay"):
        jo.TriangularPlant(2, input_delay=0.1)
    with pytest.raises(ValueError, match="beyond the buffer"):
        jo.LuenbergerObserver(motor(max_delay=0.1), -10).replace(input_delay=0.11)
    with pytest.raises(ValueError, match="late by different times.*KalmanObserver"):
        jo.LuenbergerObserver(two_by_two(output_delay=(0, 0.1)), (-5, -6))
    with pytest.raises(ValueError, match="traced here.*max_delay"):
        observer = jo.LuenbergerObserver(motor(), -10)
        jax.jit(lambda s: jo.estimate(observer.replace(input_delay=s), log_of(motor())))(0.1)


@slow
def test_a_traced_delay_out_of_range_is_flagged():
    plant = two_by_two(max_delay=0.1)
    observer, log = jo.LuenbergerObserver(plant, (-5, -6)), log_of(plant)
    delays = jnp.array([[0.1, 0.1], [0.11, 0.11], [-0.01, -0.01], [0.01, 0.02]])
    runs = jax.vmap(lambda s: jo.estimate(observer.replace(output_delay=s), log))(delays)
    assert runs.diverged.tolist() == [False, True, True, True]


@slow
def test_an_observer_with_no_state_offers_an_input_delay():
    def observer(**delay):
        A = [[0.9, 0, 0], [0, 0.5, 0], [0, 0, 0.3]]
        plant = jo.LinearPlant(A, [1, 1, 1], [1, 0, 0], G=[1, 0, 0], dt=DT, **delay)
        return jo.FunctionalObserver(plant, 0.5)

    log = log_of(observer(output_delay=0.05).plant, d=3.0)
    with pytest.raises(ValueError, match="cannot predict.*input_delay"):
        jo.estimate(observer(output_delay=0.05), log)
    np.testing.assert_allclose(jo.estimate(observer(input_delay=0.05), log).d[100:], 3.0)


def test_a_parameter_of_the_user_keeps_its_name():
    class Lag(eqx.Module):
        input_delay: jax.Array

        def __call__(self, x, u):
            return (u - x) / self.input_delay

    plant = jo.NonlinearPlant(Lag(jnp.array(0.5)), lambda x, u: x, 1, 1, input_delay=0.1)
    observer = jo.KalmanObserver(plant, 1.0, 1.0, 1.0)
    assert observer.parameter("input_delay") == 0.5
    assert observer.parameter("plant.input_delay") == 0.1
    assert observer.replace(output_delay=0.2).plant.output_delay == 0.2


def test_a_plant_keeps_its_delays_and_shows_them_only_if_it_has_them():
    plant = motor(output_delay=0.02, u_offset=1.5)
    for derived in (plant.discretize(DT), plant.augmented()):
        assert (derived.output_delay, derived.u_offset, derived.input_delay) == (0.02, 1.5, 0)
    assert "output_delay=0.02" in repr(plant) and "delay" not in repr(motor())
    assert len(jax.tree.leaves(motor())) == 6


@slow
@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_linear_system_keeps_a_delay_or_refuses_it(is_discrete):
    plant = motor(**LATE).discretize(DT) if is_discrete else motor(**LATE)
    observer = jo.LuenbergerObserver(plant, 0.8 if is_discrete else -10)
    log = jo.Log(EVEN, np.r_[0, U[1:, 1]], np.r_[0, U[1:, 0]])
    est, system = jo.estimate(observer, log), jo.to_scipy(observer, DT)
    outputs = scipy.signal.dlsim(system, np.c_[log.y, log.u])[1]
    np.testing.assert_allclose(outputs, np.c_[est.x, est.d], atol=1e-8)
    with pytest.raises(ValueError, match="cannot hold a delay. Give a sample time"):
        jo.to_control(jo.LuenbergerObserver(motor(**LATE), -10))
    with pytest.raises(ValueError, match="no place for the plant's u_offset"):
        jo.to_scipy(jo.LuenbergerObserver(motor(y_offset=1), -10), DT)
    oscillator = jo.LinearPlant([[0, 1], [-4, 0]], [0, 1], [1, 0], **LATE)
    with pytest.raises(ValueError, match="Use to_scipy"):
        jo.to_fir(jo.LeastSquaresObserver(oscillator, jo.Delays((0.1, 0.2))), DT)


@slow
def test_a_sweep_over_the_observers_delay_is_best_at_the_true_one():
    scenario = jo.Scenario(motor(output_delay=0.03), EVEN, u=10 * U[:, 0], noise=1e-5)
    grid = {"output_delay": [0, 0.02, 0.03, 0.04]}
    runs = jo.sweep(jo.LuenbergerObserver(motor(), -10), scenario, key=0, runs=4, grid=grid)
    errors = runs.rmse_x[..., 1].mean(axis=1)
    assert errors[2] < 0.05 * np.delete(errors, 2).min()


@slow
def test_an_automatic_start_keeps_the_inputs_from_before_the_first_sample():
    plant = jo.LinearPlant(0, 1, 1, output_delay=0.05)
    log = log_of(plant)
    late_start = jo.Log(EVEN, np.where(EVEN < 0.2, np.nan, log.y[:, 0]), log.u)
    est = jo.estimate(jo.KalmanObserver(plant, 1.0, 1.0, 1.0), late_start, "auto")
    np.testing.assert_allclose(est.x[20:], log.x[20:], atol=1e-12)


@slow
def test_with_no_truth_the_smoothed_reference_is_of_the_present():
    log = log_of(motor(output_delay=0.2), d=3.0)
    noisy = jo.Log(EVEN, log.y + 1e-4 * U[:, 1:], log.u)
    observer = jo.LuenbergerObserver(motor(output_delay=0.2), -10)
    fit = jo.tune(observer, noisy, loss="smoothed", weights={"x": (1, 0)}, skip=1.5, steps=0)
    # Over the delay, the position moves by 0.5.
    assert fit.loss**0.5 < 0.002


def test_only_a_file_with_delays_needs_the_newer_format(tmp_path):
    for plant, version in ((motor(), 2), (motor(y_offset=1), 3), (motor(max_delay=1), 3)):
        jo.save(tmp_path / "observer.json", jo.LuenbergerObserver(plant, -10))
        assert json.loads((tmp_path / "observer.json").read_text())["version"] == version
        assert repr(jo.load(tmp_path / "observer.json").plant) == repr(plant)


def test_a_plant_file_gives_delays_in_seconds_or_as_matlab_does(tmp_path):
    model = {"A": [[0.5]], "B": [[1.0]], "C": [[1.0], [2.0]], "Ts": 0.1}
    ours = {"input_delay": 0.25, "output_delay": [0, 0.1], "u_offset": 3, "max_delay": 1}
    (tmp_path / "plant.json").write_text(json.dumps(model | ours))
    scipy.io.savemat(tmp_path / "plant.mat", model | ours)
    for name in ("plant.json", "plant.mat"):
        plant = read_plant(tmp_path / name)
        assert (plant.input_delay, plant.u_offset, plant.max_delay) == (0.25, 3, 1)
        assert plant.output_delay.tolist() == [0, 0.1]
    scipy.io.savemat(
        tmp_path / "sys.mat", {"sys": model | {"InputDelay": 2, "OutputDelay": [0, 0]}}
    )
    plant = read_plant(tmp_path / "sys.mat")
    assert (plant.input_delay, plant.output_delay) == (0.2, 0)
