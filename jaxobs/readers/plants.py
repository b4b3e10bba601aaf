"""Plants from JSON and MAT files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import InputError, message_of
from ..numerics.checks import matrix, real
from ..plants.drive import DrivePlant
from ..plants.linear import LinearPlant
from ..storage.atomic import PathLike
from ..storage.documents import read_json
from .binary.hierarchies import is_mat, mat_tree
from .binary.variables import Tree
from .columns import LazyArray
from .formats import library_errors_explained
from .table import note

_MATRICES = ("A", "B", "C", "D", "G", "G2")
_SAMPLE_TIMES = ("dt", "ts")
_OPTIONAL = LinearPlant._optional_arguments
# MATLAB's names, which count samples in a discrete model.
_MATLAB_DELAYS = {"InputDelay": "input_delay", "OutputDelay": "output_delay"}


def read_plant(
    path: PathLike, name: str | None = None, dt: float | None = None
) -> LinearPlant | DrivePlant:
    """The plant whose matrices A and C, and any of B, D, G, G2 and dt (or Ts), the file holds.

    It may hold the plant's delays and offsets too. `name` chooses a struct, and `dt` overrides the
    file's sample time, with 0 for none. A JSON file may instead hold a drive's arguments.
    """
    file = Path(path)
    try:
        if is_mat(file):
            with library_errors_explained():
                tree = mat_tree(file)
            given = _of_workspace(tree, name, dt)
        else:
            document = read_json(file)
            if isinstance(document, dict) and "inertia" in document and "A" not in document:
                return _drive(document)
            given = _of_document(document)
        given = {key: _plain(value) for key, value in given.items()}
        dt = given.get("dt") if dt is None else dt
        arguments: Any = {"B": None} | _with_delays(given, dt) | {"dt": dt or None}
        return LinearPlant(**arguments)
    except ValueError as error:
        raise InputError(f"{path}: " + message_of(error)) from None


def _drive(document: dict[str, Any]) -> DrivePlant:
    known = (*DrivePlant._saved_arguments, *DrivePlant._optional_arguments)
    strays = [k for k, value in document.items() if k not in known and not isinstance(value, str)]
    if strays:
        raise InputError(f"A drive may hold {', '.join(known)}; it has {sorted(strays)} too.")
    given = {name: document[name] for name in known if document.get(name) is not None}
    if "inertia" not in given:
        raise InputError("A drive needs a number for its inertia.")
    if isinstance(given.get("measures"), str):
        given["measures"] = given["measures"].strip().lower()
    return DrivePlant(**given)


def _with_delays(given: dict[str, Any], dt: Any) -> dict[str, Any]:
    """`given`, with its delays and offsets as `LinearPlant` takes them."""
    arguments = {name: value for name, value in given.items() if name in _MATRICES}
    for key in (*_OPTIONAL, *_MATLAB_DELAYS):
        if given.get(key) is None:
            continue
        name, value = _MATLAB_DELAYS.get(key, key), real(given[key], key).squeeze()
        if name in arguments:
            raise InputError(f"It gives both {name} and {key}. Leave one out.")
        if name == "max_delay" or value.any():
            arguments[name] = value * real(dt, "dt").squeeze() if dt and key != name else value
    return arguments


def _plain(value: Any) -> Any:
    """The value loaded and dense, or None if it is empty."""
    if scipy.sparse.issparse(value):
        return value.toarray()
    if isinstance(value, LazyArray):
        value = value.load()
    if isinstance(value, np.ndarray):
        return value if value.size else None
    return None if isinstance(value, list) and not value else value


def _lacking(names: Any) -> InputError:
    return InputError(
        f"It must hold A and C, and may hold B, D, G, G2, dt, {', '.join(_OPTIONAL[:-1])} and "
        f"{_OPTIONAL[-1]}; it has {sorted(names)}. "
        "From MATLAB, save the plain matrices that ssdata returns."
    )


def _of_document(found: Any) -> dict[str, Any]:
    """The model in a JSON file, which was written for the purpose: other numbers are refused."""
    if not isinstance(found, dict):
        raise InputError('It must hold named matrices, as in {"A": [[0]], "C": [[1]]}.')
    spelled = {name.lower(): name for name in (*_MATRICES, *_OPTIONAL, *_MATLAB_DELAYS)}
    spelled |= dict.fromkeys(_SAMPLE_TIMES, "dt")
    given = {}
    for key, value in found.items():
        name = spelled.get(key.split(".")[-1].strip().lower())
        if name in given:
            raise InputError(f"It gives {name} twice.")
        if name is not None:
            given[name] = value
        elif not isinstance(value, str):
            raise _lacking(found)
    if _plain(given.get("A")) is None or _plain(given.get("C")) is None:
        raise _lacking(found)
    return given


def _scopes(tree: Tree, path: str = "") -> Iterator[tuple[str, Tree]]:
    """The workspace and each struct in it, by the prefix of its variables, such as `sys.`."""
    yield path, tree
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _scopes(value, f"{path}{key}.")


def _of_workspace(tree: Tree, name: str | None, dt: float | None) -> dict[str, Any]:
    """The model in a MAT file, which holds all that a script made: only what is sure is taken."""
    scopes = dict(_scopes(tree))
    models = {path: found for path, scope in scopes.items() if (found := _matrices(scope))}
    if name is not None:
        models = {path: keys for path, keys in models.items() if path.strip(".") == name.strip(".")}
    if not models:
        raise _lacking(path + key for path, scope in scopes.items() for key in scope)
    if len(models) > 1:
        held = " and ".join(path + keys["A"] for path, keys in models.items())
        names = " or ".join(path.strip(".") or "." for path in models)
        raise InputError(f"It holds several models: {held}. Choose with --plant-name {names}.")
    ((path, keys),) = models.items()
    scope = scopes[path]
    unused = [key for key in scope if key.upper() in _MATRICES and key not in keys.values()]
    if unused:
        note(f"{', '.join(unused)} in the file is taken to be no part of the model.")
    given = {name: scope[key] for name, key in keys.items()}
    given |= {key: scope[key] for key in (*_OPTIONAL, *_MATLAB_DELAYS) if key in scope}
    return given if dt is not None else given | {"dt": _sample_time(scopes, path, given["A"])}


def _matrices(scope: Tree) -> dict[str, str]:
    """The variable for each matrix. In lower case, b is as likely a damping and g gravity."""
    keys = {name: name for name in _MATRICES if name in scope}
    if "A" not in keys and "a" in scope:
        keys["A"] = "a"
    if "A" not in keys or isinstance(scope[keys["A"]], dict | str | list):
        return {}
    states = round(np.size(_plain(scope[keys["A"]])) ** 0.5)
    for name in ("C", "B", "D", "G", "G2"):
        value = scope.get(name.lower())
        if name in keys or not isinstance(value, np.ndarray | float | int):
            continue
        is_shaped = states > 1 and states in np.shape(value)
        is_lower_style = keys["C"] == "c" if "C" in keys else keys["A"] == "a"
        if name == "C":
            belongs = is_shaped or states == 1
        elif name == "B":
            belongs = is_shaped or (is_lower_style and states == 1)
        elif name == "D":
            belongs = is_lower_style
        else:
            belongs = is_shaped and keys["A"] == "a"
        if belongs:
            keys[name] = name.lower()
    return keys if "C" in keys else {}


def _sample_time(scopes: dict[str, Tree], path: str, A: Any) -> float | None:
    """The sample time of the model at `path`, or None if it is continuous."""
    stated = {
        (own, key): float(value)
        for own, scope in scopes.items()
        for key, value in scope.items()
        if key.lower() in _SAMPLE_TIMES
        and np.size(value) == 1
        and np.asarray(value).dtype.kind in "iuf"
    }
    beside = {place: value for place, value in stated.items() if place[0] == path}
    stated = beside or stated
    if not any(stated.values()):
        return None
    names = " and ".join(own + key for own, key in stated)
    A = np.atleast_2d(real(_plain(A), "A"))
    modes = np.linalg.eigvals(matrix(A, "A", len(A), len(A)))
    # Sampling gives no mode on the negative axis, and seldom one that doubles in a step.
    is_negative = (modes.real < -1e-9) & (modes.imag == 0)
    looks_continuous = modes.real.max() <= 1e-9 or is_negative.any() or np.abs(modes).max() > 2
    has_discrete_copy = any(key.lower() in ("ad", "a_d") for key in scopes[path])
    if looks_continuous and (has_discrete_copy or not beside):
        note(f"A is taken to be continuous, without {names}. If it is discrete, give --plant-dt.")
        return None
    # A file with one model and nothing else is no workspace.
    others = scopes[path].keys() - {*_OPTIONAL, *_MATLAB_DELAYS}
    is_alone = len(others) == len(_matrices(scopes[path])) + 1 and len(beside) == 1
    if looks_continuous and is_alone and np.abs(modes).max() < 1:
        note(f"A is taken to be discrete, with {names}. If it is continuous, give --plant-dt 0.")
        return max(beside.values())
    is_in_doubt = len(set(stated.values())) > 1 or not (beside or path)
    if looks_continuous or has_discrete_copy or is_in_doubt:
        raise InputError(
            f"It is not clear whether {names} belongs to the model. Give --plant-dt 0 if A is "
            f"continuous, or --plant-dt {max(stated.values()):g} if it is discrete."
        )
    return max(stated.values())
