"""Bringing an observer's file up to the present format."""

from typing import Any

FORMAT, VERSION = "jaxobs observer", 2
# In place of the digest of the arguments that a structure was chosen for.
ANY_ARGUMENTS = "any"


def migrated(document: Any) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError("It is not an observer that jaxobs saved.")
    if document["version"] > VERSION:
        raise ValueError(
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
