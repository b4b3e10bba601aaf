"""What `export_c` promises, beyond the numbers that the contract suite compares."""

import copy
import os
import re
import shutil
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from c_programs import STRICT, assert_compiles_clean, run, valid_when_sanitized
from cases import LOADED, OSCILLATOR, SPRING, Smoother
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo
from jaxobs.cli.main import main
from jaxobs.errors import message_of, with_options
from jaxobs.export.c.check import report_with_options

DT = 0.01
T = np.arange(600) * DT
NOISE = np.random.default_rng(0).normal(size=len(T))
LOG = jo.Log(T, np.where(T % 1 < 0.02, np.nan, 2 + np.sin(3 * T) + 0.01 * NOISE), np.cos(T))
CHAIN = jo.HighGainObserver(jo.TriangularPlant(2), 20.0)


def with_phi(phi):
    return jo.HighGainObserver(jo.TriangularPlant(2, phi), 20.0)


def assert_equals_estimate(observer, folder, log=LOG, skip=0, **options):
    code = jo.export_c(observer, DT, folder, dtype="float64", overwrite=True, **options)
    est, expected = code.estimate(log), jo.estimate(observer, log, options.get("x0"))
    assert_allclose(est.y[skip:], expected.y[skip:], rtol=1e-9, atol=1e-11)
    if expected.x is not None:
        assert_allclose(est.x[skip:], expected.x[skip:], rtol=1e-9, atol=1e-9)
    assert_array_equal(est.valid, expected.valid)
    return code


def statements(code):
    return code.source.read_text().count(";")


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x, u):
        return self.layers(jnp.concatenate([x, u]))


@pytest.mark.slow
def test_a_network_is_translated_and_its_code_does_not_grow_with_its_layers(tmp_path):
    def observer(width):
        return with_phi(Network(eqx.nn.MLP(3, 2, width, 2, jnp.tanh, key=jax.random.key(0))))

    code = assert_equals_estimate(observer(40), tmp_path)
    assert valid_when_sanitized(code, LOG, float, inputs=1).all()
    assert statements(jo.export_c(observer(90), DT, tmp_path, "wide", "float64")) <= statements(
        code
    )


@pytest.mark.slow
def test_a_ring_is_updated_in_place_and_the_code_does_not_grow_with_it(tmp_path):
    short, long = (
        jo.export_c(jo.MixingObserver(OSCILLATOR, period, -2), DT, tmp_path, f"ring{period}")
        for period in (1, 50)
    )
    assert statements(short) == statements(long) and long.state_bytes > 30 * short.state_bytes
    step = long.source.read_text().split("ring50_advance", 1)[1]
    # The search for a sample stops early, and no other loop is as long as the ring.
    loops = re.findall(r"for \(.* < (\d+)( && \w+)?;", step)
    assert 0 < len(loops) == step.count("for (")
    assert all(int(rounds) < 100 or stops_early for rounds, stops_early in loops)
    assert re.search(r"state->s\d+_\w*values\[v\d+\] = ", step)


