"""Coordinates of order one, in a box, for each kind of parameter."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..interface.domains import Domain, Poles, Polynomial, Positive, Real
from ..interface.observer import AbstractObserver
from ..interface.parameters import is_number, parameter_path
from ..numerics.arrays import Array
from ..numerics.checks import real
from .pole_coordinates import PoleChart

_MOST_PROBES = 32


class Chart(NamedTuple):
    """One parameter's coordinates. `start` is its present value, and may lie outside the box."""

    start: Array
    lower: Array
    upper: Array
    decode: Callable[[Array], Any]
    basins: bool = False
    # Whether `decode` itself is holding a point back, inside the box.
    clips: Callable[[Array], bool] = lambda z: False
    # By how much each coordinate's unit may be too small: an entry that starts near zero says
    # little about its scale.
    doubt: Array = 1.0


class Coordinates:
    """The charts of all the parameters being tuned, joined into one vector."""

    def __init__(
        self, observer: AbstractObserver, names: tuple[str, ...], bounds: dict[str, Any], dt: float
    ) -> None:
        if not isinstance(bounds, dict):
            raise ValueError(f"bounds must be a dict, such as {{{names[0]!r}: (lower, upper)}}.")
        if unused := set(bounds) - set(names):
            raise ValueError(f"bounds names {sorted(unused)}, but only {names} are being tuned.")
        paths = {name: parameter_path(observer, name) for name in names}
        declared = {parameter_path(observer, n): d for n, d in observer.domains(dt).items()}
        domains = {name: declared.get(path, Real()) for name, path in paths.items()}
        for name, domain in domains.items():
            if isinstance(domain, Polynomial):
                if domain.scaled_by not in domains:
                    domains[name] = dataclasses.replace(domain, scaled_by=None)
                elif isinstance(partner := domains[domain.scaled_by], Positive):
                    # Its limit moves with the polynomial, and is checked at each step instead.
                    domains[domain.scaled_by] = dataclasses.replace(partner, upper=np.inf)
        self._units: Array = 1.0
        self.given = {name: _as_arrays(observer.parameter(name)) for name in names}
        self.charts = {
            name: _chart(self.given[name], _bounded(domains[name], bounds.get(name), name), name)
            for name in names
        }
        charts = self.charts.values()
        self._edges = np.cumsum([len(chart.start) for chart in charts])[:-1]
        self.lower = np.concatenate([chart.lower for chart in charts])
        self.upper = np.concatenate([chart.upper for chart in charts])
        start = np.concatenate([chart.start for chart in charts])
        self.start = np.clip(start, self.lower, self.upper)
        self.basins = np.concatenate([np.full(len(c.start), c.basins) for c in charts])
        outside = np.split(np.abs(start - self.start) > 1e-9, self._edges)
        self.given_in_bounds = not any(
            name in bounds and (out.any() or chart.clips(chart.start))
            for (name, chart), out in zip(self.charts.items(), outside, strict=True)
        )
        for name, domain in domains.items():
            if isinstance(domain, Poles):
                self.given[name] = self.given[name].astype(complex)

    def decode(self, z: Array) -> dict[str, Any]:
        parts = zip(self.charts.items(), jnp.split(z * self._units, self._edges), strict=True)
        return {name: chart.decode(part) for (name, chart), part in parts}

    def widened(self, loss_at: Callable[[Array], float]) -> "Coordinates":
        """With a doubtful unit grown tenfold for as long as a step of it barely moves the loss."""
        doubt = np.concatenate([c.doubt * np.ones(len(c.start)) for c in self.charts.values()])
        doubtful, units = np.flatnonzero(doubt > 100), np.ones(len(doubt))
        if not 0 < len(doubtful) <= _MOST_PROBES:
            return self
        base = loss_at(self.start)
        for k in doubtful:
            step = np.eye(len(doubt))[k]
            while 10 * units[k] < doubt[k] and all(
                abs(loss_at(self.start + sign * 10 * units[k] * step) - base) < 0.1 * abs(base)
                for sign in (1, -1)
            ):
                units[k] *= 10
        wider = copy.copy(self)
        wider._units = units
        wider.start, wider.lower, wider.upper = (
            a / units for a in (self.start, self.lower, self.upper)
        )
        return wider

    def resting(self, z: Array) -> tuple[str, ...]:
        """The parameters that sit on a bound."""
        touching = np.split(np.minimum(z - self.lower, self.upper - z) < 1e-5, self._edges)
        parts = zip(self.charts.items(), np.split(z, self._edges), touching, strict=True)
        return tuple(name for (name, chart), part, on in parts if on.any() or chart.clips(part))


