"""Bringing what an earlier release saved up to the present: observers' files, and checkpoints."""

import copy
from typing import Any

import jaxobs

from ..errors import InputError, warn
from ..interface.observer import AbstractObserver
from ..simulation.scenario import Scenario
from .atomic import PathLike

FORMAT, VERSION = "jaxobs observer", 3
# Version 3 only adds drives, delays, offsets and a Kalman filter's limits. Without them, older
# releases can read a file.
PLAIN_VERSION = 2
# In place of the digest of the arguments that a structure was chosen for.
ANY_ARGUMENTS = "any"


def migrated(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("It is not an observer that jaxobs saved.")
    if document["version"] > VERSION:
        raise InputError(
            f"It has format version {document['version']}, and this jaxobs reads up to "
            f"{VERSION}. Upgrade jaxobs."
        )
    document = _from_version_1(document) if document["version"] < 2 else document
    if document["observer"]["type"] == "SinusoidObserver":
        # A file that does not say was tuned with plain least squares, and keeps its numbers.
        return document | {"observer": {"unbiased": False} | document["observer"]}
    return document


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    observer = document["observer"]
    # There null meant that no mode was fast, but the constructor takes it as leave to choose.
    if observer.get("fast_rate", ...) is None:
        observer = observer | {"fast_rate": "inf"}
    # Its functional observers were always designed in the plant's own units.
    structure = {"for": ANY_ARGUMENTS} if observer["type"] == "FunctionalObserver" else {}
    return document | {"version": 2, "observer": observer, "structure": structure}


def as_in_checkpoint_format_1(
    observer: AbstractObserver, scenario: Scenario, folder: PathLike
) -> tuple[AbstractObserver, Scenario]:
    """The observer and scenario as checkpoint format 1 ran them, so a sweep ends as it began."""
    # The two integrators differ by their tolerance, which a chaotic plant magnifies.
    scenario = copy.copy(scenario)
    object.__setattr__(scenario, "_tries_one_step", False)
    if not isinstance(observer, jaxobs.SinusoidObserver):
        return observer, scenario
    if observer.narrow or observer.gamma is not None or not observer.unbiased:
        return observer, scenario
    warn(
        f"The checkpoint {folder} was begun by an earlier release, so it is finished with that "
        "release's law, as with unbiased=False. Choose another folder for the present law.",
        UserWarning,
    )
    arguments = {name: getattr(observer, name) for name in observer._saved_arguments}
    arguments["unbiased"] = False
    return jaxobs.SinusoidObserver(**arguments), scenario