@pytest.mark.slow
def test_two_exports_link_into_one_cpp_program_and_init_takes_a_start(tmp_path):
    luenberger = jo.LuenbergerObserver(LOADED, -5)
    jo.export_c(CHAIN, DT, tmp_path, "one", x0="auto")
    jo.export_c(luenberger, DT, tmp_path, "Two", "float64", x0=(1, 2))
    (tmp_path / "main.cpp").write_text("""
        #include <cstdio>
        #include "one.h"
        #include "Two.h"
        int main() {
            one_state a; one_estimate p; Two_state b; Two_estimate q;
            const float y[] = {7}, x0[] = {3, 4};
            const double z[] = {7}, u[] = {1}, u_now[] = {5};
            one_init(&a, NULL), one_step(&a, y, NULL, &p), printf("%.17g ", p.x[0]);
            one_init(&a, x0), one_step(&a, y, NULL, &p), printf("%.17g ", p.x[1]);
            one_step_full(&a, y, NULL, NULL, ONE_DT, &p), printf("%d ", p.valid);
            one_step_full(&a, y, NULL, NULL, 2 * ONE_DT, &p), printf("%d ", p.valid);
            Two_init(&b, NULL), Two_step(&b, z, u, &q), printf("%.17g ", q.y[0]);
            Two_step_full(&b, z, u, u_now, TWO_DT, &q), printf("%.17g ", q.y[0]);
        }
    """)
    run("cc", "-c", "one.c", "Two.c", cwd=tmp_path)
    run("c++", *STRICT, "main.cpp", "one.o", "Two.o", cwd=tmp_path)
    live = jo.LiveObserver(luenberger, DT, (1, 2))
    expected = [7, 4, 1, 0, live.step(7, 1).y[0], live.step(7, 1, u_now=5).y[0]]
    assert_allclose(np.array(run(tmp_path / "a.out").split(), float), expected, rtol=1e-12)
    # Read-only data and code, but nothing that can change; and no library but math.
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "Two.o").splitlines()]
    assert ["T", "Two_step"] in symbols
    assert {kind for kind, name in symbols if "stack_chk" not in name} <= set("TtRr")
    fast = subprocess.run(["cc", "-ffast-math", "-c", "one.c"], cwd=tmp_path, capture_output=True)
    assert fast.returncode and b"-fno-fast-math" in fast.stderr


@pytest.mark.slow
def test_another_process_writes_the_same_text(tmp_path):
    observer = jo.GuardedObserver(jo.KalmanObserver(LOADED, 1.0, 0.1), wrap=7.0, gate=6)
    jo.save(tmp_path / "saved.json", observer)
    code = jo.export_c(observer, DT, tmp_path)
    script = f"import jaxobs as jo; jo.export_c(jo.load('saved.json'), {DT}, 'other')"
    run(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "1"})
    for path in (code.header, code.source):
        assert path.read_text() == (tmp_path / "other" / path.name).read_text()


class Awkward(Smoother):
    note: str = eqx.field(static=True, default="*/ boom(); /* ??/\n\u202e \\")

    def __repr__(self):
        return f"{self.note}\n{object()}"

    def readout(self, design, x, sample):
        keys = ("int", "a b", "a-b", "NAN", "2", self.note, "{0}", "")
        return jo.Estimate(x=x, extra={key: x + k for k, key in enumerate(keys)})


def test_users_text_stays_in_its_comment(tmp_path):
    code = jo.export_c(observer := Awkward(jnp.array(0.3)), 1.0, tmp_path, dtype="float64")
    assert_compiles_clean(code)
    assert "0x" not in code.header.read_text()
    log = jo.Log(np.arange(len(T)), LOG.y)
    found, expected = code.estimate(log).extra, jo.estimate(observer, log).extra
    assert len(found) == len(expected) == 8
    for key, value in expected.items():
        assert_allclose(found[key], value)
    for name in ("a b", "a;", "_a", "", "ü", "../a", "a\n", None):
        with pytest.raises(ValueError, match="name must be up to 48 letters"):
            jo.export_c(CHAIN, DT, tmp_path, name)
    with pytest.raises(ValueError, match="would hide C's own header"):
        jo.export_c(CHAIN, DT, tmp_path, "math")


