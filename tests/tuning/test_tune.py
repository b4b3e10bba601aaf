import gc
import io
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from cases import Smoother
from helpers import assert_same_poles, jittered
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.cli import demo
from jaxobs.errors import message_of, with_options
from jaxobs.tuning import objective
from jaxobs.tuning.coordinates.poles import PoleCoordinates

WALK = jo.Scenario(Smoother.plant, np.arange(2000), noise=1.0, process_noise=0.5)
OPTIMUM = float(jo.kalman_gain(Smoother.plant, 0.25, 1)[0, 0])
SLOW = Smoother(np.array(0.01))


@pytest.fixture(scope="module")
def log():
    return jo.simulate(WALK, key=0)


def error(gain, log, rows=slice(200, None)):
    return float(np.mean((jo.estimate(Smoother(np.array(gain)), log).x - log.x)[rows] ** 2))


def test_it_finds_scipys_minimum_and_reports_held_out_data(log):
    fit = jo.tune(SLOW, log)
    early, late = slice(200, 1640), slice(1640, None)
    best = scipy.optimize.minimize_scalar(error, bounds=(0.01, 1), args=(log, early))
    assert_allclose([fit.observer.gain, fit.loss], [best.x, best.fun], rtol=1e-3)
    assert_allclose(fit.initial_loss, error(0.01, log, early))
    assert_allclose(fit.validation_loss, error(fit.observer.gain, log, late))
    assert 0 < fit.validation_error < 0.3 * fit.validation_loss
    assert fit.converged and not fit.at_bounds and (np.diff(fit.history) <= 0).all()
    assert "on held-out data" in repr(fit)
    assert_array_equal(
        jo.plot_history(fit, ax=Figure().subplots()).lines[0].get_ydata(), fit.history
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_parameters_scale_does_not_matter(log, unit):
    scaled = jo.tune(Smoother(np.array(0.01 * unit), unit), log)
    assert_allclose(scaled.observer.gain / unit, jo.tune(SLOW, log).observer.gain, rtol=1e-6)


def test_it_is_never_worse_than_what_it_was_given(log):
    best = jo.tune(SLOW, log, holdout=0).observer
    again = jo.tune(best, log)
    assert again.loss <= again.initial_loss
    assert_allclose(again.loss, error(again.observer.gain, log, slice(200, 1640)))
    wild = jo.tune(best, log, optimizer=optax.sgd(1e4), steps=20, holdout=0)
    assert wild.loss <= wild.initial_loss
    assert error(wild.observer.gain, log) <= error(best.gain, log)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.5), optax.lbfgs()])
def test_any_optax_optimiser(log, optimizer):
    start = Smoother(np.array(0.1))
    fit, default = jo.tune(start, log, optimizer=optimizer), jo.tune(start, log)
    assert_allclose(fit.loss, default.loss, rtol=1e-3)
    assert not np.array_equal(fit.history, default.history)


def test_bounds_are_respected_and_resting_on_one_is_reported(log):
    for bounds, expected in [((0, 0.2), 0.2), ((0.7, None), 0.7)]:
        fit = jo.tune(Smoother(np.array(OPTIMUM)), log, bounds={"gain": bounds})
        assert_allclose(fit.observer.gain, expected)
        assert fit.at_bounds == ("gain",) and "resting on a bound" in repr(fit)


@pytest.mark.slow
def test_without_truth_over_several_logs_and_steps(log):
    y = np.where(np.arange(2000)[:, None] % 17 == 3, np.nan, log.y)
    logs = [jo.Log(log.t[:n], y[:n]) for n in (2000, 700)]
    fit = jo.tune(SLOW, logs, skip=50, holdout=0)
    squares = np.concatenate([(jo.estimate(fit.observer, g).y - g.y)[50:] ** 2 for g in logs])
    assert fit.loss_name == "prediction" and abs(fit.observer.gain - OPTIMUM) < 0.06
    assert_allclose(fit.loss, np.nanmean(squares))
    ahead = jo.tune(SLOW, logs[0], skip=50, holdout=0, horizon=5)
    held = np.repeat(jo.estimate(ahead.observer, logs[0]).y[::5], 5, axis=0)
    assert_allclose(ahead.loss, np.nanmean((held - y)[50:] ** 2))


