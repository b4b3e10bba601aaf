"""One vector of coordinates of order one, in a box, for all the parameters being tuned."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError
from ...interface import parameters
from ...interface.observer import AbstractObserver
from ...interface.parameters import Covariance, Domain, Poles, Polynomial, Positive, Real
from ...numerics.arrays import Array
from ...numerics.checks import is_number, real
from ...plants.base import AbstractPlant
from .covariances import CovarianceCoordinates
from .entries import EntryCoordinates
from .poles import PoleCoordinates

# Each has its `given` value, a `start`, a `box`, and `decode(z)`, which returns a value. `clips(z)`
# says whether decoding had to hold a value at a bound that the box cannot express.
Part = EntryCoordinates | PoleCoordinates | CovarianceCoordinates
# A point this near a side of the box rests on it.
_TOUCHING = 1e-5


class Coordinates(eqx.Module):
    """The parts of the vector, one for each parameter. As a pytree, it shares compiled code."""

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Part, ...]
    # The factor by which `rescaled` has changed each coordinate's unit.
    units: Float[Array, " coordinates"]
    # How far `starting_at` has moved the start from the given values, in the parts' own units.
    shift: Float[Array, " coordinates"]

    @staticmethod
    def of(
        observer: AbstractObserver,
        names: tuple[str, ...],
        bounds: dict[str, Any],
        dt: float,
        others: dict[str, Any] | None = None,
    ) -> "Coordinates":
        """`others` holds the values of any names that are not the observer's."""
        others = others or {}
        unused = set(bounds) - set(names)
        if unused:
            raise InputError(f"bounds names {sorted(unused)}, but only {names} are being tuned.")
        parts: list[Part] = []
        domains = _domains(observer, tuple(name for name in names if name not in others), dt)
        for name in names:
            declared = domains.get(name, Real())
            # Plain floats, as in `mass: float`, become arrays so that they can have a gradient.
            value = others[name] if name in others else observer.parameter(name)
            value = jax.tree.map(lambda a: np.asarray(a) if is_number(a) else a, value)
            domain = _bounded(declared, bounds.get(name), name)
            if isinstance(domain, Poles | Polynomial):
                parts.append(PoleCoordinates(value, domain))
            elif isinstance(domain, Covariance):
                parts.append(CovarianceCoordinates(value, domain, name))
            else:
                parts.append(EntryCoordinates(value, domain, declared, name))
        size = sum(len(part.start) for part in parts)
        if not size:
            raise InputError("A covariance keeps its zeros, so there is nothing to tune. Raise it.")
        return Coordinates(names, tuple(parts), np.ones(size), np.zeros(size))

    @property
    def given(self) -> dict[str, Any]:
        return {name: part.given for name, part in zip(self.names, self.parts, strict=True)}

    @property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        return np.hstack([part.box for part in self.parts]) / self.units

    @property
    def start(self) -> Float[np.ndarray, " coordinates"]:
        """The given values, brought inside the box."""
        given = np.hstack([part.start for part in self.parts])
        return np.clip((given + self.shift) / self.units, *self.box)

    def starting_at(self, z: Array) -> "Coordinates":
        shift = z * self.units - np.hstack([part.start for part in self.parts])
        return dataclasses.replace(self, shift=shift)

    def flags(self, holds: Callable[[Part], Any]) -> Bool[np.ndarray, " coordinates"]:
        """A flag for each coordinate. `holds` gives one for a whole part, or one a coordinate."""
        return np.hstack([np.broadcast_to(holds(part), len(part.start)) for part in self.parts])

    def decode(self, z: Array) -> dict[str, Any]:
        z = z * self.units
        return {name: part.decode(z[own]) for name, part, own in self._slices()}

    def starts_outside(self, name: str) -> bool:
        part = self.parts[self.names.index(name)]
        excess = np.abs(part.start - np.clip(part.start, *part.box))
        return bool((excess > 1e-9).any()) or part.clips(part.start)

    def resting(self, z: Array) -> tuple[str, ...]:
        """The parameters that sit on a bound."""
        touching = np.abs(z - self.box).min(axis=0) < _TOUCHING
        return tuple(
            name for name, part, own in self._slices() if touching[own].any() or part.clips(z[own])
        )

    def _slices(self) -> Iterator[tuple[str, Part, slice]]:
        edges = np.cumsum([0, *(len(part.start) for part in self.parts)])
        for k, (name, part) in enumerate(zip(self.names, self.parts, strict=True)):
            yield name, part, slice(edges[k], edges[k + 1])


def _domains(observer: AbstractObserver, names: tuple[str, ...], dt: float) -> dict[str, Domain]:
    """The domain that the observer or its plant declares for each name, or any real number."""
    known, plant = dict(observer.domains(dt)), observer.plant
    if isinstance(plant, AbstractPlant):
        known |= {f"plant.{name}": Positive() for name in plant._positive}
        known |= {f"plant.{name}": Real(lower=0.0) for name in plant._not_negative}
    declared = {parameters.parameter_path(observer, n): d for n, d in known.items()}
    domains = {n: declared.get(parameters.parameter_path(observer, n), Real()) for n in names}
    for name, domain in domains.items():
        if isinstance(domain, Polynomial):
            if domain.scaled_by not in domains:
                domains[name] = dataclasses.replace(domain, scaled_by=None)
                continue
            scale = domains[domain.scaled_by]
            if isinstance(scale, Positive):
                # The scale's limit moves with the polynomial, and is checked at each step instead.
                domains[domain.scaled_by] = dataclasses.replace(scale, upper=np.inf)
    return domains


def _bounded(domain: Domain, bounds: Any, name: str) -> Domain:
    """A parameter's domain, narrowed by the user's bounds."""
    if bounds is None:
        return domain
    if isinstance(bounds, Poles) and isinstance(domain, Polynomial):
        return dataclasses.replace(domain, poles=bounds)
    if isinstance(bounds, Poles) and isinstance(domain, Poles):
        return dataclasses.replace(bounds, discrete=domain.discrete)
    if isinstance(bounds, Domain):
        return bounds
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError(f"bounds[{name!r}] must be (lower, upper), not {bounds!r}.")
    lower = real(-np.inf if bounds[0] is None else bounds[0], f"bounds[{name!r}]")
    upper = real(np.inf if bounds[1] is None else bounds[1], f"bounds[{name!r}]")
    if isinstance(domain, Polynomial):
        raise InputError(
            f"{name} is tuned through its polynomial's roots, so bound those: "
            f"bounds={{{name!r}: jaxobs.Poles(radius=(1, 4), damping=0.5)}}."
        )
    if isinstance(domain, Poles):
        # Bounds on the real part, or on the modulus if discrete, become bounds on the radius.
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum([lower, upper], 0)) if domain.discrete else (lower, upper)
        lower, upper = max(-float(ends[1]), 0.0), -float(ends[0])
        narrowed = dataclasses.replace(domain, radius=(lower, upper))
    else:
        lower = np.where(np.isinf(lower), domain.lower, lower)
        is_past_limit = domain.hard & np.greater(upper, domain.upper)
        upper = np.where(np.isinf(upper) | is_past_limit, domain.upper, upper)
        narrowed = dataclasses.replace(domain, lower=lower, upper=upper)
    if not np.all(lower < upper) or (isinstance(domain, Positive) and np.any(upper <= 0)):
        raise InputError(
            f"bounds[{name!r}] = {bounds} leaves no valid value of {name}. Give (lower, upper) "
            "in that order, within what is stable at this sample time and fits the buffer."
        )
    return narrowed
