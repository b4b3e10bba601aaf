"""Units of state and output that come from the plant itself, whatever units it was written in.

Balancing evens out couplings that run both ways. One that runs one way, as along a chain of
integrators, it leaves as the user's units made it, and a rank test then sees those units.
"""

import numpy as np
from jaxtyping import Float

from ..numerics.arrays import Array
from ..numerics.matrices import balancing, rescaled

# A coupling this far below the plant's own rate is rounding, such as cos(π/2).
_ROUNDING = 1e-14
_WIDEST = 1e100
# A discrete plant with no rate of its own, or a slower one, counts as moving this much a step.
_SLOWEST_STEP = 0.02


def natural_units(
    A: Float[Array, "n n"], C: Float[Array, "p n"], discrete: bool = False
) -> tuple[Float[Array, " n"], Float[Array, " p"]]:
    """A scale for each state and a weight for each output, in powers of two.

    In them, each state's strongest path to an output has unit gain at the plant's fastest rate.
    """
    identity, C, balance = np.eye(len(A)), np.abs(C), balancing(A)
    couplings, size = np.abs(A) * (1 - identity), _perron_root(A) or 1.0
    is_real = np.maximum(couplings, rescaled(couplings, balance)) > _ROUNDING * size
    couplings = couplings / (max(_perron_root(A - identity), _SLOWEST_STEP) if discrete else size)
    is_seen = (_by_row(C) > _ROUNDING) | (_by_row(C * balance) > _ROUNDING)
    influence = _strongest_paths(C * is_seen, couplings * is_real)
    seen = (influence * _even_weights(influence)[:, None]).max(axis=0)

    # A state that no output sees takes its size from what drives it.
    scale = 1 / np.where(seen > 0, seen, seen.max() or 1.0)
    scale = np.where(seen > 0, scale, _strongest_paths(scale[None], couplings.T)[0])
    scale = power_of_two(np.clip(scale, 1 / _WIDEST, _WIDEST))
    return scale, 1 / power_of_two((C * scale).max(axis=1))


def power_of_two(sizes: Array) -> Array:
    """The nearest, or one for zero. Scaling by it does not round."""
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))


def equilibrated_rank(M: Float[Array, "a b"]) -> int:
    """The rank, whatever the units of the rows and of the columns."""
    return int(np.linalg.matrix_rank(_by_row(_by_row(M.T).T)))


def _perron_root(A: Array) -> float:
    """A bound on the fastest mode that no change of units alters."""
    return float(np.abs(np.linalg.eigvals(np.abs(A))).max())


def _by_row(M: Array) -> Array:
    return M / power_of_two(np.abs(M).max(axis=1, keepdims=True))


def _strongest_paths(start: Float[Array, "p n"], couplings: Float[Array, "n n"]) -> Array:
    reach = start
    for _ in couplings:
        before, reach = reach, np.maximum(reach, (reach[:, :, None] * couplings[None]).max(axis=1))
        if (reach == before).all():
            break
    return reach


def _even_weights(influence: Float[Array, "p n"]) -> Float[Array, " p"]:
    """Weights under which the outputs see the states that they share about equally."""
    (p, n), (outputs, states) = influence.shape, np.nonzero(influence)
    incidence = np.hstack([np.eye(p)[outputs], -np.eye(n)[states]])
    return np.exp(np.linalg.lstsq(incidence, -np.log(influence[outputs, states]))[0][:p])