@pytest.mark.slow
def test_a_users_loss_and_weights(log):
    absolute = jo.tune(SLOW, log, skip=200, loss=lambda est, log: jnp.abs(est.x - log.x).mean() - 5)
    assert_allclose(
        absolute.loss + 5, np.abs(jo.estimate(absolute.observer, log).x - log.x)[200:].mean()
    )
    assert abs(absolute.observer.gain - OPTIMUM) < 0.06 and absolute.validation_loss is None
    by_sample = jo.tune(SLOW, log, loss=lambda est, log: 3 * (est.x - log.x) ** 2)
    weighted = jo.tune(SLOW, log, weights={"x": 3})
    assert_allclose(by_sample.validation_loss, weighted.validation_loss, rtol=1e-3)


@pytest.mark.slow
def test_scenarios_repeat_with_their_key_and_a_tail_guards_the_worst_runs():
    def randomize(key):
        return {"noise": jnp.where(jax.random.uniform(key) < 0.25, 4.0, 0.3)}

    mixed = jo.Scenario(Smoother.plant, np.arange(500), process_noise=0.5, randomize=randomize)
    mean, again, other = (jo.tune(SLOW, mixed, key=key, runs=32) for key in (1, 1, 2))
    assert_array_equal(mean.history, again.history)
    assert other.loss != mean.loss and 0 < abs(mean.validation_loss - mean.loss) < np.inf
    tail = jo.tune(SLOW, mixed, key=1, runs=32, tail=0.1)
    assert_allclose(tail.observer.gain, jo.kalman_gain(Smoother.plant, 0.25, 16)[0, 0], rtol=0.2)
    assert tail.observer.gain < 0.75 * mean.observer.gain


def test_ctrl_c_returns_the_best_so_far(log, monkeypatch):
    calls, gradients = [], objective._gradients

    def interrupted(*arguments):
        if len(calls) == 4:
            raise KeyboardInterrupt
        calls.append(1)
        return gradients(*arguments)

    monkeypatch.setattr(objective, "_gradients", interrupted)
    fit = jo.tune(SLOW, log)
    assert fit.interrupted and not fit.converged and fit.loss < fit.initial_loss
    assert_allclose(fit.loss, error(fit.observer.gain, log, slice(200, 1640)))


@pytest.mark.slow
def test_theta_stays_inside_the_sampling_limit():
    t = np.arange(1000) * 0.01
    observer = jo.HighGainObserver(jo.TriangularPlant(2), 1000.0)
    fit = jo.tune(
        observer, jo.Log(t, np.sin(t)), loss=lambda est, log: jnp.mean((est.d + log.y) ** 2)
    )
    assert fit.initial_loss == np.inf and 0.01 < fit.observer.sampling_limit() < 0.015


class Spring(eqx.Module):
    stiffness: float
    network: eqx.nn.MLP

    def __call__(self, x, u):
        return jnp.array([0, self.network(x[1:]) - self.stiffness * x[0]])


@pytest.mark.slow
def test_plant_parameters_and_a_neural_phi():
    t = np.arange(600) * 0.02
    log = jo.Log(t, np.cos(2 * t), x=np.stack([np.cos(2 * t), -2 * np.sin(2 * t)], axis=1), d=0 * t)
    network = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    observer = jo.HighGainObserver(jo.TriangularPlant(2, Spring(1.0, network)), 5.0)
    fit = jo.tune(observer, log, ["stiffness", "phi.network"], skip=4, steps=60)
    assert_allclose(fit.observer.plant.phi.stiffness, 4, rtol=0.01)
    assert fit.validation_loss < 1e-4 * fit.initial_validation_loss


