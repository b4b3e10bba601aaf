"""What a simulated sensor does to the true output."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..numerics.arrays import Array
from .scenario import Scenario


def sensor_error(
    scenario: Scenario, outputs: int, noise_key: PRNGKeyArray, dropout_key: PRNGKeyArray
) -> Float[Array, "samples p"]:
    """Everything that the sensor adds. NaN marks a lost sample."""
    shape = (len(scenario.t), outputs)
    disturbance = scenario.output_disturbance
    error = jnp.zeros(shape) if disturbance is None else disturbance.samples
    if scenario.noise is not None:
        noise = normal(noise_key, shape)
        cutoff = scenario.noise_cutoff
        if cutoff is not None:
            draws = jnp.stack([noise, normal(jax.random.fold_in(noise_key, 1), shape)], axis=1)
            filtered = _low_passed(draws, scenario.timeline.intervals[:, None] * cutoff[None])
            noise = jnp.where(cutoff[None] > 0, filtered, noise)
        error = error + scenario.noise[None] * noise
    if scenario.spike_rate is not None and scenario.spike_size is not None:
        chance = jax.random.uniform(jax.random.fold_in(dropout_key, 1), shape, jnp.float32)
        sign = jnp.where(chance < scenario.spike_rate[None] / 2, -1.0, 1.0)
        error = error + (chance < scenario.spike_rate[None]) * sign * scenario.spike_size[None]
    if scenario.dropout is not None:
        lost = jax.random.uniform(dropout_key, shape, jnp.float32) < scenario.dropout[None]
        error = jnp.where(lost, jnp.nan, error)
    return error


def reading(scenario: Scenario, y: Float[Array, "*samples p"]) -> Float[Array, "*samples p"]:
    """`y` quantised and then wrapped, in each channel whose step or modulus is not zero."""

    def rounded(y: Array, unit: Array) -> Array:
        unit = jnp.broadcast_to(jnp.where(unit > 0, unit, 1.0), y.shape)
        return jax.lax.stop_gradient(unit * jnp.floor(y / unit + 0.5))

    step, modulus = scenario.quantisation, scenario.wrap
    if step is not None:
        # The staircase passes the gradient of its mean slope, so that a closed loop can be tuned.
        coarse = rounded(y, step) + (y - jax.lax.stop_gradient(y))
        y = jnp.where(jnp.broadcast_to(step > 0, y.shape), coarse, y)
    if modulus is not None:
        y = jnp.where(jnp.broadcast_to(modulus > 0, y.shape), y - rounded(y, modulus), y)
    return y


def normal(key: PRNGKeyArray, shape: tuple[int, int]) -> Array:
    # Drawn in float32: several times cheaper, and the same noise in either precision.
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def _low_passed(
    draws: Float[Array, "samples 2 p"], angles: Float[Array, "samples p"]
) -> Float[Array, "samples p"]:
    """Samples of white noise through an analogue second-order Butterworth filter, of variance one.

    The state is the noise and its slope, whose covariance is I. So a step F adds noise of I − F Fᵀ.
    """
    phase = jnp.where(angles > 0, angles, 1.0) / np.sqrt(2)
    cos, sin = jnp.exp(-phase) * jnp.cos(phase), jnp.exp(-phase) * jnp.sin(phase)
    # Nothing is carried into the first sample, which makes the noise stationary from the start.
    # F is [[a, b], [−b, d]].
    a, b, d = (part.at[0].set(0.0) for part in (cos + sin, np.sqrt(2) * sin, cos - sin))
    # [[own, shared], [0, slope]] is a square root of I − F Fᵀ.
    slope = jnp.sqrt(1 - b**2 - d**2)
    shared = b * (a - d) / slope
    own = jnp.sqrt(jnp.maximum(1 - a**2 - b**2 - shared**2, 0.0))
    pushes = own * draws[:, 0] + shared * draws[:, 1], slope * draws[:, 1]

    def step(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, Array]:
        x, v = state
        a, b, d, push_x, push_v = item
        x, v = a * x + b * v + push_x, d * v - b * x + push_v
        return (x, v), x

    return jax.lax.scan(step, (0 * a[0], 0 * a[0]), (a, b, d, *pushes))[1]
