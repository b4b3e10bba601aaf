"""The sweep that the saved checkpoints are of."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxobs as jo

T = np.arange(300) * 0.01
CHAIN = jo.TriangularPlant(2)
OBSERVER = jo.HighGainObserver(CHAIN, 10.0)
THETAS = np.array([5.0, 10.0, 20.0, 400.0])


def randomize(key):
    load, start = jax.random.normal(key, (2,))
    return {"d": load, "x0": jnp.array([0.1 * start, 0])}


def scenario(noise=1e-3):
    return jo.Scenario(CHAIN, T, noise=noise, dropout=0.05, randomize=randomize, solver=jo.RK4())


def swept(runs=30, **options):
    options = {"grid": {"theta": THETAS}, "skip": 1.0, "chunk": 4} | options
    return jo.sweep(
        OBSERVER,
        options.pop("scenario", None) or scenario(),
        options.pop("key", 0),
        runs,
        **options,
    )
