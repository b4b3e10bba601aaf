"""Each observer against itself: its gradient, its buffer's length, and its log's length."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from peers import MASS, N, T, spring_log
from timing import Row, at_most, race

import jaxobs as jo
from jaxobs.cli import demo

OSCILLATOR = jo.LinearPlant([[0, 1], [-1, 0]], [0, 1], [1, 0])


def observers() -> dict[str, tuple[jo.AbstractObserver, str]]:
    motor = jo.LinearPlant([[0, 1], [0, -1]], [0, 1], [1, 0], G=[0, 1])
    return {
        "high gain": (jo.HighGainObserver(demo.scenario().plant, 10.0, (6, 11, 6)), "theta"),
        "Luenberger": (jo.LuenbergerObserver(motor, (-3, -4, -5)), "poles"),
        "mixing": (jo.MixingObserver(OSCILLATOR, 4.5, (-1, -2)), "period"),
        "least squares": (jo.LeastSquaresObserver(OSCILLATOR, jo.Delays((0.1, 1.3))), "delays"),
        "sinusoid": (jo.SinusoidObserver(jo.OutputFeedbackPlant((1, -1)), band=(0.1, 1)), "memory"),
        "functional": (jo.FunctionalObserver(MASS, (0.8, 0.9)), "poles"),
    }


def value_and_gradient(
    observer: jo.AbstractObserver, name: str, log: jo.Log, transform: Any = jax.value_and_grad
) -> Callable[[], Any]:
    def loss(value: jax.Array) -> jax.Array:
        return jnp.mean((jo.estimate(observer.replace(**{name: value}), log).x - log.x) ** 2)

    compiled, value = jax.jit(transform(loss)), observer.parameter(name)
    return lambda: compiled(value)


def gradients() -> Iterator[Row]:
    log, compiles = spring_log(), []
    for label, (observer, name) in observers().items():
        jax.clear_caches()
        gradient = value_and_gradient(observer, name, log)
        forward, value, reverse = race(
            lambda observer=observer: jo.estimate(observer, log),
            value_and_gradient(observer, name, log, transform=lambda loss: loss),
            gradient,
        )
        assert_allclose(
            gradient()[0], np.mean((jo.estimate(observer, log).x - log.x) ** 2), rtol=1e-6
        )
        detail = f"{reverse.best / N * 1e9:.0f} against {value.best / N * 1e9:.0f} ns a sample"
        yield at_most(f"Gradient, {label}, against the value", reverse.best, value.best, 4, detail)
        compiles.append((label, forward.compile, reverse.compile))
    for label, forward, reverse in compiles:
        measured = f"{forward:.1f} s (its gradient {reverse:.1f} s)"
        yield Row(f"Compiling `estimate`, {label}", measured, "under 2 s", forward < 2)


def scaling() -> Iterator[Row]:
    log = spring_log()
    long, short = race(
        *(
            value_and_gradient(jo.MixingObserver(OSCILLATOR, p, (-1, -2)), "period", log)
            for p in (40, 0.4)
        )
    )
    detail = f"{long.best / N * 1e9:.0f} against {short.best / N * 1e9:.0f} ns a sample"
    yield at_most(
        "Mixing, value and gradient, period of 4,000 samples against 40",
        long.best,
        short.best,
        1.5,
        detail,
    )
    observer, t = observers()["high gain"][0], np.arange(10 * N) * T[1]
    longer = jo.Log(t, np.resize(log.y, len(t)), np.resize(log.u, len(t)), smooth_input=True)
    long, short = race(lambda: jo.estimate(observer, longer), lambda: jo.estimate(observer, log))
    yield at_most("10× the samples", long.best, short.best, 11, f"{long.best:.3f} s for a million")
