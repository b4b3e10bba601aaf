"""Which functionals can be observed, and the pair (F, M) whose poles are then placed."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...design.observability import find_staircase, hidden_modes
from ...design.placement import check_form
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import finite, matrix
from ...numerics.printing import show
from ...numerics.tracing import known, namespace
from ...plants.linear import LinearPlant, require_linear

_RANK_TOLERANCE = 1e-11
# How many functionals of each order the search tries.
_TRIES = 40


class Pair(NamedTuple):
    """For v = L (x, d): the error matrix is F − Z M, and [E, K] = exact + Z free."""

    L: Float[Array, "order n+q"]
    F: Float[Array, "order order"]
    M: Float[Array, "seen order"]
    exact: Float[Array, "order seen"]
    free: Float[Array, "seen seen"]
    # What v's next value needs of the other states, and the outputs do not give.
    missing: Float[Array, "order n+q"]


@dataclass(frozen=True)
class FunctionalExistence:
    """Whether an observer of L₀x and d exists, and if not, why.

    `determined` is the first condition: v's next value follows from v and the outputs.
    `detectable` is the second: each of the `fixed_modes`, which no gain moves, is stable.
    `minimal` is true only where no observer of this form can have a lower `order`.
    """

    functional: Float[Array, "h n"]
    order: int
    determined: bool
    detectable: bool
    fixed_modes: Complex[Array, " fixed"]
    minimal: bool

    @property
    def exists(self) -> bool:
        return self.determined and self.detectable

    def __str__(self) -> str:
        if not self.determined:
            return (
                "The rank condition fails: the next value of L₀x depends on states that neither "
                "it nor the outputs reveal. Add rows to L₀, or use functional='auto'."
            )
        if not self.detectable:
            modes = self.fixed_modes[np.abs(self.fixed_modes) >= 1 - 1e-6]
            return (
                f"The detectability condition fails: no gain moves the mode(s) {show(modes)}, "
                "which do not decay. Change L₀ or add a sensor; a mode at 1 that stays for every "
                "L₀ means that a constant d does not show in y."
            )
        fixed = f" The mode(s) {show(self.fixed_modes)} are fixed." * bool(len(self.fixed_modes))
        least = ", the least possible" * self.minimal
        return f"An observer of order {self.order} exists{least}.{fixed}"


def functional_existence(
    plant: LinearPlant, functional: ArrayLike | str = "auto", *, form: str = "filter"
) -> FunctionalExistence:
    """Check a `FunctionalObserver`'s two existence conditions; "auto" searches for an L₀."""
    check_form(form)
    values = known(require_linear(plant, "FunctionalObserver", discrete=True))
    if values is None:
        raise ValueError(
            "The observer's order depends on the plant, which is hidden under jit and vmap. "
            "Build the observer outside, and call its replace() inside."
        )
    _check_disturbances(values)
    if not isinstance(functional, str):
        return _assess(values, _checked_functional(functional, plant.states), form)
    if functional != "auto":
        raise ValueError(f"functional must be 'auto', a matrix L₀ or (), not {functional!r}.")
    return _search(values, form)


def selector(plant: LinearPlant, functional: Array) -> Float[Array, "order n+q"]:
    xp, n, q = namespace(functional), plant.states, plant.disturbances
    return xp.concatenate([xp.pad(functional, ((0, 0), (0, q))), np.eye(q, n + q, k=n)])


def observed(plant: LinearPlant, form: str) -> Float[Array, "seen n+q"]:
    """What the samples that an update may use reveal of (x, d): y[k + 1] and y[k], or y[k]."""
    model = plant.augmented()
    return model.C if form == "predictor" else namespace(model).vstack([model.C @ model.A, model.C])


def outside(L: Array) -> tuple[Array, Array]:
    """L⁺, and the projector on what L does not see."""
    linalg = namespace(L).linalg
    Q, R = linalg.qr(L.T)
    return linalg.solve(R, Q.T).T, np.eye(L.shape[1]) - Q @ Q.T


def rank_cut(rows: Array, L: Array) -> float:
    """A relative cut for `pseudo_inverse` of the rows outside L; 0 if nothing is outside.

    It is judged against the rows themselves, since the part outside may be pure rounding.
    """
    sizes = np.linalg.svdvals(rows @ outside(L)[1])
    kept = sizes[sizes > _RANK_TOLERANCE * np.linalg.norm(rows, 2)]
    if not len(kept):
        return 0.0
    return float(max(kept[-1] / 100, np.sqrt(kept[-1] * np.append(sizes, 0)[len(kept)])) / kept[0])