def test_what_cannot_be_translated_is_named_with_its_line_and_nothing_is_written(tmp_path):
    def phi(x, u):
        unused = jnp.linalg.svd(jnp.outer(x, x))
        return jnp.fft.fft(x).real + 0 * len(unused)

    line = phi.__code__.co_firstlineno + 2
    with pytest.raises(ValueError, match=rf"`fft` cannot.*phi at .*test_c.py:{line}\."):
        jo.export_c(with_phi(phi), DT, tmp_path / "new")
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "observer.c").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jo.export_c(CHAIN, DT, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "observer_step" in jo.export_c(CHAIN, DT, tmp_path, overwrite=True).source.read_text()


@pytest.mark.slow
def test_the_number_of_inputs_is_found_from_phi(tmp_path):
    phis = [lambda x, u: -x, lambda x, u: u.sum() - x, lambda x, u: u[0] - x, lambda x, u: u[2] - x]
    for phi, inputs in zip(phis, (0, 1, 1, 3), strict=True):
        code = jo.export_c(with_phi(phi), DT, tmp_path, overwrite=True)
        assert f"OBSERVER_INPUTS {inputs} " in code.header.read_text()
    with pytest.raises(ValueError, match="inputs=4"):
        code.estimate(jo.Log(T, LOG.y, np.ones((len(T), 4))))


@pytest.mark.slow
def test_a_smooth_input_and_three_tones(tmp_path):
    smooth = jo.Log(T, LOG.y, LOG.u, smooth_input=True)
    code = assert_equals_estimate(jo.HighGainObserver(SPRING), tmp_path, smooth, smooth_input=True)
    with pytest.warns(jo.AccuracyWarning, match="smooth_input=False"):
        code.estimate(LOG)
    assert code.check(LOG).differences["x[1]"] < 1e-12
    log = jo.Log(T, np.sin(np.outer(T, (20, 33, 50))).sum(axis=1) + 1e-3 * NOISE)
    # Its first fits have fewer samples than unknowns, and rest on rounding.
    code = assert_equals_estimate(jo.SinusoidObserver(None, 3, band=(15, 60)), tmp_path, log, 100)
    assert_allclose(code.estimate(log).extra["frequencies"][-1], (20, 33, 50), rtol=1e-3)


def test_live_equals_the_live_observer_and_refuses_what_it_does(tmp_path):
    observer = jo.GuardedObserver(jo.LuenbergerObserver(LOADED, -5), gate=6)
    live = jo.export_c(observer, DT, tmp_path, dtype="float64", uneven=True).live()
    live.step(5, 1)
    assert_array_equal(copy.copy(live).step(6, 1).x, live.step(6, 1).x)
    live.reset()
    rows, expected = (
        [each.step(LOG.y[k], 0.5, DT * (1 + k % 3), u_now=LOG.u[k]) for k in range(99)]
        for each in (live, jo.LiveObserver(observer, DT))
    )
    for row, other in zip(rows, expected, strict=True):
        assert jax.tree.structure(row) == jax.tree.structure(other)
        assert_allclose(*(np.hstack(jax.tree.leaves(r)) for r in (row, other)), atol=1e-9)
    for bad, message in [
        ((np.inf, 0), "infinite"),
        (([1, 2], 0), "output"),
        ((1,), "input"),
        ((1, np.nan), r"\bu\b.*finite"),
        ((1, 0, -1.0), "positive"),
        (("one", 0), "real"),
    ]:
        with pytest.raises(ValueError, match=message):
            live.step(*bad)


@pytest.mark.slow
def test_a_log_of_other_times_is_refused(tmp_path):
    slower = jo.Log(2 * T, 3 * 2 * T)
    assert_allclose(
        jo.export_c(CHAIN, DT, tmp_path, "any", uneven=True).estimate(slower).x[-1, 1], 3, rtol=1e-3
    )
    code = jo.export_c(CHAIN, DT, tmp_path)
    jittered = jo.Log(T + 1e-4 * NOISE, LOG.y)
    for call in (
        lambda: code.estimate(jittered),
        lambda: code.estimate(jo.Log(2 * T, LOG.y)),
        lambda: code.check(jo.Log(2 * T, LOG.y)),
        lambda: [live.step(0, dt=2 * DT) for live in [code.live()] * 2],
    ):
        with pytest.raises(ValueError, match="uneven=True") as refusal:
            call()
        assert "with --uneven" in with_options(message_of(refusal.value))
    assert (check := code.check(jittered)) and "exactly 0.01 s" in " ".join(repr(check).split())
    kept = np.arange(len(T)) % 10 != 5
    lacking = code.check(jo.Log(T[kept], LOG.y[kept]))
    assert "lacks 60" in " ".join(repr(lacking).split())
    assert "uneven=True." in repr(lacking) and "--uneven." in report_with_options(lacking)


@pytest.mark.parametrize("gain", [2.1, 9.0])
def test_divergence_is_reported_where_estimate_reports_it(gain, tmp_path):
    observer, log = Smoother(jnp.array(gain)), jo.Log(np.arange(len(T)), LOG.y)
    code = jo.export_c(observer, 1.0, tmp_path, dtype="float64")
    est, expected = code.estimate(log, throw=False), jo.estimate(observer, log, throw=False)
    assert est.diverged and est.diverged_at == expected.diverged_at
    assert_array_equal(est.valid, expected.valid)
    with pytest.raises(jo.DivergenceError):
        code.estimate(log)
    with pytest.raises(jo.DivergenceError):
        [live.step(1.0) for live in [code.live()] * 9999]


def test_a_loop_that_does_not_end_gives_up_and_says_so(tmp_path):
    class Searching(Smoother):
        def jump(self, design, x, sample):
            return jax.lax.while_loop(lambda x: x[0] < sample.y[0], lambda x: x + self.gain, x)

    live = jo.export_c(Searching(jnp.array(1.0)), 1.0, tmp_path).live()
    assert live.step(5000).x == 5000
    with pytest.raises(jo.DivergenceError):
        live.step(1e9)

    class SlowToStart(Smoother):
        def start(self, design, x0):
            return jax.lax.while_loop(lambda x: x[0] < 1e6, lambda x: x + 1, x0)

    with pytest.raises(jo.DivergenceError):
        jo.export_c(SlowToStart(jnp.array(0.3)), 1.0, tmp_path, "slow").live().step(1.0)


@pytest.mark.slow
def test_check_tells_an_offset_that_float32_cannot_hold(tmp_path):
    single, double = (
        jo.export_c(CHAIN, DT, tmp_path, dtype, dtype, "auto") for dtype in ("float32", "float64")
    )
    good, far = single.check(LOG), jo.Log(T, LOG.y + 5e6)
    assert good and good.lasts == np.inf and repr(good).startswith("float32 is enough")
    assert 0 < good.differences["x[1]"] < 1e-4
    assert not (bad := single.check(far)) and repr(bad).startswith("float32 is not enough")
    assert (both := double.check(far)) and not both.float32_is_enough


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "noise"), [(20, 1e-3), (-3, 1e-2)])
def test_check_says_how_long_an_unwrapped_angle_lasts(speed, noise, tmp_path):
    code = jo.export_c(jo.GuardedObserver(CHAIN, wrap=2 * np.pi), DT, tmp_path, x0="auto")

    def wheel(seconds):
        t = np.arange(int(seconds / DT)) * DT
        return jo.Log(t, np.random.default_rng(0).normal(speed * t, noise) % (2 * np.pi))

    check = code.check(wheel(6))
    assert check and "x[0] keeps growing" in " ".join(repr(check).split())
    assert code.check(wheel(check.lasts / 3)) and not code.check(wheel(3 * check.lasts))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "x0", "is_enough"),
    [
        (2e4 + 0.05 * np.sin(T) + 1e-3 * NOISE, None, False),
        (5e4 * np.tanh(5 * T - 8) + 1e-2 * np.sin(9 * T) + 1e-5 * NOISE, "auto", False),
        (np.tanh(5 * T - 8), "auto", True),
        (0.1 * T, "auto", True),
        (24.1 + 0 * T, "auto", True),
    ],
    ids=["transient", "move and hold", "no noise", "ramp", "idle"],
)
def test_check_judges_each_stretch_by_itself(y, x0, is_enough, tmp_path):
    assert jo.export_c(CHAIN, DT, tmp_path, x0=x0).check(jo.Log(T, y)).agrees == is_enough


