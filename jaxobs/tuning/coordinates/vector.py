"""One vector of coordinates of order one, in a box, for all the parameters being tuned."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError
from ...interface.domains import Covariance, Domain, Poles, Polynomial, Positive, Real
from ...interface.observer import AbstractObserver
from ...interface.parameters import parameter_path
from ...numerics.arrays import Array
from ...numerics.checks import is_number
from .bounds import bounded
from .covariances import CovarianceCoordinates
from .entries import EntryCoordinates
from .poles import PoleCoordinates

Part = EntryCoordinates | PoleCoordinates | CovarianceCoordinates
# A point this near a side of the box rests on it.
_TOUCHING = 1e-5


class Coordinates(eqx.Module):
    """A pytree, so that what is compiled for one tuning serves the next."""

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Part, ...]
    # What `calibrated` has multiplied each coordinate's unit by.
    units: Float[Array, " coordinates"]
    # How far `walked` has moved the start from the given values, in the parts' own units.
    shift: Float[Array, " coordinates"]

    @staticmethod
    def of(
        observer: AbstractObserver, names: tuple[str, ...], bounds: dict[str, Any], dt: float
    ) -> "Coordinates":
        if not isinstance(bounds, dict):
            raise InputError(f"bounds must be a dict, such as {{{names[0]!r}: (lower, upper)}}.")
        if unused := set(bounds) - set(names):
            raise InputError(f"bounds names {sorted(unused)}, but only {names} are being tuned.")
        parts: list[Part] = []
        for name, declared in _domains(observer, names, dt).items():
            # Plain floats, as in `mass: float`, become arrays so that they can have a gradient.
            value = observer.parameter(name)
            value = jax.tree.map(lambda a: np.asarray(a) if is_number(a) else a, value)
            domain = bounded(declared, bounds.get(name), name)
            if isinstance(domain, Poles | Polynomial):
                parts.append(PoleCoordinates(value, domain))
            elif isinstance(domain, Covariance):
                parts.append(CovarianceCoordinates(value, domain, name))
            else:
                parts.append(EntryCoordinates(value, domain, declared, name))
        if not (size := sum(len(part.start) for part in parts)):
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
        """Something that holds of a part, or of each of its coordinates, for all of them."""
        return np.hstack([np.broadcast_to(holds(part), len(part.start)) for part in self.parts])

    def decode(self, z: Array) -> dict[str, Any]:
        return {name: part.decode(values) for name, part, values in self._split(z * self.units)}

    def starts_outside(self, name: str) -> bool:
        part = self.parts[self.names.index(name)]
        excess = np.abs(part.start - np.clip(part.start, *part.box))
        return bool((excess > 1e-9).any()) or part.clips(part.start)

    def resting(self, z: Array) -> tuple[str, ...]:
        """The parameters that sit on a bound."""
        touching = np.abs(z - self.box).min(axis=0) < _TOUCHING
        parts = zip(self._split(z), self._split(touching), strict=True)
        return tuple(name for (name, part, at), (*_, on) in parts if on.any() or part.clips(at))

    def _split(self, z: Array) -> Iterator[tuple[str, Part, Array]]:
        edges = np.cumsum([0, *(len(part.start) for part in self.parts)])
        for k, (name, part) in enumerate(zip(self.names, self.parts, strict=True)):
            yield name, part, z[edges[k] : edges[k + 1]]


def _domains(observer: AbstractObserver, names: tuple[str, ...], dt: float) -> dict[str, Domain]:
    declared = {parameter_path(observer, n): d for n, d in observer.domains(dt).items()}
    domains = {name: declared.get(parameter_path(observer, name), Real()) for name in names}
    for name, domain in domains.items():
        if isinstance(domain, Polynomial):
            if domain.scaled_by not in domains:
                domains[name] = dataclasses.replace(domain, scaled_by=None)
            elif isinstance(partner := domains[domain.scaled_by], Positive):
                # Its limit moves with the polynomial, and is checked at each step instead.
                domains[domain.scaled_by] = dataclasses.replace(partner, upper=np.inf)
    return domains
