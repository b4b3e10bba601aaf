"""Observers as JSON files: their constructor's arguments, and no code."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..interface.observer import AbstractObserver
from ..interface.parameters import is_number
from ..numerics.tracing import is_traced
from ..observers.functional.observer import FunctionalObserver
from ..observers.high_gain.observer import HighGainObserver
from ..observers.least_squares.observer import LeastSquaresObserver
from ..observers.least_squares.operators import Convolutions, Delays, Derivatives
from ..observers.luenberger.observer import LuenbergerObserver
from ..observers.mixing.observer import MixingObserver
from ..observers.sinusoid.observer import SinusoidObserver
from ..plants.linear import LinearPlant
from ..plants.nonlinear import OutputFeedbackPlant, TriangularPlant
from ..running.estimate import require_observer
from .atomic import PathLike, replacing

_FORMAT, _VERSION = "jaxobs observer", 1
_MAX_BYTES = 1024**3
# Each argument is kept in the field of its name, or in that with an underscore before it.
_ARGUMENTS: dict[type, str] = {
    LinearPlant: "A B C D G G2 dt",
    TriangularPlant: "order phi channels",
    OutputFeedbackPlant: "b phi",
    Delays: "delays kernel",
    Convolutions: "rates window",
    Derivatives: "orders",
    HighGainObserver: "plant theta gains disturbance_degree limits predictor",
    LuenbergerObserver: "plant poles gain form",
    MixingObserver: "plant period poles gain covariances max_period zero_mean fast_rate",
    LeastSquaresObserver: "plant operator max_delay",
    SinusoidObserver: "plant tones bias band memory filters k gamma F G",
    FunctionalObserver: "plant poles Z functional B form",
}
_TYPES = {kind.__name__: kind for kind in _ARGUMENTS}
_OPTIONAL = {"B", "D", "G", "G2"}


def save(path: PathLike, observer: AbstractObserver) -> None:
    """Write `observer` to a JSON file, replacing any that is there.

    A function in the plant is not saved, though the numbers of an Equinox module are.
    """
    require_observer(observer)
    if is_traced(observer):
        raise ValueError("An observer cannot be saved under jit, grad or vmap.")
    document = {"format": _FORMAT, "version": _VERSION, "observer": _encoded(observer)}
    # With several outputs many gains give the same poles, so the one in use is kept too.
    if type(observer) in _ARGUMENTS and getattr(observer, "_poles", None) is not None:
        name = "Z" if isinstance(observer, FunctionalObserver) else "gain"
        document["derived"] = {name: _encoded(observer.parameter(name))}
    with replacing(path) as scratch:
        scratch.write_text(_laid_out(document, "") + "\n", encoding="utf-8")


def load(
    path: PathLike, phi: Callable[..., Any] | None = None, *, like: AbstractObserver | None = None
) -> AbstractObserver:
    """Read an observer that `save` wrote.

    Pass `phi` if the plant had one; an Equinox module gets the saved numbers. For an observer
    class of your own, pass an instance as `like`, which gets them in the same way.
    """
    try:
        document = _document(Path(path))
        observer = _decoded(document["observer"], {"phi": phi, "like": like})
        require_observer(observer)
        if phi is not None and getattr(observer.plant, "phi", None) is None:
            raise ValueError("Its plant has no function, so leave out phi.")
        for name, value in document.get("derived", {}).items():
            saved = np.asarray(_decoded(value, {}))
            if np.abs(observer.parameter(name) - saved).max() > 1e-9 * np.abs(saved).max():
                observer = observer.replace(**{name: saved})
        return observer
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path}: It is damaged ({error!r}). Save the observer again.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_json(path: Path) -> Any:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"It is over the limit of {_MAX_BYTES:,} bytes.")
    try:
        return json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(
            f"It is cut short, or is not JSON ({error}). Copy or save it again."
        ) from None


def _document(path: Path) -> dict[str, Any]:
    document = read_json(path)
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError("It is not an observer that jaxobs saved.")
    if document["version"] > _VERSION:
        raise ValueError(
            f"It has format version {document['version']}, and this jaxobs reads up to "
            f"{_VERSION}. Upgrade jaxobs."
        )
    return document


def _encoded(value: Any) -> Any:
    if type(value) in _ARGUMENTS:
        fields = vars(value)
        given = {n: fields.get(n, fields.get(f"_{n}")) for n in _ARGUMENTS[type(value)].split()}
        if isinstance(value, LinearPlant):
            given |= {name: None for name in _OPTIONAL if not np.size(given[name])}
        return {"type": type(value).__name__} | {n: _encoded(v) for n, v in given.items()}
    if isinstance(value, AbstractObserver) or callable(value):
        numbers = {name: _encoded(np.asarray(leaf)) for name, leaf in _numbers(value).items()}
        kind = {"type": "custom", "class": type(value).__name__}
        return (kind if isinstance(value, AbstractObserver) else {"type": "function"}) | {
            "numbers": numbers
        }
    if eqx.is_array(value):
        if np.iscomplexobj(value):
            return {"real": _encoded(np.real(value)), "imag": _encoded(np.imag(value))}
        return _encoded(value.tolist())
    if isinstance(value, tuple | list):
        return [_encoded(item) for item in value]
    # JSON has no infinity.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decoded(value: Any, supplied: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decoded(item, supplied) for item in value]
    if not isinstance(value, dict):
        return float(value) if value in ("inf", "-inf") else value
    if "real" in value:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    if value["type"] in ("function", "custom"):
        return _filled(value, supplied)
    if value["type"] not in _TYPES:
        raise ValueError(f"It holds a {value['type']!r}, which is unknown here. Upgrade jaxobs.")
    arguments = {name: _decoded(item, supplied) for name, item in value.items() if name != "type"}
    return _TYPES[value["type"]](**arguments)


def _numbers(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {_name(path): leaf for path, leaf in leaves if is_number(leaf) or eqx.is_array(leaf)}


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _filled(saved: dict[str, Any], supplied: dict[str, Any]) -> Any:
    """The user's own code, with the saved numbers in it."""
    argument, what = (
        ("phi", "function") if saved["type"] == "function" else ("like", saved["class"])
    )
    template = supplied[argument]
    if template is None or (argument == "like" and type(template).__name__ != what):
        raise ValueError(
            f"It needs your {what}, since no code is saved: load(path, {argument}=...)."
        )
    numbers = {name: np.asarray(_decoded(item, {})) for name, item in saved["numbers"].items()}
    theirs = _numbers(template)
    if {n: v.size for n, v in numbers.items()} != {n: np.size(v) for n, v in theirs.items()}:
        shapes = {name: value.shape for name, value in numbers.items()}
        raise ValueError(f"{argument} must hold the same arrays as the one saved: {shapes}.")

    def restored(path: Any, leaf: Any) -> Any:
        if (number := numbers.get(_name(path))) is None:
            return leaf
        return float(number) if isinstance(leaf, float) else number.reshape(leaf.shape)

    filled = jax.tree.map_with_path(restored, template)
    return jax.tree.map(
        lambda a, old: jax.numpy.asarray(a) if isinstance(old, jax.Array) else a, filled, template
    )


def _laid_out(value: Any, indent: str) -> str:
    """JSON with a line for each argument, and for each row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items, brackets = (
            [f"{json.dumps(k)}: {_laid_out(v, inner)}" for k, v in value.items()],
            "{}",
        )
    elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        items, brackets = [_laid_out(item, inner) for item in value], "[]"
    else:
        return json.dumps(value, allow_nan=False)
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{brackets[1]}"