@pytest.mark.slow
def test_check_tells_of_a_wrap_a_far_start_jitter_and_turns_that_come_unsteadily(tmp_path):
    heading = jo.Log(T + 50, (300 * T + 150 * np.sin(3 * T) + 0.01 * NOISE) % 360)
    plain = jo.export_c(CHAIN, DT, tmp_path)
    (wraps,) = plain.check(heading).findings
    assert wraps.kind == "wrapping" and wraps.time > 50
    far = plain.check(jo.Log(T, LOG.y + 500))
    assert "x0='auto'" in repr(far) and "--x0 auto" in " ".join(report_with_options(far).split())
    assert "vary by 6%" in " ".join(
        repr(plain.check(jo.Log(T + 0.06 * DT / 2**0.5 * NOISE, LOG.y))).split()
    )
    guarded = jo.export_c(jo.GuardedObserver(CHAIN, wrap=360), DT, tmp_path, "guarded", x0="auto")
    assert (check := guarded.check(heading)).lasts < np.inf and not check.findings
    assert "derivatives per second, in order. It is unwrapped." in guarded.header.read_text()


class Counting(Smoother):
    """Its sum starts as a whole number, and its count is no output."""

    def start(self, design, x0):
        return 0, 0, jnp.zeros(500)

    def predict(self, design, carry, sample):
        return None

    def jump(self, design, carry, sample):
        (total, count, ring), y, is_present = carry, sample.y[0], sample.present[0]
        ring = jax.lax.cond(is_present, lambda: ring.at[count % 500].set(y), lambda: ring)
        ring = jnp.where(y > 2.5, ring.at[7].add(y), ring)
        return total / 2 + y, count + 1001, ring

    def readout(self, design, carry, sample):
        return jo.Estimate(x=(carry[0] + carry[2][:9].sum())[None])