@pytest.mark.slow
def test_real_poles_become_the_kalman_filters_complex_ones():
    plant = jo.LinearPlant([[1, 0.1], [0, 1]], None, [1, 0], dt=0.1)
    scenario = jo.Scenario(plant, np.arange(2000) * 0.1, noise=1.0, process_noise=(0, 0.3))
    start = jo.LuenbergerObserver(plant, 0.2)
    kalman = jo.LuenbergerObserver(plant, gain=jo.kalman_gain(plant, (0, 0.09), 1))
    assert_same_poles(jo.tune(start, scenario).observer.poles, kalman.poles, 0.01)
    bounded = jo.tune(start, scenario, bounds={"poles": (0, 0.5)})
    assert np.abs(bounded.observer.poles).max() < 0.5 + 1e-9 and bounded.at_bounds == ("poles",)


@pytest.mark.slow
def test_the_functional_observers_free_gain():
    plant = jo.LinearPlant(0.9, None, 1, G=1, dt=1)
    log = jo.simulate(
        jo.Scenario(plant, np.arange(2000), d=lambda t: jnp.sin(t / 50), noise=0.3), 0
    )
    by_gain, by_poles = (
        jo.tune(jo.FunctionalObserver(plant), log, name) for name in ("Z", "poles")
    )
    assert_allclose(by_gain.loss, by_poles.loss, rtol=1e-4)
    poles = np.linspace(0.3, 0.9, 31)
    estimates = [jo.estimate(by_poles.observer.replace(poles=pole), log) for pole in poles]
    grid = [np.mean(((e.x - log.x) ** 2 + (e.d - log.d) ** 2)[200:1640]) for e in estimates]
    assert by_gain.loss <= min(grid)


@pytest.mark.slow
def test_every_point_of_the_pole_coordinates_is_valid():
    rng, region = np.random.default_rng(0), jo.Poles((0.5, 20), damping=0.4)
    start = np.array([-1, -1, -2 + 1j, -2 - 1j, -3])
    free, tied = (
        PoleCoordinates(start, region),
        PoleCoordinates(np.poly(start)[1:], jo.Polynomial(region, 1, "theta")),
    )
    for z in rng.uniform(*free.box, (30, 5)):
        poles, gains = np.asarray(free.decode(z)), np.asarray(tied.decode(z))
        assert np.isrealobj(np.poly(poles)) and poles.real.max() < -0.4999
        assert np.abs(poles).max() < 20.001 and (-poles.real / np.abs(poles)).min() > 0.3999
        assert np.abs(np.roots([1, *gains])).max() < 20.001 and gains[-1] > 14.999


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": ["speed"]}, "no parameter 'speed'. Its parameters are: gain"),
        ({"params": []}, "nothing to tune"),
        ({"bounds": {"speed": (0, 1)}}, "only .* are being tuned"),
        ({"bounds": {"gain": (1, 0)}}, "no valid value"),
        ({"loss": "best"}, "loss must be one of"),
        ({"loss": "tracking"}, "controller and a reference"),
        ({"weights": {"d": 1}}, "needs d in both"),
        ({"skip": 1e4}, "skip must be between"),
        ({"optimizer": "adam"}, "optax.adam"),
    ],
)
def test_bad_arguments_are_explained(log, arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.tune(SLOW, log, **arguments)


@pytest.mark.parametrize(
    ("loss", "advice"),
    [
        ("likelihood", "use --loss prediction."),
        ("band", "with --narrow."),
        ("estimation", "use --loss prediction."),
    ],
)
def test_advice_on_the_loss_knows_the_command_lines_options(log, loss, advice):
    with pytest.raises(ValueError, match=f"The {loss}") as caught:
        jo.tune(SLOW, jo.Log(log.t, log.y), loss=loss)
    assert with_options(message_of(caught.value)).endswith(advice)


def test_the_progress_bar_suits_a_legacy_code_page_and_no_console(log, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp437", write_through=True)
    for stream in (console, None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert len(jo.tune(SLOW, log, steps=3, progress=True).history) == 4
    assert b"tuning" in console.buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 2000])
def test_without_truth_a_noisy_log_gets_nearly_the_best_theta(missing):
    t = np.arange(12_000) * 0.002
    y = 10 + np.sin(t) + 0.05 * np.random.default_rng(0).normal(size=len(t))
    y[:missing] = np.nan
    log, observer = jo.Log(t, y), jo.HighGainObserver(jo.TriangularPlant(2), 10.0)

    def velocity_error(theta):
        return np.std((jo.estimate(observer.replace(theta=theta), log).x[:, 1] - np.cos(t))[4000:])

    best = min(map(velocity_error, np.geomspace(3, 30, 20)))
    assert velocity_error(jo.tune(observer, log).observer.theta) < 1.15 * best


def test_an_entry_that_starts_near_zero_still_moves():
    plant = jo.LinearPlant([[0, 1], [-1, -0.1]], None, [1, 0]).discretize(0.1)
    scenario = jo.Scenario(plant, np.arange(2000) * 0.1, noise=0.1, process_noise=(0, 0.1))
    fit = jo.tune(jo.LuenbergerObserver(plant, gain=(0.1, 1e-8)), scenario)
    assert_allclose(fit.observer.gain, jo.kalman_gain(plant, (0, 0.01), 0.01), rtol=0.05)


def test_in_closed_loop_feedthrough_does_not_count_as_prediction_error():
    plant = jo.LinearPlant(0.5, 1, 1, 1, dt=1)
    loop = jo.Scenario(plant, np.arange(50), controller=lambda t, est: t % 2)
    assert jo.tune(jo.LuenbergerObserver(plant, 0.2), loop, loss="prediction", steps=0).loss < 1e-20


def test_held_out_samples_only_validate_and_warn(log):
    start, late = Smoother(np.array(0.1)), np.arange(2000)[:, None] >= 1640
    expected = jo.tune(start, log)
    noisy = log.y + 30 * late * np.random.default_rng(0).normal(size=log.y.shape)
    with pytest.warns(
        jo.AccuracyWarning, match="held-out data the tuned observer is worse"
    ) as seen:
        fits = [jo.tune(start, jo.Log(log.t, noisy, x=log.x))]
    assert with_options(message_of(seen.pop(jo.AccuracyWarning).message)).endswith("--holdout 0.")
    fits += [jo.tune(start, jo.Log(log.t, np.where(late, 1e300, log.y), x=log.x))]
    for fit in fits:
        assert fit.observer.gain == expected.observer.gain
        assert_array_equal(fit.history, expected.history)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 3])
