"""Whether W has full rank, in any units."""

import numpy as np
import scipy.linalg

from ...design.observability import observability
from ...numerics.arrays import Array
from ...numerics.matrices import balancing, expm_with
from ...numerics.printing import show
from ...plants.linear import LinearPlant
from .equations import Stack, continuous_stack, is_square
from .operators import Operators, longest_memory

# W counts as singular below this, once each row and column is on its natural scale.
RANK_TOLERANCE = 1e-12
# Shares of the window at which the outputs' size is read. No round period lands on the middle one.
_PROBES = np.array([0, 0.37, 1])


def singular_values(plant: LinearPlant, operators: Operators, stack: Stack | None) -> Array:
    """Of W on its natural scales, on which a row or column that is only rounding stays tiny."""
    if stack is None:
        W = continuous_stack(plant, operators, is_square(plant, operators))
        gains = np.concatenate([operator.norms()[1] for operator in operators])
    else:
        W, gains = stack.W, np.concatenate([np.abs(tap).sum(axis=1) for tap in stack.taps])
    if not np.isfinite(W).all():
        return np.zeros(plant.states)
    memory, scale = float(longest_memory(operators)), balancing(plant.A)
    seen = np.abs([plant.C @ expm_with(-plant.A * a, scale) for a in memory * _PROBES])
    gains = np.repeat(gains, plant.outputs)[:, None]
    natural = np.tile(seen.max(axis=0), (len(W) // plant.outputs, 1))
    natural = np.maximum(np.abs(W), np.where(np.isfinite(gains), gains, 0.0) * natural)
    for axis in (1, 0):
        size = natural.max(axis=axis, keepdims=True)
        W, natural = (M / np.where(size > 0, size, 1.0) for M in (W, natural))
    return np.pad(scipy.linalg.svdvals(W), (0, max(plant.states - len(W), 0)))


def why_singular(plant: LinearPlant, operators: Operators) -> str:
    if not (hidden := observability(plant)).observable:
        return f"{hidden} Add a sensor that does."
    if sum(operator.rows for operator in operators) * plant.outputs < plant.states:
        return f"Give at least {-(-plant.states // plant.outputs)} operators in all."
    modes = np.linalg.eigvals(plant.A)
    if np.abs(modes.real).max() * longest_memory(operators) > 15:
        fastest = show(modes[np.abs(modes.real).argmax()])
        return f"The mode {fastest} swamps the others over the window. Shorten it."
    return (
        "Add an operator or move one: they may be too close together, or like delays half a "
        "period apart they may all see the same mix of two modes."
    )
