"""W, the stacked rows C p(A), from the continuous symbols or from the taps themselves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ...numerics.arrays import Array
from ...numerics.matrices import balancing, expm_with, least_squares
from ...numerics.tracing import is_traced, namespace
from ...plants.linear import LinearPlant
from .operators import AbstractOperator

Operators = Sequence[AbstractOperator]
# W counts as singular below this, once each row and column is on its natural scale.
RANK_TOLERANCE = 1e-12


class Stack(NamedTuple):
    """`lags` and `taps` for each operator; W has a row for each row of taps and each output."""

    lags: list[Int[Array, "#rows taps"]]
    taps: list[Float[Array, "rows taps"]]
    W: Float[Array, "stacked n"]


def as_operators(operator: AbstractOperator | Operators) -> tuple[AbstractOperator, ...]:
    operators: tuple[Any, ...] = (
        tuple(operator) if isinstance(operator, tuple | list) else (operator,)
    )
    if not operators or not all(isinstance(item, AbstractOperator) for item in operators):
        raise ValueError(
            "operator must be a Delays, Convolutions or Derivatives, or a list of them."
        )
    return operators


def is_square(plant: LinearPlant, operators: Operators) -> bool:
    """Then mixing the rows changes nothing but the rounding, so divided differences may serve."""
    return sum(operator.rows for operator in operators) * plant.outputs == plant.states


def continuous_stack(plant: LinearPlant, operators: Operators, divided: bool = False) -> Array:
    symbols = [operator.symbols(plant.A, divided) for operator in operators]
    return (plant.C[None] @ namespace(symbols).concatenate(symbols)).reshape(-1, plant.states)


def sampled_stack(
    plant: LinearPlant, operators: Operators, dt: Array, slots: int, divided: bool = False
) -> Stack:
    """Built from the very taps that will filter y, so that the estimate is exact to rounding."""
    xp = namespace(plant, operators, dt)
    lags = [operator.lags(dt, slots) for operator in operators]
    taps = [op.taps(lag, lag * 1.0, dt, divided) for op, lag in zip(operators, lags, strict=True)]
    lags = [xp.clip(lag, 0, slots - 1) for lag in lags]
    rows = [
        (tap[:, :, None, None] * past_outputs(plant, xp.where(tap != 0, lag, 0), dt, slots)).sum(1)
        for lag, tap in zip(lags, taps, strict=True)
    ]
    return Stack(lags, taps, xp.concatenate(rows).reshape(-1, plant.states))


def past_outputs(plant: LinearPlant, lags: Array, dt: Array, slots: int) -> Float[Array, "... p n"]:
    """C e^{−A·lag·dt}, from one exponential per binary digit of the lags."""
    xp, scale = namespace(plant, lags, dt), balancing(plant.A)
    digits = np.arange((slots - 1).bit_length())
    used = (lags[..., None] >> digits.reshape((1,) * lags.ndim + (-1,))) & 1 == 1
    # A digit that no lag uses might overflow.
    spans = xp.where(used.reshape(-1, len(digits)).any(axis=0), dt * 2.0**digits, 0.0)
    if is_traced(plant, spans):
        steps = jax.vmap(lambda span: expm_with(-plant.A * span, scale))(spans)
    else:
        steps = [expm_with(-plant.A * span, scale) for span in spans]
    rows = xp.broadcast_to(plant.C, (*lags.shape, *plant.C.shape))
    for digit in digits:
        rows = xp.where(used[..., digit, None, None], xp.tensordot(rows, steps[digit], 1), rows)
    return rows


def left_inverse(W: Float[Array, "stacked n"]) -> Float[Array, "n stacked"]:
    return least_squares(W, np.eye(len(W)))


def singular_values(plant: LinearPlant, operators: Operators, stack: Stack | None) -> Array:
    """Of W on its natural scales, on which a row or column that is only rounding stays tiny."""
    if stack is None:
        W = continuous_stack(plant, operators, is_square(plant, operators))
        gains = np.concatenate([operator.norms()[1] for operator in operators])
    else:
        W, gains = stack.W, np.concatenate([np.abs(tap).sum(axis=1) for tap in stack.taps])
    if not np.isfinite(W).all():
        return np.zeros(plant.states)
    memory, scale = max(float(op.memory) for op in operators), balancing(plant.A)
    seen = np.abs(
        [plant.C @ expm_with(-plant.A * a, scale) for a in memory * np.array([0, 0.37, 1])]
    )
    gains = np.repeat(gains, plant.outputs)[:, None]
    natural = np.tile(seen.max(axis=0), (len(W) // plant.outputs, 1))
    natural = np.maximum(np.abs(W), np.where(np.isfinite(gains), gains, 0.0) * natural)
    for axis in (1, 0):
        size = natural.max(axis=axis, keepdims=True)
        W, natural = (M / np.where(size > 0, size, 1.0) for M in (W, natural))
    return np.pad(scipy.linalg.svdvals(W), (0, max(plant.states - len(W), 0)))
