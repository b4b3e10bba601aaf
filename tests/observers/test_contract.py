"""What every observer promises."""

import json
import re

import diffrax
import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from c_programs import assert_compiles_clean, valid_when_sanitized
from cases import CASES, DT, functions_of
from helpers import ROOT, jittered
from numpy.testing import assert_allclose, assert_array_equal
from units import converted, other_units

import jaxobs as jo
from jaxobs.errors import InputError
from jaxobs.tuning.objective import Objective

# The logs here are arbitrary signals, which no observer's model is meant to fit.
pytestmark = pytest.mark.filterwarnings("ignore:The log ends with predictions")

N = 400
FIELDS = ("x", "d", "output_disturbance", "y")
KALMAN = {"kalman", "kalman, extended", "kalman, unscented"}
# Version 3 is written only for what version 2 cannot hold.
IN_V3 = {name for name in CASES if name.endswith((", delayed", ", drive"))}
IN_FORMAT = {
    "v1": CASES.keys() - {"sinusoid, narrow", "guarded", *KALMAN, *IN_V3},
    "v2": CASES.keys() - IN_V3,
    "v3": IN_V3,
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    yield CASES[request.param]
    jax.clear_caches()


def make_log(case, rough=False, seed=0):
    """A rough log has jitter, a gap and missing samples, the first among them."""
    rng = np.random.default_rng(seed)
    t = np.arange(N) * DT
    if rough and case.uneven:
        t = jittered(N, DT) + 5 * DT * (np.arange(N) > 330)
    y = np.sin(np.outer(t, 9 + np.arange(case.outputs))) + 0.02 * rng.normal(size=(N, case.outputs))
    u = np.cos(np.outer(t, 1 + np.arange(case.inputs))) if case.inputs else None
    if rough:
        y[rng.random(y.shape) < 0.03] = y[0] = y[200:203] = np.nan
    return jo.Log(t, y, u, dt=DT)


def table(est):
    fields = [getattr(est, name) for name in FIELDS]
    return jnp.concatenate([field for field in fields if field is not None], axis=-1)


def assert_close(actual, expected, tolerance=1e-9):
    assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False
    )


