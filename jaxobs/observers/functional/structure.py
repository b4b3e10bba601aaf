"""The functional observer's ranks, and the units in which they can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...design import observability
from ...design.observability import Observability, StaircaseForm, find_staircase, power_of_two
from ...errors import warn
from ...numerics.arrays import Array
from ...plants.linear import LinearPlant
from . import equations

_RANK_TOLERANCE = 1e-11
# The user's own units serve if the design misses its identities by less than this in them. A gain
# Z that was given refers to the outputs' units, so those are then kept while they work at all.
_ACCURATE, _USABLE = 1e-12, 1e-6
# Rows of L₀ that are nearer dependence than this lose too many digits.
_WORST_CONDITION = 1e3


class Units(NamedTuple):
    """One unit of the design's (x, d), y and v, in the user's units."""

    state: tuple[float, ...]
    output: tuple[float, ...]
    functional: tuple[float, ...]

    @staticmethod
    def of(plant: LinearPlant, functional: Array, state: Array, output: Array) -> "Units":
        """These units of the state and the output, with those that they give each entry of v."""
        sizes = power_of_two(np.abs(equations.selector(plant, functional) * state).max(axis=1))
        return Units(*(tuple(part.tolist()) for part in (state, output, sizes)))

    def as_given(self) -> "Units":
        """The user's own units."""
        return Units(*((1.0,) * len(part) for part in self))

    def applied(self, plant: LinearPlant, functional: Array) -> tuple[LinearPlant, Array]:
        """The plant and L₀ in these units."""
        x, d = np.split(np.array(self.state)[None], [plant.states], 1)
        y = self.per_output
        A, B, G = plant.A * x / x.T, plant.B / x.T, plant.G * d / x.T
        scaled = LinearPlant(A, B, plant.C * x / y.T, G=G, G2=plant.G2 * d / y.T, dt=plant.dt)
        return scaled, functional * x / self.per_functional.T[: len(functional)]

    @property
    def per_output(self) -> Float[np.ndarray, "1 p"]:
        return np.array(self.output)[None]

    @property
    def per_functional(self) -> Float[np.ndarray, "1 order"]:
        return np.array(self.functional)[None]

    def of_gain(self, form: str) -> Float[np.ndarray, "order seen"]:
        """One unit of each entry of a gain from the samples to v."""
        samples = 2 if form == "filter" else 1
        return self.per_functional.T / np.tile(self.per_output, samples)


class Structure(NamedTuple):
    """All that is decided on the host, for the plant in these `units`."""

    units: Units
    # Tolerances for the pseudo-inverses of what the samples, and y alone, reveal outside v.
    cuts: tuple[float, float]
    # The staircase form of the plant, as y and v together observe it.
    stairs: StaircaseForm

    @staticmethod
    def from_saved(saved: dict[str, Any]) -> "Structure":
        units = Units(**{name: tuple(sizes) for name, sizes in saved["units"].items()})
        return Structure(units, tuple(saved["cuts"]), StaircaseForm.from_saved(saved["stairs"]))


class Assessment(NamedTuple):
    """What was found of one L₀, in one choice of units."""

    structure: Structure
    pair: equations.FunctionalPair
    # The combinations of M's rows that are more than rounding, and that rounding.
    rows: Float[Array, "independent seen"]
    noise: float
    determined: bool
    fixed: Observability

    @property
    def exists(self) -> bool:
        return self.determined and self.fixed.detectable

    @property
    def ranks(self) -> tuple[int, ...]:
        levels = map(len, self.structure.stairs.picks)
        free = round(float(np.trace(self.pair.free)))
        return free, len(self.rows), len(self.fixed.modes), *levels


def in_natural_units(plant: LinearPlant, functional: Array, form: str) -> Assessment:
    """The assessment in units that the plant itself suggests, where ranks can be trusted."""
    model = plant.augmented()
    state, weights = observability.natural_units(model.A, model.C, discrete=True)
    return _assess(plant, functional, form, Units.of(plant, functional, state, 1 / weights))


