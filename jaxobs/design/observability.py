"""Which modes the outputs reveal, by the observability staircase form of the balanced plant.

The form is built by Gram-Schmidt, and its rank decisions are checked by the Popov-Belevitch-Hautus
(PBH) test. The rank of [C; CA; …] is no test: rounding destroys it on quite ordinary plants.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..numerics.arrays import Array
from ..numerics.matrices import balancing, rescaled
from ..numerics.precision import OFF_ROUND
from ..numerics.printing import show
from ..numerics.tracing import namespace
from ..plants.linear import LinearPlant, require_linear
from .units import natural_units, power_of_two

# A coupling below one of these is cut only if the PBH test confirms the modes behind it hidden.
_CUTS = (1e-7, 1e-10, 1e-13)
_PBH_TOLERANCE = 1e-12
# Modes this close to the stability boundary, relative to A, count as on it.
_MARGIN = 1e-9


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
