"""What every observer promises."""

import json
import re

import diffrax
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, DT
from helpers import ROOT, jittered
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

# The logs here are arbitrary signals, which no observer's model is meant to fit.
pytestmark = pytest.mark.filterwarnings("ignore:The log ends with predictions")

N = 400
FIELDS = ("x", "d", "output_disturbance", "y")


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


def test_jit_and_vmap(case):
    logs = [make_log(case, rough=True, seed=seed) for seed in (0, 1)]
    name = case.params[0]
    observers = [
        case.observer,
        case.observer.replace(**{name: 1.02 * case.observer.parameter(name)}),
    ]
    observers[0] = case.observer.replace(**{name: case.observer.parameter(name)})
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(observers, logs, strict=True))
    together = jax.jit(jax.vmap(jo.estimate))(*stacked)
    assert not together.diverged.any()
    for k in (0, 1):
        assert_close(table(together)[k], table(jo.estimate(observers[k], logs[k])))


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


def test_float32_with_epoch_stamps(case):
    log = make_log(case)
    expected = table(jo.estimate(case.observer, log))
    with jax.enable_x64(False):
        single = np.asarray(table(jo.estimate(case.observer, jo.Log(1.7e9 + log.t, log.y, log.u))))
    assert single.dtype == np.float32
    assert_close(single[-100:], expected[-100:], 3e-3)


def test_new_values_do_not_recompile(case, compilations):
    observer = case.observer.replace(**{n: case.observer.parameter(n) for n in case.params})
    jo.estimate(observer, make_log(case))
    changed = observer.replace(**{n: 1.05 * observer.parameter(n) for n in case.params})
    compilations.clear()
    jo.estimate(changed, make_log(case, seed=1))
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


def test_saving_gives_identical_estimates(case, tmp_path):
    observer = case.observer.replace(**{n: 1.03 * case.observer.parameter(n) for n in case.params})
    jo.save(tmp_path / "observer.json", observer)
    loaded = jo.load(tmp_path / "observer.json", getattr(observer.plant, "phi", None))
    assert_close(
        table(jo.estimate(loaded, make_log(case))),
        table(jo.estimate(observer, make_log(case))),
        1e-13,
    )


def test_a_version_1_file_gives_the_estimate_it_always_gave(case):
    name = next(name for name in CASES if CASES[name] is case)
    folder = ROOT / "tests/saved/v1"
    loaded = jo.load(
        folder / f"{re.sub(',? ', '-', name)}.json", getattr(case.observer.plant, "phi", None)
    )
    expected = json.loads((folder / "last-rows.json").read_text())[name]
    assert_close(table(jo.estimate(loaded, make_log(case)))[-1], expected, 1e-7)


def test_an_adaptive_solver_agrees(case):
    log = make_log(case, rough=True)
    general = jo.estimate(case.observer, log, solver=diffrax.Tsit5())
    assert_close(table(jo.estimate(case.observer, log)), table(general), 3e-4)
