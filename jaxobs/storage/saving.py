"""`save` and `load`."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..design.poles import reaches
from ..errors import InputError, message_of, warn
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array, is_traced
from ..plants.delays import PlantDelays
from ..plants.drive import DrivePlant
from ..running.validation import require_observer
from .atomic import PathLike, replacing
from .documents import laid_out, read_json
from .encoding import arguments_of, decoded, encoded
from .migrations import ANY_ARGUMENTS, FORMAT, PLAIN_VERSION, VERSION, migrated

# Two gains that differ by less than this, entry by entry, differ by rounding.
_SAME_GAIN = 1e-9
# A sensitive placement differs this much between processors, which is far less than any edit.
_UNEDITED_GAIN = 1e-6


def save(path: PathLike, observer: AbstractObserver) -> None:
    """Write an observer to a JSON file, whole or not at all.

    No code is saved: of a function in the plant, or of an observer class of your own, only the
    numbers are. A file that is there is replaced, and keeps its permissions. A link is followed.

    Args:
        path: The file to write.
        observer: Any observer whose values are known.

    Examples:
        >>> import jaxobs as jo
        >>> jo.save("observer.json", jo.HighGainObserver(jo.TriangularPlant(2), theta=25.0))
        >>> float(jo.load("observer.json").theta)
        25.0
    """
    require_observer(observer)
    if is_traced(observer):
        raise InputError("An observer cannot be saved under jit, grad or vmap.")
    has_delays = any(value is not None for value in PlantDelays.of(observer.plant))
    has_limits = getattr(getattr(observer, "observer", observer), "_given_optional", dict)()
    is_plain = not (has_delays or has_limits or isinstance(observer.plant, DrivePlant))
    version = PLAIN_VERSION if is_plain else VERSION
    document: dict[str, Any] = {"format": FORMAT, "version": version}
    arguments = arguments_of(observer)
    if arguments is not None and "observer" in arguments:
        observer = arguments.pop("observer")
        document["guard"] = encoded(arguments)
        arguments = arguments_of(observer)
    document["observer"] = encoded(observer)
    # With several outputs many gains give the same poles, so the one in use is kept too.
    if arguments is not None and arguments.get("poles") is not None:
        name = cast(Any, observer).alternatives[1]
        document["derived"] = {name: encoded(observer.parameter(name))}
    choices = None if arguments is None else observer._structural_choices()
    if choices is not None:
        document["structure"] = {"for": _digest(document["observer"]), **encoded(choices)}
    with replacing(path) as scratch:
        scratch.write_text(laid_out(document) + "\n", encoding="utf-8")


def load(
    path: PathLike,
    phi: Callable[..., Any] | None = None,
    *,
    like: AbstractObserver | None = None,
    f: Callable[..., Any] | None = None,
    h: Callable[..., Any] | None = None,
) -> AbstractObserver:
    """Read an observer that `save` wrote, in this release or any earlier one.

    The file may have been edited by hand. No code in it is run.

    Args:
        path: The file.
        phi: The plant's function, if it had one. An Equinox module gets the saved numbers.
        like: For an observer class of your own, any instance, which gets them in the same way.
        f: The dynamics of a `NonlinearPlant`, as for `phi`.
        h: Its output.

    Returns:
        The observer.
    """
    try:
        document = migrated(read_json(Path(path)))
        functions = {"phi": phi, "f": f, "h": h}
        like = (arguments_of(like) or {}).get("observer", like)
        observer = _built(document, functions | {"like": like})
        require_observer(observer)
        if "guard" in document:
            guard = {"type": "GuardedObserver"} | document["guard"]
            observer = decoded(guard, {}, observer=observer)
        for name, function in functions.items():
            if function is not None and getattr(observer.plant, name, None) is None:
                raise InputError(f"Its plant has no function {name}, so leave out {name}.")
        return observer
    except (OSError, Warning):
        raise
    except Exception as error:  # A wrong value can fail anywhere in a constructor.
        cause = f"It is damaged ({error!r}). Save the observer again."
        if isinstance(error, InputError):
            cause = message_of(error)
        raise InputError(f"{path}: " + cause) from None


def _digest(arguments: Any) -> str:
    """A hash that changes with an edit, but not with the way that the JSON is laid out."""
    canonical = json.dumps(json.loads(json.dumps(arguments), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()[:16]


def _built(document: dict[str, Any], supplied: dict[str, Any]) -> Any:
    arguments, choices = document["observer"], document.get("structure", {})
    # Choices that were made for other arguments are made anew.
    is_unedited = choices.get("for") in (_digest(arguments), ANY_ARGUMENTS)
    build = functools.partial(decoded, arguments, supplied)
    build = functools.partial(build, _choices=choices) if is_unedited else build
    if not document.get("derived") or arguments.get("poles") is None:
        return build()
    ((name, gain),) = document["derived"].items()
    gain, poles = np.asarray(decoded(gain, {})), np.asarray(decoded(arguments["poles"], {}))

    def by_gain() -> Any:
        """The observer with the saved gain, if that still gives the file's poles."""
        with contextlib.suppress(ValueError):
            observer = build(poles=None, **{name: gain})
            wanted = poles if poles.ndim else np.full(len(observer.poles), poles)
            if reaches(observer.poles, wanted, observer.plant.dt is not None):
                return observer

    try:
        observer = build()
    except ValueError:
        # Version 1 kept no structure, so its poles may not suit the one that is found now.
        observer = by_gain()
        if observer is None:
            raise
        return observer
    placed = observer.parameter(name)
    if _agree(placed, gain, _SAME_GAIN):
        return observer
    if not _agree(placed, gain, _UNEDITED_GAIN) and by_gain() is None:
        warn(
            f"The file's derived {name} does not give its poles, as happens after an edit. The "
            f"{name} was placed anew from the poles; save the observer again to end this note.",
            UserWarning,
        )
        return observer
    return observer.replace(**{name: gain})


def _agree(placed: Array, saved: Array, tolerance: float) -> bool:
    """Whether two gains agree. An entry is judged by the finer of its row's and column's units."""
    if placed.shape != saved.shape:
        return False
    rows, columns = (np.abs(saved).max(axis=axis, keepdims=True) for axis in (1, 0))
    size = np.minimum(rows, columns) + 1e-6 * np.abs(saved).max()
    return bool((np.abs(placed - saved) <= tolerance * size).all())
