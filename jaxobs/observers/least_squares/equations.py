"""The least-squares observer's equations.

    Pᵢ y = C pᵢ(A) x,    W = [C pᵢ(A)],    x̂ = W⁺ [Pᵢ y]

On samples an operator is a row of taps cⱼ, and its rows of W are Σ cⱼ C e^{−A·ageⱼ}. With an
input, y and x stand for what is left once the response to it has been taken out.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...numerics.arrays import Array, is_traced, namespace
from ...numerics.matrices import balancing, expm_with, least_squares, product
from ...plants.linear import LinearPlant
from .operators import Lags, Operators

# The most states for which `left_inverse` is written out.
_MOST_UNROLLED = 6


class SampledStack(NamedTuple):
    """`lags` and `taps` for each operator; W has a row for each row of taps and each output."""

    lags: list[Lags]
    taps: list[Float[Array, "rows taps"]]
    W: Float[Array, "stacked n"]


def is_square(plant: LinearPlant, operators: Operators) -> bool:
    """Whether W is square. Mixing its rows then changes only rounding, so `divided` may be used."""
    return sum(operator.rows for operator in operators) * plant.outputs == plant.states


def continuous_stack(plant: LinearPlant, operators: Operators, divided: bool = False) -> Array:
    """W, from the operators' continuous symbols."""
    symbols = [operator.symbols(plant.A, divided) for operator in operators]
    return (plant.C[None] @ namespace(symbols).concatenate(symbols)).reshape(-1, plant.states)


def sampled_stack(
    plant: LinearPlant, operators: Operators, dt: Array | float, slots: int, divided: bool = False
) -> SampledStack:
    """W, from the very taps that will filter y, so that the estimate is exact to rounding."""
    xp = namespace(plant, operators, dt)
    dt = cast(Array, xp.asarray(dt))
    lags = [operator.lags(dt, slots) for operator in operators]
    taps = [op.taps(lag, lag * 1.0, dt, divided) for op, lag in zip(operators, lags, strict=True)]
    lags = [xp.clip(lag, 0, slots - 1) for lag in lags]
    rows = []
    for lag, tap in zip(lags, taps, strict=True):
        weights = tap[:, :, None, None]
        # The row of a lag with no tap might overflow.
        past = looked_back(plant.C, plant.A * dt, xp.where(tap != 0, lag, 0), slots)
        rows.append((weights * past).sum(1))
    return SampledStack(lags, taps, xp.concatenate(rows).reshape(-1, plant.states))


def looked_back(
    C: Float[Array, "p n"], A: Array, lags: Array, slots: int
) -> Float[Array, "... p n"]:
    """C e^{−A·lag}, from one exponential per binary digit of the lags."""
    xp = namespace(C, A, lags)
    scale = balancing(A)
    digits = np.arange((slots - 1).bit_length())
    used = (lags[..., None] >> digits.reshape((1,) * lags.ndim + (-1,))) & 1 == 1
    # A digit that no lag uses might overflow.
    spans = xp.where(used.reshape(-1, len(digits)).any(axis=0), 2.0**digits, 0.0)
    if is_traced(A, spans):
        steps = jax.vmap(lambda span: expm_with(-A * span, scale))(spans)
    else:
        steps = [expm_with(-A * span, scale) for span in spans]
    rows = xp.broadcast_to(C, (*lags.shape, *C.shape))
    for digit in digits:
        rows = xp.where(used[..., digit, None, None], xp.tensordot(rows, steps[digit], 1), rows)
    return rows


def left_inverse(W: Float[Array, "stacked n"]) -> Float[Array, "n stacked"]:
    """W⁺. A small W gets modified Gram-Schmidt, since LAPACK keeps a loop from compiling as one."""
    stacked, n = W.shape
    if n > min(_MOST_UNROLLED, stacked) or not is_traced(W):
        return least_squares(W, np.eye(stacked))
    size = jnp.abs(jax.lax.stop_gradient(W)).max(axis=0)
    # W's columns, at a size whose square is safe, and then those of the identity.
    rest = jnp.concatenate([(W / size[None]).T, np.eye(stacked)])
    triangle = []
    for _ in range(n):
        column, rest = rest[0], rest[1:]
        shares = (rest * column[None]).sum(axis=1) / (column * column).sum()
        rest = rest - shares[:, None] * column[None]
        triangle.append(shares)
    # Back substitution.
    rows: list[Array] = []
    for shares in reversed(triangle):
        rows.insert(0, shares[len(rows) :] - sum(shares[k] * row for k, row in enumerate(rows)))
    return jnp.stack(rows) / size[:, None]


def noise_gain(inverse: Array, taps: Float[Array, " rows #p taps"]) -> Float[Array, " n"]:
    """Each state's RMS error per unit RMS of white noise on the samples."""
    by_output = inverse.reshape(len(inverse), len(taps), -1, 1)
    squares = ((by_output * taps[None]).sum(axis=1) ** 2).sum(axis=(1, 2))
    return jnp.sqrt(jax.lax.stop_gradient(squares))


def is_inverse(inverse: Array, W: Array, noise: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether `inverse` inverts W, judged in the states' units that the `noise` gains give."""
    misfit = jnp.abs(product(inverse, W) - jnp.eye(len(noise)))
    return (misfit * noise[None] < 1e-3 * noise[:, None]).all()
