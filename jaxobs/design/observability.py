"""Which modes the outputs reveal, by an orthogonal staircase on the balanced plant.

The rank of [C; CA; …] is no test: rounding destroys it on quite ordinary plants.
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
            Q, R = xp.linalg.qr(_outside(rows[np.array(picked)], basis).T)
            level = Q.T * xp.sign(xp.diagonal(R))[:, None]
            basis, rows = xp.concatenate([basis, level]), level @ A
        return basis

    def reduced(self, A: Array, C: Array) -> tuple[Array, Array, Array]:
        """The observable part in staircase form, where the outputs see level 0 alone."""
        A, C = self.balanced(A, C)
        basis, sizes = self.basis(A, C), [len(picked) for picked in self.picks]
        level = np.repeat(np.arange(len(sizes)), sizes)
        H = basis @ A @ basis.T * (level[None] <= level[:, None] + 1)
        return basis, H, C @ basis[: sizes[0]].T


@dataclass(frozen=True)
class Observability:
    """What `observability` found. Printing it says so in words.

    Attributes:
        modes: The eigenvalues that the outputs do not see.
        directions: For each, the direction of the state that they miss.
        stable: For each, whether it decays by itself.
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
    """`noise` is the rounding in each row of a computed C, which a tiny row does not show."""
    n, p = len(A), len(C)
    norms = np.linalg.norm(C, axis=1)
    noisy = norms <= noise
    norms = np.where(noisy, np.inf, norms)
    blur, C = float(np.max(noise / norms)), C * ~noisy[:, None]
    system = np.block([[A, np.zeros((n, p))], [C / norms[:, None], np.zeros((p, p))]])
    stairs = _climbed(A, C, balancing(system)[:n], blur)
    if stairs.order == n:
        return stairs
    # The modes may only look hidden, for the units that the states are in.
    scale = natural_units(A, C * (np.abs(C) > np.reshape(noise, (-1, 1))))[0]
    return max(stairs, _climbed(A, C, scale, blur), key=lambda found: found.order)


def _climbed(A: Array, C: Array, scale: Array, blur: float) -> StaircaseForm:
    sizes, n = np.linalg.norm(C * scale, axis=1), len(A)
    weights = (sizes > 0) / power_of_two(sizes)
    stairs = StaircaseForm(tuple(scale.tolist()), tuple(weights.tolist()), ())
    A, C = stairs.balanced(A, C)
    size = float(np.linalg.norm(A, 2)) or 1.0
    for cut in _CUTS:
        stairs, rows, floor = stairs._replace(picks=()), C, max(cut, blur)
        while picked := _independent(_outside(rows, stairs.basis(A, C)), floor, n - stairs.order):
            stairs = stairs._replace(picks=(*stairs.picks, picked))
            rows, floor = stairs.basis(A, C)[-len(picked) :] @ A, cut * size
        pencils = (np.vstack([(A - m * np.eye(n)) / size, C]) for m in _hidden(A, C, stairs)[0])
        if all(scipy.linalg.svdvals(pencil)[-1] < max(_PBH_TOLERANCE, blur) for pencil in pencils):
            break
    return stairs


def hidden_modes(A: Array, C: Array, stairs: StaircaseForm, discrete: bool) -> Observability:
    A, C = stairs.balanced(A, C)
    modes, vectors = _hidden(A, C, stairs)
    directions = vectors.T * np.array(stairs.state_scale)
    for direction in directions:
        sizes = np.abs(direction)
        direction /= direction[np.argmax(sizes > 0.999 * sizes.max())]
        direction[np.abs(direction) < 1e-12] = 0
    size = np.linalg.norm(A, 2)
    modes = np.where(np.abs(modes) < 1e-13 * size, 0, modes)
    return Observability(modes, directions, growth(modes, discrete) < -_MARGIN * (discrete or size))


def growth(modes: Array, discrete: bool) -> Array:
    """Negative for each stable mode."""
    return np.abs(modes) - 1 if discrete else np.real(modes)


def _hidden(A: Array, C: Array, stairs: StaircaseForm) -> tuple[Array, Array]:
    unseen = np.linalg.qr(stairs.basis(A, C).T, mode="complete")[0][:, stairs.order :]
    modes, vectors = np.linalg.eig(unseen.T @ A @ unseen)
    return modes, unseen @ vectors


def _outside(rows: Array, basis: Array) -> Array:
    """The part of `rows` outside `basis`. One pass would leave rounding from the part inside."""
    for _ in range(2):
        rows = rows - rows @ basis.T @ basis
    return rows


def _independent(rows: Array, floor: float, most: int) -> tuple[int, ...]:
    picked: list[int] = []
    while len(picked) < most and (sizes := np.linalg.norm(rows, axis=1)).max() > floor:
        # The first row that is large enough, so that a tie is not settled by rounding.
        picked.append(int(np.argmax(sizes > OFF_ROUND * sizes.max())))
        rows = _outside(rows, rows[picked[-1]][None] / sizes[picked[-1]])
    return tuple(sorted(picked))