def test_a_users_own_carry_keeps_its_types_and_its_ring_and_its_count_is_watched(tmp_path):
    observer, log = Counting(jnp.array(0.3)), jo.Log(np.arange(len(T)), LOG.y)
    code = jo.export_c(observer, 1.0, tmp_path)
    assert_allclose(code.estimate(log).x, jo.estimate(observer, log).x, rtol=1e-5)
    assert code.state_bytes < 4 * 510
    assert_allclose(code.check(log).lasts, 2**31 / 1001, rtol=0.01)
    assert_compiles_clean(code)


def test_constants_are_rounded_once_whatever_numpy_prints(tmp_path):
    class Slight(Smoother):
        def readout(self, design, x, sample):
            total = jax.lax.scan(lambda a, _: (a + 1e-8, None), jnp.ones(()), length=50)[0] - 1
            extra = {"dt": sample.dt, "total": total}
            return jo.Estimate(x=(1 - jnp.exp(-self.gain))[:1] * sample.y, extra=extra)

        def jump(self, design, x, sample):
            return x

    with np.printoptions(legacy="1.13"):
        code = jo.export_c(Slight(jnp.full(30, 1.234567e-8)), 1.0, tmp_path)
    assert_allclose(code.live().step(1.0).x, 1.234567e-8, rtol=1e-7)
    assert_allclose(code.live().step(1.0).extra["total"], 5e-7, rtol=1e-7)
    assert_compiles_clean(code)


def test_without_a_compiler_it_exports_and_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "which", lambda name: None)
        code = jo.export_c(CHAIN, DT, tmp_path)
        with pytest.raises(OSError, match=r"extra \[c\]"):
            code.live()
    for compiler, message in (("no-such-cc", "no such"), ("false", "failed")):
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(OSError, match=message):
            code.live()


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jo.save("saved.json", CHAIN)
    for name, offset in (("near.csv", 0), ("far.csv", 5e6)):
        np.savetxt(name, np.c_[T, LOG.y + offset], delimiter=",", header="t,y", comments="")
    export = ["export", "saved.json", "--out", "c"]
    assert (
        main([*export, "--dt", "0.01"]) == 0
        and "x0='auto'" in (tmp_path / "c/observer.h").read_text()
    )
    assert main([*export, "--dt", "0.01"]) == 1 and "--force" in capsys.readouterr().err
    assert main([*export, "--force"]) == 1 and "--dt" in capsys.readouterr().err
    assert main([*export, "--name", "new", "--dt", "0.02", "--check", "near.csv"]) == 1
    assert "or with --uneven." in capsys.readouterr().err
    assert not (tmp_path / "c/new.h").exists()
    assert main([*export, "--force", "--check", "near.csv"]) == 0
    assert "float32 is enough" in capsys.readouterr().out
    assert main([*export, "--force", "--check", "far.csv"]) == 1
    assert "--dtype float64" in " ".join(capsys.readouterr().out.split())
    assert main([*export, "--force", "--check", "far.csv", "--dtype", "float64"]) == 0
