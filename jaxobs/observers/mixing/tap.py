"""Reading one output's delay line a period back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...numerics.arrays import Array
from ...numerics.ramps import smoothstep
from ..parts.delay_line import HALF_WIDTH, NEIGHBOURS, DelayLine, cubic, gaussian

_TERMS = 8


class Tap(NamedTuple):
    """Two kernels over the same lags: one that interpolates, and one that smooths.

    The first cancels the disturbance. The second predicts it, with the same noise at any
    period. `errors` is what each kernel misses, per unit of the plant's unforced state.
    """

    lags: Int[Array, " taps"]
    weights: Float[Array, "2 taps"]
    errors: Float[Array, "2 kinds n"]
    usable: Bool[Array, ""]
    # How far to believe the prediction. It fades into a hole, to keep the period's loss smooth.
    trust: Float[Array, ""]


def taylor_rows(
    delayed: Float[Array, "p n"], A: Float[Array, "n n"], dt: Array, zero_mean: bool
) -> Float[Array, "p terms kinds n"]:
    """How r, and minus its integral, change per power of an offset in samples from the period."""
    rows = [delayed]
    for _ in range(_TERMS):
        rows.append(-rows[-1] @ A * dt)
    kinds = [jnp.stack(rows[1:], axis=1), -dt * jnp.stack(rows[:-1], axis=1)][: 1 + zero_mean]
    factorials = np.array([float(math.factorial(k + 1)) for k in range(_TERMS)])
    return jnp.stack(kinds, axis=2) / factorials[None, :, None, None]


def regular_tap(delay: Float[Array, ""], rows: Array) -> Tap:
    """For a line that the present sample has not yet been pushed onto."""
    lags = jnp.floor(delay).astype(jnp.int32) - 1 + NEIGHBOURS
    return _tap(lags, lags + 1 - delay, jnp.ones(len(lags), bool), rows)


def sought_tap(line: DelayLine, delay: Array, oldest: Array, rows: Array) -> tuple[DelayLine, Tap]:
    """The tap on a line with stamps, using no sample of an age past `oldest`."""
    line, overrun = line.seek(delay)
    lags = line.cursor + NEIGHBOURS
    ages = line.ages(lags)
    exists = (lags >= 0) & (ages <= oldest + 1e-3)
    # A sample that is not there counts as so far away that it has no weight.
    tap = _tap(lags, jnp.where(exists, ages - delay, 1e9 * (NEIGHBOURS - 0.5)), exists, rows)
    return line, tap._replace(weights=jnp.where(overrun, jnp.nan, tap.weights))


def _tap(lags: Array, offsets: Array, exists: Array, rows: Array) -> Tap:
    middle = slice(HALF_WIDTH - 2, HALF_WIDTH + 2)
    exact, usable = cubic(offsets[middle])
    exact = jnp.pad(exact, HALF_WIDTH - 2) * exists
    # Where samples are too sparse for the Gaussian, the cubic takes over.
    smooth = gaussian(offsets) + 1e-3 * exact
    weights = jnp.stack([exact, smooth / jnp.maximum(smooth.sum(), 1e-6)])
    near = jnp.where(exists & (jnp.abs(offsets) < 1e3), offsets, 0.0)
    missed = near[None, None] * _polynomial(list(rows[..., None]), near[None, None])
    errors = (weights[:, None, None] * missed[None]).sum(axis=-1)
    usable &= exists[HALF_WIDTH - 1] & exists[HALF_WIDTH]
    cover = jnp.minimum(smooth.sum() + usable, 1.0)
    return Tap(lags, weights, errors, usable, smoothstep(cover))


def _polynomial(coefficients: list[Array], x: Array) -> Array:
    """By Estrin's scheme, in which they do not wait for each other. There are 2ⁿ of them."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=True)
        coefficients, x = [low + high * x for low, high in pairs], x * x
    return coefficients[0]
