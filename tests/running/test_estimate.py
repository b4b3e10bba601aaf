import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Smoother
from numpy.testing import assert_allclose

import jaxobs as jo

OBSERVER = jo.HighGainObserver(jo.TriangularPlant(2))
NAN, INF = np.nan, np.inf


def test_channels_must_match_the_plant():
    with pytest.raises(ValueError, match="1 output.*2 channel"):
        jo.estimate(OBSERVER, jo.Log([0, 0.01], np.zeros((2, 2))))
    with pytest.raises(ValueError, match="x0 must hold 2"):
        jo.estimate(OBSERVER, jo.Log([0, 0.01], [0, 0]), x0=[1, 2, 3])


def test_float32_says_when_it_cannot_hold_the_signal():
    log = jo.Log(np.arange(100) * 0.01, 1e6 + np.sin(np.arange(100)))
    with jax.enable_x64(False), pytest.warns(jo.AccuracyWarning, match="configure"):
        jo.estimate(OBSERVER, log)


def test_traced_time_stamps_work():
    t = np.cumsum(np.random.default_rng(0).uniform(0.009, 0.011, 50))
    traced = jax.jit(lambda t: jo.estimate(OBSERVER, jo.Log(t, jnp.sin(t))).x)(t)
    assert_allclose(traced, jo.estimate(OBSERVER, jo.Log(t, np.sin(t))).x, atol=1e-12)


@pytest.mark.slow
def test_a_long_log_equals_a_plain_scan_of_step():
    t = np.arange(20_011) * 0.01  # A prime, so that the last block is padded.
    y = np.sin(t)

    def by_scan(theta):
        observer = OBSERVER.replace(theta=theta)
        return jnp.sum(jax.lax.scan(observer.step, observer.init(0.01), y)[1].d ** 2)

    def by_estimate(theta):
        return jnp.sum(jo.estimate(OBSERVER.replace(theta=theta), jo.Log(t, y)).d ** 2)

    assert_allclose(jax.value_and_grad(by_estimate)(9.0), jax.value_and_grad(by_scan)(9.0))


def test_a_missing_sample_does_not_poison_the_gradient():
    class Unmasked(Smoother):
        def jump(self, design, x, sample):
            return jnp.where(sample.present, x + self.gain * (sample.y - x), x)

    log = jo.Log([0, 1, 2], [1, NAN, 1])
    last = jax.value_and_grad(lambda gain: jo.estimate(Unmasked(gain), log).x[-1, 0])
    assert_allclose(last(0.5), (0.75, 1.0))


def test_one_bad_run_does_not_stop_a_batch():
    log = jo.Log(np.arange(2000.0), np.ones(2000))
    est = jax.vmap(lambda gain: jo.estimate(Smoother(gain), log))(jnp.array([0.5, 3.0]))
    assert est.diverged.tolist() == [False, True]
    assert est.diverged_at[0] == INF and 0 < est.diverged_at[1] < 2000


@pytest.mark.slow
def test_under_jit_a_wrong_sample_time_is_refused_or_flagged():
    observer = jo.LuenbergerObserver(
        jo.LinearPlant(np.eye(2, k=1), None, [1, 0]).discretize(0.01), 0.8
    )
    t = np.arange(100) * 0.02
    with pytest.raises(ValueError, match="sample time is 0.01 s"):
        jax.jit(jo.estimate)(observer, jo.Log(t, t))
    traced = jax.jit(lambda t: jo.estimate(observer, jo.Log(t, t)))
    assert traced(t).diverged and not traced(t).valid.any() and not traced(t / 2).diverged
    rough = t + np.random.default_rng(0).uniform(0, 1e-3, 100)
    assert jax.jit(jo.estimate)(observer, jo.Log(rough, t)).diverged
    assert not jax.jit(jo.estimate)(observer, jo.Log(rough / 2, t)).diverged


@pytest.mark.slow
def test_under_jit_a_design_that_the_samples_cannot_serve_is_flagged():
    log, oscillator = jo.Log(np.arange(50) * 0.1, np.ones(50)), jo.HarmonicOscillator(np.pi).plant
    delays = jo.LeastSquaresObserver(oscillator, jo.Delays((0.0, 0.7), kernel="linear"))
    flagged = jax.jit(lambda d: jo.estimate(delays.replace(delays=d), log).diverged)
    assert flagged(np.array([0.0, 1.0])) and not flagged(np.array([0.0, 0.9]))
    # The log is too short for either of these to blow up.
    for observer in (jo.SinusoidObserver(None, band=(10, 40)), OBSERVER.replace(theta=29.0)):
        assert jax.jit(jo.estimate)(observer, log).diverged


def test_a_jittered_logs_sample_time_stays_a_float_under_jit():
    seen = []
    jax.jit(lambda log: seen.append(log.dt))(jo.Log([0, 0.011, 0.02, 0.032], np.zeros(4)))
    assert seen == [0.011] and type(seen[0]) is float


def test_a_users_max_delay_may_be_computed_from_an_array():
    class Buffered(Smoother):
        @property
        def max_delay(self):
            return float(10 * self.gain)

    est = jo.estimate(Buffered(jnp.array(0.5)), jo.Log([0, 1], [2, 2]), "auto")
    assert_allclose(est.x, 2)


def test_a_users_finish_cannot_hide_a_divergence():
    class Clipped(Smoother):
        def finish(self, design, row):
            return jo.Estimate(x=jnp.nan_to_num(row.x).clip(-1, 1), valid=row.valid)

    log = jo.Log([0, 1, 2], [1, 1, 1])
    for run in (jo.estimate, jax.jit(jo.estimate, static_argnames="throw")):
        assert run(Clipped(jnp.array(1e100)), log, throw=False).diverged_at == 1


def test_a_subclass_of_a_built_in_observer_shares_a_compilation_between_lengths(compilations):
    class Mine(jo.HighGainObserver):
        pass

    observer, t = Mine(OBSERVER.plant), np.arange(3000) * 0.01
    jo.estimate(observer, jo.Log(t[:100], t[:100]))
    compilations.clear()
    assert_allclose(np.asarray(jo.estimate(observer, jo.Log(t, t)).x)[-1, 1], 1)
    assert not compilations