def pseudo_inverse(M: Array, cut: float) -> Array:
    xp = namespace(M)
    return xp.linalg.pinv(M, rtol=cut) if cut else xp.zeros(M.T.shape)


def functional_pair(plant: LinearPlant, functional: Array, form: str, cut: float) -> Pair:
    L, seen = selector(plant, functional), observed(plant, form)
    (inverse, rest), moved = outside(L), L @ plant.augmented().A
    sigma = seen @ rest
    sigma_inverse = pseudo_inverse(sigma, cut)
    exact, free = moved @ rest @ sigma_inverse, np.eye(len(seen)) - sigma @ sigma_inverse
    unexplained = moved - exact @ seen
    return Pair(L, unexplained @ inverse, free @ seen @ inverse, exact, free, unexplained @ rest)


def independent_rows(plant: LinearPlant, functional: Array, form: str) -> tuple[Pair, Array, float]:
    """The pair, the combinations of M's rows that are more than rounding, and that rounding."""
    L, seen = selector(plant, functional), observed(plant, form)
    cut, (inverse, rest) = rank_cut(seen, L), outside(L)
    pair, size = functional_pair(plant, functional, form, cut), np.linalg.norm(seen, 2)
    magnified = max(1.0, size * np.linalg.norm(pseudo_inverse(seen @ rest, cut), 2))
    noise = float(3e-14 * magnified * size * np.linalg.norm(inverse, 2))
    U, sizes, _ = np.linalg.svd(pair.M, full_matrices=False)
    return pair, U.T[: max((sizes > noise).sum(), 1)], noise


def _assess(plant: LinearPlant, functional: Array, form: str) -> FunctionalExistence:
    pair, rows, noise = independent_rows(plant, functional, form)
    sizes = np.linalg.norm(pair.L @ plant.augmented().A, axis=1) + np.linalg.norm(pair.L, axis=1)
    determined = bool((np.linalg.norm(pair.missing, axis=1) <= 1e-9 * sizes).all())
    M = rows @ pair.M
    hidden = hidden_modes(pair.F, M, find_staircase(pair.F, M, noise), discrete=True)
    exists, fixed = determined and hidden.detectable, hidden.modes if determined else np.zeros(0)
    # No order is below that of no functional at all, so only it needs ruling out.
    lowest = len(functional) == 0 or (
        len(functional) == 1 and exists and not _assess(plant, functional[:0], form).exists
    )
    return FunctionalExistence(
        functional, len(pair.L), determined, exists, fixed, exists and lowest
    )


def _search(plant: LinearPlant, form: str) -> FunctionalExistence:
    """Try ever more of the observable directions that C does not measure. All of them is last."""
    stairs = find_staircase(plant.A, plant.C)
    basis = stairs.basis(*stairs.balanced(plant.A, plant.C)) / np.array(stairs.state_scale)
    directions = basis[len(stairs.picks[0]) if stairs.picks else 0 :]
    largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
    directions = directions / largest + 0.0
    report: Any = None
    for order in range(len(directions) + 1):
        for rows in itertools.islice(itertools.combinations(range(len(directions)), order), _TRIES):
            if (report := _assess(plant, directions[list(rows)], form)).exists:
                return report
    return report


def _check_disturbances(plant: LinearPlant) -> None:
    entry = np.vstack([plant.G, plant.G2])
    if not plant.disturbances:
        raise ValueError("The plant has no disturbance to estimate. Give it G, G2 or both.")
    sizes = np.linalg.norm(entry, axis=0)
    if (rank := np.linalg.matrix_rank(entry / np.where(sizes > 0, sizes, 1.0))) < len(sizes):
        raise ValueError(
            f"G (with G2) has rank {rank} but {len(sizes)} columns, so the disturbances cannot "
            "be told apart. Remove the redundant columns."
        )


def _checked_functional(functional: ArrayLike, states: int) -> Array:
    if finite(functional, "functional").size == 0:
        return np.zeros((0, states))
    L0 = matrix(functional, "functional", None, states)
    if np.linalg.matrix_rank(L0) < len(L0):
        raise ValueError("The rows of functional must be independent. Remove the redundant ones.")
    return L0
