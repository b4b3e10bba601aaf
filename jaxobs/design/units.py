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
_MOST_SCALE = 1e100
# A discrete plant with no rate of its own, or a slower one, counts as moving this much a step.
_SLOWEST_STEP = 0.02


def natural_units(
    A: Float[Array, "n n"], C: Float[Array, "p n"], discrete: bool = False
) -> tuple[Float[Array, " n"], Float[Array, " p"]]:
    """A scale for each state and a weight for each output, in powers of two.

    In them, each state's strongest path to an output has unit gain at the plant's fastest rate.
    """
    identity = np.eye(len(A))
    balance = balancing(A)
    C = np.abs(C)
    couplings = np.abs(A) * (1 - identity)
    rate = _perron_root(A) or 1.0
    # An entry is rounding only if it is tiny both as given and when balanced.
    is_coupled = np.maximum(couplings, rescaled(couplings, balance)) > _ROUNDING * rate
    is_seen = (_unit_rows(C) > _ROUNDING) | (_unit_rows(C * balance) > _ROUNDING)
    if discrete:
        rate = max(_perron_root(A - identity), _SLOWEST_STEP)
    couplings = couplings / rate
    influence = _strongest_paths(C * is_seen, couplings * is_coupled)
    seen = (influence * _even_weights(influence)[:, None]).max(axis=0)

    # A state that no output sees takes its size from what drives it.
    scale = 1 / np.where(seen > 0, seen, seen.max() or 1.0)
    scale = np.where(seen > 0, scale, _strongest_paths(scale[None], couplings.T)[0])
    scale = power_of_two(np.clip(scale, 1 / _MOST_SCALE, _MOST_SCALE))
    return scale, 1 / power_of_two((C * scale).max(axis=1))


def power_of_two(sizes: Array) -> Array:
    """The power of two nearest each size, or one for zero. Scaling by it does not round."""
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))


def equilibrated_rank(M: Float[Array, "a b"]) -> int:
    """The rank, whatever the units of the rows and of the columns."""
    return int(np.linalg.matrix_rank(_unit_rows(_unit_rows(M.T).T)))


def _perron_root(A: Array) -> float:
    """The spectral radius of |A|: a bound on the fastest mode that no change of units alters."""
    return float(np.abs(np.linalg.eigvals(np.abs(A))).max())


def _unit_rows(M: Array) -> Array:
    return M / power_of_two(np.abs(M).max(axis=1, keepdims=True))


def _strongest_paths(start: Float[Array, "p n"], couplings: Float[Array, "n n"]) -> Array:
    """The largest product of gains on any path from each state to each row of `start`."""
    reach = start
    for _ in couplings:
        before = reach
        reach = np.maximum(reach, (reach[:, :, None] * couplings[None]).max(axis=1))
        if (reach == before).all():
            break
    return reach


def _even_weights(influence: Float[Array, "p n"]) -> Float[Array, " p"]:
    """Weights under which the outputs see the states that they share about equally."""
    p, n = influence.shape
    outputs, states = np.nonzero(influence)
    # Least squares on the logarithms of weight[output] · influence[output, state] = size[state].
    incidence = np.hstack([np.eye(p)[outputs], -np.eye(n)[states]])
    return np.exp(np.linalg.lstsq(incidence, -np.log(influence[outputs, states]))[0][:p])