def assert_columns_close(actual, expected, tolerance):
    """Each on its own scale, or a loose tolerance on a large d would cover any error in x."""
    sizes = np.abs(expected).max(axis=0, keepdims=True)
    assert_close(np.asarray(actual) / sizes, np.asarray(expected) / sizes, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("rough", [False, True])
def test_stepping_by_hand_equals_estimate(case, rough):
    log = make_log(case, rough)
    est = jo.estimate(case.observer, log)
    assert est.y.shape == log.y.shape and est.valid.shape == (N,) and est.valid.any()
    state, rows = case.observer.init(DT), []
    for k in range(N):
        held, now = (None, None) if log.u is None else (log.u[max(k - 1, 0)], log.u[k])
        dt = log.t[k] - log.t[max(k - 1, 0)] if rough else None
        state, row = case.observer.step(state, log.y[k], held, dt, u_now=now)
        rows.append(row)
    stepped = jax.tree.map(lambda *row: np.stack(row), *rows)
    assert_close(table(stepped), table(est))
    assert_array_equal(stepped.valid, est.valid)
    assert stepped.extra.keys() == est.extra.keys()
    for name, value in est.extra.items():
        assert_close(stepped.extra[name][-1], value[-1], 1e-7)


@pytest.mark.parametrize("rough", [False, True])
def test_a_later_sample_never_changes_an_earlier_row(case, rough):
    log, k = make_log(case, rough), 310
    y, u = log.y.copy(), None if log.u is None else log.u.copy()
    y[k:] += 1.0
    if u is not None:
        u[k + 1 :] -= 1.0
    before = jo.estimate(case.observer, log)
    after = jo.estimate(case.observer, jo.Log(log.t, y, u, dt=DT))
    assert_array_equal(table(after)[:k], table(before)[:k])
    assert_array_equal(after.y[k], before.y[k])
    assert not np.allclose(table(after)[k : k + 9], table(before)[k : k + 9])


@pytest.mark.slow
def test_under_jit_and_vmap_good_runs_agree_and_bad_ones_are_flagged(case):
    logs = [make_log(case, rough=True, seed=seed) for seed in (0, 1)]
    name = case.params[0]
    observers = [
        case.observer,
        case.observer.replace(**{name: 1.02 * case.observer.parameter(name)}),
    ]
    observers[0] = case.observer.replace(**{name: case.observer.parameter(name)})
    # The last two would be refused if their values could be seen.
    negated = {n: -2 * case.observer.parameter(n) for n in case.params if n in (name, "window")}
    observers += [observers[0].with_parameters(negated)]
    with pytest.raises(InputError):
        observers[2].check(DT)
    runs = list(zip(observers, [*logs, logs[0]], strict=True))
    if case.uneven:
        backwards = logs[0].timeline.intervals * np.where(np.arange(N) == 390, -0.1, 1)
        runs += [(observers[0], eqx.tree_at(lambda g: g.timeline.intervals, logs[0], backwards))]
    together = jax.jit(jax.vmap(jo.estimate))(*jax.tree.map(lambda *a: jnp.stack(a), *runs))
    assert not together.diverged[:2].any()
    assert together.diverged[2:].all() and not together.valid[2:].any()
    for k in (0, 1):
        assert_close(table(together)[k], table(jo.estimate(observers[k], logs[k])))


@pytest.mark.slow
@pytest.mark.parametrize("rough", [False, True])
def test_gradients_match_finite_differences(case, rough):
    log = make_log(case, rough)
    values = {name: np.asarray(case.observer.parameter(name)) for name in case.params}
    start, unravel = jax.flatten_util.ravel_pytree((values, np.ones(())))

    def loss(scale):
        values, gain = unravel(start * scale)
        y = jnp.where(np.isnan(log.y), np.nan, gain * np.nan_to_num(log.y)) if rough else log.y
        scaled = jo.Log(log.t, y, log.u, dt=DT)
        return jnp.log(jnp.mean(table(jo.estimate(case.observer.replace(**values), scaled)) ** 2))

    ones, reverse = np.ones(len(start)), jax.jit(jax.value_and_grad(loss))
    gradient = reverse(ones)[1]
    steps = 1e-6 * np.eye(len(start))
    differences = [(reverse(ones + s)[0] - reverse(ones - s)[0]) / 2e-6 for s in steps]
    assert np.abs(gradient[:-1]).max() > 1e-5
    assert_allclose(gradient, differences, rtol=2e-4, atol=1e-6, equal_nan=False)
    if rough:
        forward = jax.jit(lambda: jax.jvp(loss, (ones,), (ones,))[1])()
        assert_allclose(forward, gradient.sum(), rtol=1e-7, atol=1e-9)


def test_epoch_stamps_and_integer_data(case):
    log = make_log(case)
    counts = np.round(100 * log.y).astype(np.int16)
    expected = jo.estimate(case.observer, jo.Log(log.t, counts.astype(float), log.u))
    stamped = jo.Log((1.7e9 + log.t).tolist(), counts, log.u)
    est = jo.estimate(case.observer, stamped)
    assert_close(table(est), table(expected))
    assert_array_equal(est.t, stamped.t)


@pytest.mark.slow
def test_float32_with_epoch_stamps(case):
    log = make_log(case)
    expected = table(jo.estimate(case.observer, log))
    with jax.enable_x64(False):
        single = np.asarray(table(jo.estimate(case.observer, jo.Log(1.7e9 + log.t, log.y, log.u))))
    assert single.dtype == np.float32
    assert_columns_close(single[-100:], expected[-100:], 3e-3)


@pytest.mark.slow
def test_new_values_do_not_recompile(case, compilations):
    observer = case.observer.replace(**{n: case.observer.parameter(n) for n in case.params})
    jo.estimate(observer, make_log(case))
    changed = observer.replace(**{n: 1.05 * observer.parameter(n) for n in case.params})
    compilations.clear()
    jo.estimate(changed, make_log(case, seed=1))
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


def assert_survives_saving(observer, log, path):
    jo.save(path, observer)
    loaded = jo.load(path, **functions_of(observer))
    assert repr(loaded) == repr(observer)
    assert_close(table(jo.estimate(loaded, log)), table(jo.estimate(observer, log)), 1e-13)


def test_saving_after_replace_gives_identical_estimates(case, tmp_path):
    observer = case.observer.replace(**{n: 1.03 * case.observer.parameter(n) for n in case.params})
    assert_survives_saving(observer, make_log(case), tmp_path / "observer.json")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On the held-out data", "ignore:.* rows that were scored")
def test_another_jittered_log_compiles_nothing_and_a_tuned_observer_saves(
    case, compilations, tmp_path, monkeypatch
):
    def by_differences(objective, z):
        """Gradients have their own test above, and would take most of this one to compile."""
        base, steps = objective.loss_at(z[0]), 1e-6 * np.eye(z.shape[1])
        slopes = [(objective.loss_at(z[0] + step) - base) / 1e-6 for step in steps]
        return np.array([base]), np.array([slopes])

    monkeypatch.setattr(Objective, "losses_and_gradients", by_differences)

    def tuned(seed):
        log = make_log(case, rough=True)
        log = jo.Log(jittered(N, DT, seed) if case.uneven else log.t, log.y, log.u)
        jo.estimate(case.observer, log)
        return jo.tune(case.observer, log, case.params[0], starts=1, steps=6), log

    _, first = tuned(1)
    compilations.clear()
    fit, second = tuned(2)
    assert not compilations and (first.dt != second.dt) == case.uneven
    assert fit.loss < fit.initial_loss
    assert_survives_saving(fit.observer, second, tmp_path / "observer.json")


@pytest.mark.parametrize("version", IN_FORMAT)
def test_a_saved_file_gives_the_estimate_it_always_gave(case, version):
    name, folder = next(name for name in CASES if CASES[name] is case), ROOT / "tests/saved"
    files = (folder / version).glob("last-rows*.json")
    expected = {name: row for file in files for name, row in json.loads(file.read_text()).items()}
    assert expected.keys() == IN_FORMAT[version]
    if name not in expected:
        pytest.skip("this observer is not saved in this format")
    path = folder / version / f"{re.sub(',? ', '-', name)}.json"
    loaded = jo.load(path, **functions_of(case.observer))
    assert_close(table(jo.estimate(loaded, make_log(case)))[-1], expected[name], 1e-7)


@pytest.mark.slow
def test_units_do_not_matter(case):
    log, units = make_log(case, rough=True), other_units(case.observer, np.random.default_rng(0))
    other = jo.Log(log.t * units.t, log.y * units.y, log.u, dt=DT * units.t)
    expected = jo.estimate(case.observer, log)
    est = jo.estimate(converted(case.observer, units), other)
    for name, factor in zip(FIELDS, (units.x, units.d, units.y, units.y), strict=True):
        if getattr(expected, name) is not None:
            assert_close(np.asarray(getattr(est, name)) / factor, getattr(expected, name), 1e-7)
    if expected.x_std is not None:
        assert_allclose(np.asarray(est.x_std) / units.x, expected.x_std, rtol=1e-7)
    assert_array_equal(est.valid, expected.valid)


@pytest.mark.slow
def test_live_and_batch_read_the_same_input_alike(case):
    log = make_log(case, rough=False)
    y = np.ma.masked_equal(np.where(np.arange(N)[:, None] % 50 == 49, -999.0, log.y), -999)
    est, live = (
        jo.estimate(case.observer, jo.Log(log.t, y, log.u)),
        jo.LiveObserver(case.observer, DT),
    )
    u = np.zeros((N, 0)) if log.u is None else log.u
    live.step(y[0] + 5, u[0])
    live.reset()
    forms = (lambda row: row, list, lambda row: row.tolist(), lambda row: row.filled(np.nan))
    rows = [live.step(forms[k // 50 % 4](y[k]), u[max(k - 1, 0)], u_now=u[k]) for k in range(N)]
    stepped = jax.tree.map(lambda *row: np.stack(row), *rows)
    assert_close(table(stepped), table(est))
    assert_array_equal(stepped.valid, est.valid)
    for bad, message in (
        (np.full(case.outputs, np.inf), "infinite"),
        (np.zeros(case.outputs + 1), "output"),
        (["one"] * case.outputs, "real numbers"),
    ):
        with pytest.raises(InputError, match=message):
            live.step(bad, u[0])


@pytest.mark.slow
def test_an_automatic_start_waits_for_the_first_sample_and_looks_no_further(case):
    log = make_log(case, rough=False)
    y = np.vstack([np.full((3, case.outputs), np.nan), log.y[3:] + 0.5])
    est = jo.estimate(case.observer, jo.Log(log.t, y, log.u), "auto")
    if est.x is not None:
        assert not est.valid[:3].any()
        assert_allclose(est.y[3], y[3], rtol=1e-9)
    y[4:] += 1
    assert_array_equal(
        table(jo.estimate(case.observer, jo.Log(log.t, y, log.u), "auto"))[:4], table(est)[:4]
    )


def test_valid_tells_the_truth_in_a_hole(case):
    log, k = make_log(case), np.arange(N)[:, None]

    def valid(hole):
        y = np.where(hole, np.nan, log.y)
        return np.asarray(jo.estimate(case.observer, jo.Log(log.t, y, log.u), throw=False).valid)

    lost = valid(k >= 130)
    assert lost[129] and not lost[-10:].any()
    assert valid((k >= 20) & (k < 250))[-1]


@pytest.mark.slow
def test_an_adaptive_solver_agrees(case):
    log = make_log(case, rough=True)
    default = table(jo.estimate(case.observer, log))
    general = table(jo.estimate(case.observer, log, solver=diffrax.Tsit5()))
    if case.has_flow:
        assert not np.array_equal(general, default), "the solver was not used"
        assert_columns_close(default, general, case.solver_error)
    else:
        # A solver is for the flows, so with none it is accepted and changes nothing.
        assert_array_equal(general, default)


@pytest.mark.slow
def test_c_in_float64_equals_estimate(case, tmp_path):
    log = make_log(case, rough=True)
    code = jo.export_c(case.observer, DT, tmp_path, dtype="float64", uneven=case.uneven)
    est, expected = code.estimate(log), jo.estimate(case.observer, log)
    assert_close(table(est), table(expected))
    assert_array_equal(est.valid, expected.valid)
    assert_array_equal(valid_when_sanitized(code, log, float, case.inputs), expected.valid)
    assert est.extra.keys() == expected.extra.keys()
    for name, value in expected.extra.items():
        assert_allclose(est.extra[name][100:], value[100:], rtol=1e-6, atol=1e-9)
    if expected.x_std is not None:
        assert_allclose(est.x_std, expected.x_std, rtol=1e-9)


@pytest.mark.slow
def test_c_in_float32_is_close_and_clean(case, tmp_path):
    log = make_log(case)
    is_lost = np.isin(np.arange(N), (0, 1, 2, 150, 151, 260))[:, None]
    log = jo.Log(log.t, np.where(is_lost, np.nan, log.y + 0.5), log.u)
    code = jo.export_c(case.observer, DT, tmp_path, x0="auto")
    est, expected = code.estimate(log), jo.estimate(case.observer, log, "auto")
    assert est.y.dtype == np.float32
    assert_columns_close(table(est), table(expected), 3e-4)
    assert_array_equal(est.valid, expected.valid)
    assert_compiles_clean(code)