def in_sound_units(plant: LinearPlant, functional: Array, form: str, has_Z: bool) -> Assessment:
    """The assessment in the user's units if those are sound, and otherwise in natural ones.

    Z and the choice among gains refer to the user's units. Rescaling the states alone is tried
    next, because that still leaves Z its meaning.
    """
    natural = in_natural_units(plant, functional, form)
    reference = natural.structure.units
    given = reference.as_given()
    for units in (given, reference._replace(output=given.output)):
        if units is given and not are_well_conditioned(functional):
            continue
        found = _assess(plant, functional, form, units)
        misfit = _misfit(plant, functional, form, found, natural)
        if misfit < _ACCURATE and found.ranks == natural.ranks:
            return found
        if has_Z and units is not given and misfit < _USABLE:
            return found
    return natural


def as_in_version_1(plant: LinearPlant, functional: Array, form: str) -> Assessment | None:
    """The assessment in the user's units, sound or not, as a version 1 file needs it."""
    natural = in_natural_units(plant, functional, form)
    found = _assess(plant, functional, form, natural.structure.units.as_given())
    if found.exists and _misfit(plant, functional, form, found, natural) >= _USABLE:
        warn(
            "This observer was saved with ranks that rounding decided, in the units that its plant "
            "is in, and its estimates may be far off. Build it again: "
            "FunctionalObserver(observer.plant, poles)."
        )
    return found if found.exists else None


def _assess(plant: LinearPlant, functional: Array, form: str, units: Units) -> Assessment:
    plant, functional = units.applied(plant, functional)
    model = plant.augmented()
    L, seen = equations.selector(plant, functional), equations.observed(plant, form)
    cut = _rank_cut(seen, L)
    pair = equations.functional_pair(plant, functional, form, cut)

    # The rounding in M, as the pseudo-inverses magnify it.
    inverse, rest = equations.inverse_and_complement(L)
    size = np.linalg.norm(seen, 2)
    magnified = max(1.0, size * np.linalg.norm(equations.pseudo_inverse(seen @ rest, cut), 2))
    noise = float(3e-14 * magnified * size * np.linalg.norm(inverse, 2))
    U, strengths, _ = np.linalg.svd(pair.M, full_matrices=False)
    rows = U.T[: max((strengths > noise).sum(), 1)]
    M = rows @ pair.M
    fixed = observability.hidden_modes(pair.F, M, find_staircase(pair.F, M, noise), discrete=True)

    scales = np.linalg.norm(L @ model.A, axis=1) + np.linalg.norm(L, axis=1)
    determined = bool((np.linalg.norm(pair.missing, axis=1) <= 1e-9 * scales).all())
    stairs = find_staircase(model.A, np.vstack([model.C, L]))
    structure = Structure(units, (cut, _rank_cut(model.C, L)), stairs)
    return Assessment(structure, pair, rows, noise, determined, fixed)


def _misfit(
    plant: LinearPlant, functional: Array, form: str, found: Assessment, natural: Assessment
) -> float:
    """How far `found` misses the identities that define F and M, seen in natural units."""
    if not (found.exists and natural.exists):
        return np.inf
    units, pair = found.structure.units, found.pair
    plant, _ = units.applied(plant, functional)
    moved, seen = pair.L @ plant.augmented().A, equations.observed(plant, form)
    columns = np.divide(natural.structure.units.state, units.state)

    def relative(miss: Array, whole: Array) -> float:
        size = power_of_two(np.abs(whole * columns).max(axis=1))
        return float((np.abs(miss * columns).max(axis=1) / size).max())

    of_F = relative(moved - pair.exact @ seen - pair.F @ pair.L, np.abs(moved) + np.abs(pair.L))
    return max(of_F, relative(pair.free @ seen - pair.M @ pair.L, seen))


def _rank_cut(rows: Array, L: Array) -> float:
    """A relative cut for `pseudo_inverse` of the rows outside L; 0 if nothing is outside.

    It is judged against the rows themselves, since the part outside may be pure rounding.
    """
    values = np.linalg.svdvals(rows @ equations.inverse_and_complement(L)[1])
    kept = values[values > _RANK_TOLERANCE * np.linalg.norm(rows, 2)]
    if not len(kept):
        return 0.0
    # The cut lies between the last value that is kept and the first that is dropped.
    dropped = np.append(values, 0)[len(kept)]
    return float(max(kept[-1] / 100, np.sqrt(kept[-1] * dropped)) / kept[0])


def are_well_conditioned(rows: Array) -> bool:
    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return not len(rows) or np.linalg.cond(unit_rows) < _WORST_CONDITION
