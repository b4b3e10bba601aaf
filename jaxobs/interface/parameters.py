"""An observer's parameters: finding them by name, and the domains that tuning keeps them in."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..errors import InputError
from ..numerics.arrays import Array, ArrayLike, is_traced, namespace
from ..numerics.checks import finite, is_number, real

Module = TypeVar("Module", bound=eqx.Module)
Path = tuple[str | int, ...]


def parameter_paths(module: eqx.Module) -> dict[str, Path]:
    """Each parameter under its dotted path, and under every ending of it that is unambiguous.

    A class lists as `alternatives` the parameters of which one is given, in a field such as
    `_gain`, and the others are derived, by a property such as `gain`. A plant's delays and offsets
    give way to any other parameter of their name, such as one in the user's `f`.
    """
    paths = sorted(_walk(module, ()), key=len)
    optional = [path for path in paths if _is_optional(_follow(module, path[:-1]), path[-1])]
    paths = [path for path in paths if path not in optional]
    named = {".".join(map(str, path)): path for path in paths}
    for path in paths:
        for start in range(1, len(path)):
            ending = path[start:]
            rivals = [p for p in paths if p[-len(ending) :] == ending and len(p) <= len(path)]
            if isinstance(ending[0], str) and len(rivals) == 1:
                named.setdefault(".".join(map(str, ending)), path)
    for path in optional:
        for ending in (path[start:] for start in range(len(path))):
            if not any(other[-len(ending) :] == ending for other in paths):
                named.setdefault(".".join(map(str, ending)), path)
    return named


def optional_name(module: eqx.Module, name: str) -> str | None:
    """Which of a plant's own delays and offsets the parameter `name` is, if any."""
    *parents, last = parameter_path(module, name)
    return str(last) if _is_optional(_follow(module, tuple(parents)), last) else None


def _is_optional(owner: Any, name: str | int) -> bool:
    return name in getattr(type(owner), "_optional_arguments", ()) and name not in vars(owner)


def read_parameter(module: eqx.Module, name: str) -> Any:
    return _follow(module, parameter_path(module, name))


def write_parameter(module: Module, name: str, value: Any) -> Module:
    *parents, last = parameter_path(module, name)
    owner = _follow(module, tuple(parents))
    old = _follow(owner, (last,))
    if _is_optional(owner, last):
        # One number for all channels may become one for each.
        value = _like(old, value, name) if np.ndim(old) else finite(value, name)
        changed = owner._with_optional(**{str(last): value})
        return eqx.tree_at(lambda m: _follow(m, tuple(parents)), module, changed)
    if not isinstance(old, eqx.Module):
        value = _like(old, value, name)
    fields: dict[str | int, Any] = {last: value}
    if last in getattr(owner, "alternatives", ()):
        # Giving one way to specify a gain retires the others.
        fields = {f"_{other}": None for other in owner.alternatives}
        fields[f"_{last}"] = value
    return eqx.tree_at(
        lambda m: [_follow(m, (*parents, field)) for field in fields],
        module,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )


def parameter_path(module: eqx.Module, name: str) -> Path:
    named = parameter_paths(module)
    if name not in named:
        shortest = {path: key for key, path in sorted(named.items(), key=lambda i: -len(i[0]))}
        raise InputError(
            f"{type(module).__name__} has no parameter {name!r}. "
            f"Its parameters are: {', '.join(sorted(shortest.values()))}."
        )
    return named[name]


def _follow(node: Any, path: Path) -> Any:
    return functools.reduce(lambda n, k: n[k] if isinstance(k, int) else getattr(n, k), path, node)


def _walk(node: Any, path: Path) -> list[Path]:
    if isinstance(node, tuple | list):
        return [found for k, item in enumerate(node) for found in _walk(item, (*path, k))]
    if not isinstance(node, eqx.Module):
        return [path] if is_number(node) and np.size(node) else []
    found = []
    for field in dataclasses.fields(node):
        name, is_static = field.name.lstrip("_"), field.metadata.get("static")
        is_alternative = name in getattr(node, "alternatives", ()) and hasattr(type(node), name)
        if is_alternative or (_is_optional(node, name) and not is_static):
            found.append((*path, name))
        elif name == field.name and not is_static:
            found += _walk(getattr(node, name), (*path, name))
    return [path, *found] if path and any(map(is_number, jax.tree.leaves(node))) else found


def _like(old: Array, value: Any, name: str) -> Array:
    xp = namespace(value)
    value = xp.asarray(value)
    if not (np.iscomplexobj(value) and name.endswith(("poles", "filters"))):
        has_infinity = not is_traced(old) and np.isinf(old).any()
        value = real(value, name) if has_infinity else finite(value, name)
    shape = np.shape(old)
    is_another_matrix = value.squeeze().ndim > 1 and np.ndim(old) > 1 and value.shape != shape
    if is_another_matrix or (value.ndim and value.size != np.size(old)):
        raise InputError(f"{name} has shape {shape}, but the new value has shape {value.shape}.")
    return value.reshape(shape) if value.ndim else xp.full(shape, value)


@dataclass(frozen=True)
class Real:
    """The domain of a parameter that is searched on a linear scale.

    Observers declare domains in `domains`, and `tune` takes them in `bounds`.

    Args:
        lower: The least value: one number, or one for each entry.
        upper: The greatest.
        scale: A typical size for each entry. By default it is found from the value and the loss.
        basins: Whether the loss has several minima along it, so that tuning tries several starts.
        hard: Whether `upper` is a limit that a user's bounds cannot pass.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    scale: ArrayLike | None = None
    basins: bool = False
    hard: bool = False


@dataclass(frozen=True)
class Positive:
    """The domain of a positive parameter, which is searched on a logarithmic scale.

    Args:
        lower: The least value: one number, or one for each entry.
        upper: The greatest.
        basins: Whether the loss has several minima along it, so that tuning tries several starts.
        hard: Whether `upper` is a limit that a user's bounds cannot pass.
    """

    lower: ArrayLike = 0.0
    upper: ArrayLike = math.inf
    basins: bool = False
    hard: bool = False


@dataclass(frozen=True)
class Poles:
    """The domain of stable poles, which are real or come in conjugate pairs.

    Args:
        radius: The least and greatest |s| in rad/s. The least also bounds a pair's decay rate.
        damping: The least damping ratio.
        discrete: Whether the poles are z, and bounded through s = ln z, in radians a sample.
        basins: Whether the loss has several minima, so that tuning tries several starts.
    """

    radius: tuple[float, float] = (0.0, math.inf)
    damping: float = 0.3
    discrete: bool = False
    basins: bool = False

    @staticmethod
    def sampled_at(dt: float, discrete: bool = False) -> "Poles":
        """Every pole that samples `dt` apart can resolve, down to all but deadbeat."""
        return Poles((0.0, 8.0), discrete=True) if discrete else Poles((0.0, math.pi / dt))


@dataclass(frozen=True)
class Polynomial:
    """The domain of coefficients c, by the roots of sⁿ + sign·(c₁sⁿ⁻¹ + … + cₙ).

    Args:
        poles: Where those roots may lie.
        sign: 1 or −1.
        scaled_by: The name of a parameter that scales all the roots. If it is tuned too, cₙ stays
            fixed, since the two are redundant.
    """

    poles: Poles
    sign: int = 1
    scaled_by: str | None = None


@dataclass(frozen=True)
class Covariance:
    """The domain of a covariance, which keeps its form and its zeros. Its variances are bounded."""

    lower: ArrayLike = 0.0
    upper: ArrayLike = math.inf
    hard: bool = False


Domain = Real | Positive | Poles | Polynomial | Covariance
