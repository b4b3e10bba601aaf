"""Which functionals can be observed, and the search for one of low order."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from ...design.observability import equilibrated_rank, find_staircase, natural_units
from ...design.placement import check_form
from ...errors import InputError
from ...numerics.arrays import Array, ArrayLike, concrete
from ...numerics.checks import finite, matrix
from ...numerics.matrices import rescaled
from ...numerics.printing import show
from ...plants.linear import LinearPlant, require_linear
from .structure import are_well_conditioned, in_natural_units

# How many functionals of each order the search tries.
_TRIES = 40


@dataclass(frozen=True)
class FunctionalExistence:
    """What `functional_existence` found. Printing it says so in words.

    Attributes:
        functional: The L₀ that was judged.
        order: The observer's order: the rows of L₀, plus the disturbances.
        determined: The first condition: v's next value follows from v and the outputs.
        detectable: The second: each of the `fixed_modes` is stable.
        fixed_modes: The modes of the error that no gain moves.
        minimal: True only where no observer of this form can have a lower order.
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
        fixed = f" The mode(s) {show(self.fixed_modes)} are fixed." if len(self.fixed_modes) else ""
        least = ", the least possible" if self.minimal else ""
        return f"An observer of order {self.order} exists{least}.{fixed}"


def functional_existence(
    plant: LinearPlant, functional: ArrayLike | str = "auto", *, form: str = "filter"
) -> FunctionalExistence:
    """Check the two conditions under which a `FunctionalObserver` exists.

    Args:
        plant: A discrete plant with disturbances, whose values must be known.
        functional: L₀, () for none, or "auto" to search from low order upward.
        form: "filter" or "predictor", as for the observer.

    Returns:
        A report, which `exists` if both hold.

    Examples:
        >>> import jaxobs as jo
        >>> mass = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0], G=[0, 1]).discretize(0.01)
        >>> print(jo.functional_existence(mass))
        An observer of order 2 exists, the least possible.
    """
    check_form(form)
    values = concrete(require_linear(plant, "FunctionalObserver", discrete=True))
    if values is None:
        raise InputError(
            "The observer's order depends on the plant, which is hidden under jit and vmap. "
            "Build the observer outside, and call its replace() inside."
        )
    _check_disturbances(values)
    if not isinstance(functional, str):
        return _report(values, _checked_functional(functional, plant.states), form)
    if functional != "auto":
        raise InputError(f"functional must be 'auto', a matrix L₀ or (), not {functional!r}.")
    return _report(values, _search(values, form), form)


def _report(plant: LinearPlant, functional: Array, form: str) -> FunctionalExistence:
    found = in_natural_units(plant, functional, form)
    fixed = found.fixed.modes if found.determined else np.zeros(0)
    # No order is below that of no functional at all, so only it needs ruling out.
    minimal = found.exists and len(functional) <= 1
    if minimal and len(functional) == 1:
        minimal = not in_natural_units(plant, functional[:0], form).exists
    order = len(found.pair.L)
    return FunctionalExistence(functional, order, found.determined, found.exists, fixed, minimal)


def _search(plant: LinearPlant, form: str) -> Float[Array, "h n"]:
    """An L₀ of low order, from ever more of the observable directions that C does not measure.

    Directions that are orthogonal in the user's units are tried before those in natural ones.
    """
    model = plant.augmented()
    natural = natural_units(model.A, model.C, discrete=True)[0][: plant.states]
    choices = [_directions(plant, scale) for scale in (np.ones(plant.states), natural)]
    if not are_well_conditioned(choices[0] * natural):
        del choices[0]
    for order in range(len(choices[-1]) + 1):
        for directions in choices:
            for rows in itertools.islice(itertools.combinations(directions, order), _TRIES):
                functional = np.reshape(rows, (order, plant.states))
                if in_natural_units(plant, functional, form).exists:
                    return functional
    return choices[0]


def _directions(plant: LinearPlant, scale: Float[Array, " n"]) -> Float[Array, "unmeasured n"]:
    """The observable directions that C does not measure, each with a largest entry of one."""
    A, C = rescaled(plant.A, scale), plant.C * scale
    stairs = find_staircase(A, C)
    basis = stairs.basis(*stairs.balanced(A, C)) / (scale * np.array(stairs.state_scale))
    measured = len(stairs.picks[0]) if stairs.picks else 0
    directions = np.asarray(basis)[measured:]
    largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], axis=1)
    return directions / largest + 0.0  # Adding zero turns −0 into 0.


def _check_disturbances(plant: LinearPlant) -> None:
    if not plant.disturbances:
        raise InputError("The plant has no disturbance to estimate. Give it G, G2 or both.")
    rank = equilibrated_rank(np.vstack([plant.G, plant.G2]))
    if rank < plant.disturbances:
        raise InputError(
            f"G (with G2) has rank {rank} but {plant.disturbances} columns, so the disturbances "
            "cannot be told apart. Remove the redundant columns."
        )


def _checked_functional(functional: ArrayLike, states: int) -> Array:
    if finite(functional, "functional").size == 0:
        return np.zeros((0, states))
    L0 = matrix(functional, "functional", None, states)
    if equilibrated_rank(L0) < len(L0):
        raise InputError("The rows of functional must be independent. Remove the redundant ones.")
    return L0