def test_padding_does_not_reach_the_gradient(horizon):
    plant, rng = jo.LinearPlant([[0, 1], [100, 0]], None, [1, 0]), np.random.default_rng(0)
    long, short = (rng.normal(size=n) for n in (9000, 1000))
    short[-1] = np.nan
    logs = [jo.Log(np.arange(len(y)) * 0.01, y) for y in (long, short)]
    observer = jo.LuenbergerObserver(plant, (-60, -70))
    fit = jo.tune(observer, logs, skip=1.0, holdout=0, horizon=horizon)
    assert fit.converged and fit.loss < 0.8 * fit.initial_loss
    if horizon == 1:
        errors = [(jo.estimate(fit.observer, g, "auto").y - g.y)[100:] for g in logs]
        assert_allclose(fit.loss, np.nanmean(np.concatenate(errors) ** 2))


PAUSING = {
    "apply_every": optax.chain(optax.adam(0.1), optax.apply_every(4)),
    "MultiSteps": optax.MultiSteps(optax.adam(0.3), 4),
    "schedule": optax.adam(optax.linear_schedule(0, 0.3, 10, transition_begin=5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAUSING)
def test_a_pause_is_not_convergence(log, name):
    start = Smoother(np.array(0.1))
    fit = jo.tune(start, log, optimizer=PAUSING[name])
    assert_allclose(fit.loss, jo.tune(start, log).loss, rtol=1e-3)
    assert not jo.tune(start, log, optimizer=PAUSING[name], steps=5).converged


def test_an_optimiser_that_needs_more_is_refused_by_name(log):
    with pytest.raises(ValueError, match="cannot drive.*lookahead"):
        jo.tune(SLOW, log, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_the_same_call_again_compiles_and_keeps_nothing(log, optimizer, compilations):
    def left_after(calls):
        for _ in range(calls):
            jo.tune(SLOW, log, optimizer=optimizer, steps=5)
        gc.collect()
        return len(gc.get_objects())

    before = left_after(2)
    compilations.clear()
    assert left_after(5) - before < 50 and not compilations


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("bounds", [None, {"gain": (-1e9, 1e9)}], ids=["free", "idle bound"])
def test_the_units_of_a_state_do_not_matter(unit, bounds):
    units, A = np.array([1, unit]), 0.99 * np.array([[0.98, 0.1], [-0.1, 0.98]])
    plant = jo.LinearPlant(A * np.outer(units, 1 / units), None, [1, 0], dt=1)
    scenario = jo.Scenario(plant, np.arange(1000), noise=0.1, process_noise=0.1 * units)
    options = {"weights": {"x": units**-2.0}, "bounds": bounds}
    kalman = jo.LuenbergerObserver(plant, gain=jo.kalman_gain(plant, units**2, 1))
    best = jo.tune(kalman, scenario, steps=0, **options).loss
    for start in [(0.1, 0), (0.1, 1e-7 * unit)]:
        fit = jo.tune(jo.LuenbergerObserver(plant, gain=start), scenario, **options)
        assert fit.converged and not fit.at_bounds and 0.99 * best < fit.loss <= best


@pytest.mark.slow
def test_a_stiff_phi_tunes_and_sweeps_with_the_solver_that_the_error_advises():
    plant = jo.TriangularPlant(2, lambda x, u: jnp.array([0, -1e5 * x[1]]))
    observer, t = jo.HighGainObserver(plant, 5.0), np.arange(30) * 0.01
    scenario = jo.Scenario(jo.TriangularPlant(2), t, (1, 0), noise=0.01, solver=jo.RK4())
    log, solver = jo.simulate(scenario, 0), diffrax.Kvaerno3()
    with pytest.raises(jo.DivergenceError, match="solver="):
        jo.estimate(observer, log)
    fit = jo.tune(observer, log, weights={"x": (1, 0)}, steps=3, solver=solver)
    assert fit.loss < 0.1 * fit.initial_loss
    runs = jo.sweep(fit.observer, scenario, 0, 2, solver=solver)
    assert not runs.diverged.any() and runs.rmse_x[:, 0].max() < 0.5


@pytest.mark.slow
def test_a_loss_made_mostly_of_invalid_rows_is_reported():
    t, lag = np.arange(100) * 0.01, jo.LinearPlant(-1, None, 1)
    with pytest.warns(jo.AccuracyWarning, match="100% of the rows that were scored"):
        jo.tune(jo.MixingObserver(lag, 4.5, -2), jo.Log(t, t), "poles", steps=0)


@pytest.mark.slow
def test_another_jittered_log_compiles_nothing(compilations):
    def tuned(seed):
        t = jittered(500, 0.01, seed)
        return jo.tune(jo.HighGainObserver(jo.TriangularPlant(1)), jo.Log(t, np.sin(t)), steps=3)

    first = tuned(0)
    compilations.clear()
    assert tuned(1).loss != first.loss and not compilations


def test_a_given_value_outside_the_usual_range_is_kept_if_it_is_better(log):
    class Timid(Smoother):
        def domains(self, dt):
            return {"gain": jo.Positive(upper=0.1)}

    fit = jo.tune(Timid(np.array(OPTIMUM)), log)
    assert fit.observer.gain == OPTIMUM and fit.loss == fit.initial_loss < fit.start_losses[0]


def test_no_step_is_taken_that_the_observers_own_check_refuses(log):
    class Checked(Smoother):
        def check(self, dt=None):
            if self.gain > 0.2:
                raise ValueError("too fast")

    fit = jo.tune(Checked(np.array(0.1)), log)
    assert 0.199 < fit.observer.gain <= 0.2 and fit.at_bounds == ("gain",)


@pytest.mark.slow
@pytest.mark.long_runs
def test_a_kink_in_the_coordinates_is_not_taken_for_the_optimum():
    scenario, options = demo.scenario(noise=0.01), {"skip": demo.SKIP, "x0": demo.START, "runs": 4}
    starts = (jo.HighGainObserver(scenario.plant, theta, (6, 11, 6)) for theta in (2.9, 3.01, 3.2))
    losses = [jo.tune(start, scenario, ["theta", "gains"], **options).loss for start in starts]
    assert_allclose(losses, losses[-1], rtol=1e-3)
