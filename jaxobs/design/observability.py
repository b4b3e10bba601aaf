"""Which modes the outputs reveal, by the observability staircase form of the balanced plant.

The form is built by Gram-Schmidt, and its rank decisions are checked by the Popov-Belevitch-Hautus
(PBH) test. The rank of [C; CA; …] is no test: rounding destroys it on quite ordinary plants.

The plant is first put in units that come from itself, whatever units it was written in. Balancing
evens out couplings that run both ways. One that runs one way, as along a chain of integrators, it
leaves as the user's units made it, and a rank test then sees those units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..numerics.arrays import OFF_ROUND, Array, namespace
from ..numerics.matrices import balancing, rescaled
from ..numerics.printing import show
from ..plants.linear import LinearPlant, require_linear

# A coupling this far below the plant's own rate is rounding, such as cos(π/2).
_ROUNDING = 1e-14
_MOST_SCALE = 1e100
# A discrete plant with no rate of its own, or a slower one, counts as moving this much a step.
_SLOWEST_STEP = 0.02
# A coupling below one of these is cut only if the PBH test confirms the modes behind it hidden.
_CUTS = (1e-7, 1e-10, 1e-13)
_PBH_TOLERANCE = 1e-12
# Modes this close to the stability boundary, relative to A, count as on it.
_MARGIN = 1e-9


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


class StaircaseForm(NamedTuple):
    """The structure of a pair (A, C), which stays fixed while its numbers are differentiated.

    Level 0 spans the outputs, and each further level what A adds to the one before.
    `picks[k]` lists the rows that were independent on the way into level k.
    """

    state_scale: tuple[float, ...]
    output_weight: tuple[float, ...]
    picks: tuple[tuple[int, ...], ...]

    @property
    def order(self) -> int:
        """The number of observable modes."""
        return sum(map(len, self.picks))

    @staticmethod
    def from_saved(saved: dict[str, Any]) -> "StaircaseForm":
        scale, weight, picks = (saved[name] for name in StaircaseForm._fields)
        rows = tuple(tuple(map(int, picked)) for picked in picks)
        return StaircaseForm(tuple(scale), tuple(weight), rows)

    def balanced(self, A: Array, C: Array) -> tuple[Array, Array]:
        scale = np.array(self.state_scale)
        return rescaled(A, scale), C * np.outer(self.output_weight, scale)

    def basis(self, A: Array, C: Array) -> Float[Array, "order n"]:
        """Orthonormal rows, level by level, for a pair that is already balanced."""
        xp = namespace(A, C)
        basis, rows = np.zeros((0, len(A))), C
        for picked in self.picks:
            Q, R = xp.linalg.qr(_orthogonalised(rows[np.array(picked)], basis).T)
            # QR leaves the signs open. Fixing them makes the basis smooth in A and C.
            level = Q.T * xp.sign(xp.diagonal(R))[:, None]
            basis = xp.concatenate([basis, level])
            rows = level @ A
        return basis

    def reduced(self, A: Array, C: Array) -> tuple[Array, Array, Array]:
        """The basis, and in it the observable part: a block Hessenberg A, and C on level 0."""
        A, C = self.balanced(A, C)
        basis = self.basis(A, C)
        sizes = [len(picked) for picked in self.picks]
        level = np.repeat(np.arange(len(sizes)), sizes)
        H = basis @ A @ basis.T * (level[None] <= level[:, None] + 1)
        return basis, H, C @ basis[: sizes[0]].T


@dataclass(frozen=True)
class Observability:
    """What `observability` found. Printing it says so in words.

    Attributes:
        modes: The eigenvalues that the outputs do not see.
        directions: The eigenvector of each such mode, as a row.
        stable: Whether each such mode decays by itself.
    """

    modes: Complex[Array, " hidden"]
    directions: Complex[Array, "hidden n"]
    stable: Array

    @property
    def observable(self) -> bool:
        return len(self.modes) == 0

    @property
    def detectable(self) -> bool:
        return bool(self.stable.all())

    def __str__(self) -> str:
        if self.observable:
            return "Every mode is observable."
        order = np.argsort(self.stable, kind="stable")
        named = [
            f"{'stable' if self.stable[k] else 'undamped or unstable'} mode {show(self.modes[k])}"
            f" in direction {show(self.directions[k], 3)}"
            for k in order[:3]
        ]
        more = f"; and {len(order) - 3} more" if len(order) > 3 else ""
        return f"The outputs do not see the {'; the '.join(named)}{more}."


def observability(plant: LinearPlant) -> Observability:
    """Find the modes of a linear plant that its outputs do not see.

    Args:
        plant: The plant, whose values must be known.

    Returns:
        A report, which is `observable` if there is no such mode and `detectable` if they all decay.

    Examples:
        >>> import jaxobs as jo
        >>> print(jo.observability(jo.LinearPlant([[-1, 0], [0, -2]], None, [1, 0])))
        The outputs do not see the stable mode -2 in direction (0, 1).
    """
    require_linear(plant, "observability")
    A, C = np.asarray(plant.A), np.asarray(plant.C)
    return hidden_modes(A, C, find_staircase(A, C), plant.dt is not None)


def find_staircase(A: Array, C: Array, noise: Array | float = 0.0) -> StaircaseForm:
    """The staircase form of (A, C). `noise` is the rounding error in each row of a computed C."""
    n, p = len(A), len(C)
    norms = np.linalg.norm(C, axis=1)
    is_noise = norms <= noise
    norms = np.where(is_noise, np.inf, norms)
    relative_noise = float(np.max(noise / norms))
    C = C * ~is_noise[:, None]
    system = np.block([[A, np.zeros((n, p))], [C / norms[:, None], np.zeros((p, p))]])
    stairs = _staircase_in_units(A, C, balancing(system)[:n], relative_noise)
    if stairs.order == n:
        return stairs
    # The modes may only look hidden, for the units that the states are in.
    scale, _ = natural_units(A, C * (np.abs(C) > np.reshape(noise, (-1, 1))))
    other = _staircase_in_units(A, C, scale, relative_noise)
    return other if other.order > stairs.order else stairs


def _staircase_in_units(A: Array, C: Array, scale: Array, noise: float) -> StaircaseForm:
    """The form with the states scaled so, at the first of `_CUTS` that passes the PBH test."""
    n = len(A)
    sizes = np.linalg.norm(C * scale, axis=1)
    weights = (sizes > 0) / power_of_two(sizes)
    stairs = StaircaseForm(tuple(scale.tolist()), tuple(weights.tolist()), ())
    A, C = stairs.balanced(A, C)
    size = float(np.linalg.norm(A, 2)) or 1.0
    for cut in _CUTS:
        stairs = stairs._replace(picks=())
        picked = _independent_rows(C, max(cut, noise), n)
        while picked:
            stairs = stairs._replace(picks=(*stairs.picks, picked))
            basis = stairs.basis(A, C)
            rows = _orthogonalised(basis[-len(picked) :] @ A, basis)
            picked = _independent_rows(rows, cut * size, n - stairs.order)
        modes, _ = _unobservable_eigenpairs(A, C, stairs)
        pencils = (np.vstack([(A - mode * np.eye(n)) / size, C]) for mode in modes)
        if all(scipy.linalg.svdvals(pencil)[-1] < max(_PBH_TOLERANCE, noise) for pencil in pencils):
            break
    return stairs


def hidden_modes(A: Array, C: Array, stairs: StaircaseForm, discrete: bool) -> Observability:
    """The report on the modes that lie outside the staircase."""
    A, C = stairs.balanced(A, C)
    modes, vectors = _unobservable_eigenpairs(A, C, stairs)
    directions = vectors.T * np.array(stairs.state_scale)
    for direction in directions:
        # Of entries that tie for the largest, the first becomes 1, whatever the rounding.
        sizes = np.abs(direction)
        direction /= direction[np.argmax(sizes > 0.999 * sizes.max())]
        direction[np.abs(direction) < 1e-12] = 0
    size = np.linalg.norm(A, 2)
    modes = np.where(np.abs(modes) < 1e-13 * size, 0, modes)
    margin = _MARGIN if discrete else _MARGIN * size
    return Observability(modes, directions, growth(modes, discrete) < -margin)


def growth(modes: Array, discrete: bool) -> Array:
    """How far each mode lies beyond the stability boundary: negative if it is stable."""
    return np.abs(modes) - 1 if discrete else np.real(modes)


def _unobservable_eigenpairs(A: Array, C: Array, stairs: StaircaseForm) -> tuple[Array, Array]:
    unseen = np.linalg.qr(stairs.basis(A, C).T, mode="complete")[0][:, stairs.order :]
    modes, vectors = np.linalg.eig(unseen.T @ A @ unseen)
    return modes, unseen @ vectors


def _orthogonalised(rows: Array, basis: Array) -> Array:
    """The part of `rows` outside `basis`. One pass would leave rounding from the part inside."""
    for _ in range(2):
        rows = rows - rows @ basis.T @ basis
    return rows


def _independent_rows(rows: Array, floor: float, most: int) -> tuple[int, ...]:
    """The indices of at most `most` rows that each add more than `floor` to the others."""
    picked: list[int] = []
    while len(picked) < most and (sizes := np.linalg.norm(rows, axis=1)).max() > floor:
        # The first row that is large enough, so that a tie is not settled by rounding.
        picked.append(int(np.argmax(sizes > OFF_ROUND * sizes.max())))
        rows = _orthogonalised(rows, rows[picked[-1]][None] / sizes[picked[-1]])
    return tuple(sorted(picked))