def _as_arrays(value: Any) -> Any:
    """Plain floats, as in `mass: float`, become arrays so that they can have a gradient."""
    return jax.tree.map(lambda a: np.asarray(a) if is_number(a) else a, value)


def _bounded(domain: Domain, bounds: Any, name: str) -> Domain:
    if bounds is None:
        return domain
    if isinstance(bounds, Poles) and isinstance(domain, Polynomial):
        return dataclasses.replace(domain, poles=bounds)
    if isinstance(bounds, Poles) and isinstance(domain, Poles):
        return dataclasses.replace(bounds, discrete=domain.discrete)
    if isinstance(bounds, Domain):
        return bounds
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds[{name!r}] must be (lower, upper), not {bounds!r}.")
    lower, upper = (
        real(default if side is None else side, f"bounds[{name!r}]")
        for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if isinstance(domain, Polynomial):
        raise ValueError(
            f"{name} is tuned through its polynomial's roots, so bound those: "
            f"bounds={{{name!r}: jaxobs.Poles(radius=(1, 4), damping=0.5)}}."
        )
    if isinstance(domain, Poles):
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum([lower, upper], 0)) if domain.discrete else (lower, upper)
        lower, upper = max(-float(ends[1]), 0.0), -float(ends[0])
        narrowed = dataclasses.replace(domain, radius=(lower, upper))
    else:
        lower = np.where(np.isinf(lower), domain.lower, lower)
        upper = np.where(
            np.isinf(upper) | (domain.hard & (upper > domain.upper)), domain.upper, upper
        )
        narrowed = dataclasses.replace(domain, lower=lower, upper=upper)
    if not np.all(lower < upper) or isinstance(domain, Positive) and np.any(upper <= 0):
        raise ValueError(
            f"bounds[{name!r}] = {bounds} leaves no valid value of {name}. Give (lower, upper) "
            "in that order, within what is stable at this sample time and fits the buffer."
        )
    return narrowed


def _chart(value: Any, domain: Domain, name: str) -> Chart:
    if isinstance(domain, Poles | Polynomial):
        poles = PoleChart(value, domain)
        return Chart(poles.start, poles.lower, poles.upper, poles.decode, poles.basins, poles.clips)
    numbers, rest = eqx.partition(value, eqx.is_inexact_array)
    leaves, layout = jax.tree.flatten(numbers)
    flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
    edges = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def spread(side: Any) -> Array:
        try:
            return np.concatenate([np.broadcast_to(side, leaf.shape).ravel() for leaf in leaves])
        except ValueError:
            raise ValueError(
                f"Each bound of {name} must be one number, or shaped like it."
            ) from None

    def rebuild(values: Array) -> Any:
        parts = zip(jnp.split(values, edges), leaves, strict=True)
        return eqx.combine(layout.unflatten([p.reshape(leaf.shape) for p, leaf in parts]), rest)

    lower, upper = spread(domain.lower), spread(domain.upper)
    if isinstance(domain, Positive):
        if (flat <= 0).any():
            raise ValueError(f"{name} is tuned on a log scale, so it must start positive.")
        with np.errstate(divide="ignore"):
            box = np.log(np.maximum(lower, 0) / flat), np.log(upper / flat)
        sizes, doubt = None, 1.0
    else:
        sizes = np.concatenate([_typical_size(leaf).ravel() for leaf in leaves])
        sizes = sizes if domain.scale is None else spread(domain.scale)
        sizes = np.where(np.isfinite(upper - lower), (upper - lower) / 10, sizes)
        box = (lower - flat) / sizes, (upper - flat) / sizes
        doubt = np.where(np.isfinite(upper - lower), 1.0, sizes.max() / sizes)

    def decode(z: Array) -> Any:
        # Rounding must not carry a value past its bound, nor a clip cut the gradient there.
        values = flat * jnp.exp(z) if sizes is None else flat + sizes * z
        return rebuild(values + jax.lax.stop_gradient(jnp.clip(values, lower, upper) - values))

    return Chart(np.zeros(len(flat)), *box, decode, domain.basins, doubt=doubt)


def _typical_size(value: Array) -> Array:
    """Each entry's size; in a matrix its row's, since a row is in one state's units."""
    sizes = np.abs(value)
    if sizes.ndim >= 2:
        sizes = np.broadcast_to(np.sqrt((sizes**2).mean(axis=-1, keepdims=True)), sizes.shape)
    nonzero = sizes > 1e-12 * sizes.max()
    return np.where(nonzero, sizes, np.median(sizes[nonzero]) if nonzero.any() else 1.0)
