"""The folder from which a killed sweep resumes.

It holds `sweep.json`, which identifies the sweep, and chunks `runs-<first>.npz` of finished runs.
"""

import contextlib
import hashlib
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..errors import InputError, warn
from ..storage.atomic import PathLike, claim, replacing
from ..storage.documents import read_json
from . import identity
from .measures import INVALID, Measures, Plan

_FORMAT = 2
_MANIFEST = "sweep.json"
# In a chunk, the digest of the manifest that it belongs to. Format 1 has none.
_OWNER = "sweep"


class Checkpoint:
    """A sweep's folder. The constructor claims it, or checks that it belongs to this sweep."""

    def __init__(self, folder: PathLike, plan: Plan, runs: int, first_block: Measures) -> None:
        self._folder = Path(folder)
        self._saved = np.zeros(runs, bool)
        self._damaged: list[Path] = []
        ours = {
            "format": _FORMAT,
            "sweep": identity.description(plan, runs),
            "settings": identity.settings(plan),
            "first runs": identity.first_runs(first_block),
        }
        manifest = self._folder / _MANIFEST
        has_chunks = any(self._folder.glob("runs-*.npz"))
        if not manifest.exists():
            if has_chunks:
                raise refusal(folder, f"has lost its {_MANIFEST}")
            self._folder.mkdir(parents=True, exist_ok=True)
            claim(manifest, json.dumps(ours))
        try:
            theirs = read_json(manifest)
            fault = _difference(theirs, ours, plan)
        except (ValueError, LookupError, TypeError) as error:
            raise refusal(folder, f"has a damaged {_MANIFEST} ({error})") from None
        if fault is not None:
            raise refusal(folder, fault)
        digest = hashlib.sha256(json.dumps(theirs, sort_keys=True).encode()).hexdigest()
        self._owner = None if theirs["format"] == 1 else digest

    def resume(self, into: Measures) -> Bool[np.ndarray, " runs"]:
        """Fill `into` with the saved runs, and say which those are."""
        for path in sorted(self._folder.glob("runs-*.npz")):
            number = path.stem.removeprefix("runs-")
            if not number.isdecimal():  # Somebody's copy, under another name.
                continue
            first = int(number)
            try:
                with path.open("rb") as file, np.load(file) as contents:
                    chunk = dict(contents)
            except (ValueError, EOFError, OSError, TypeError, zipfile.BadZipFile, zlib.error):
                self._damaged.append(path)
                continue
            owner = str(chunk.pop(_OWNER)) if _OWNER in chunk else None
            if owner != self._owner or not _fits(chunk, first, into):
                raise refusal(self._folder, f"holds {path.name}, which is from a different sweep")
            end = store(into, chunk, first)
            self._saved[first:end] = True
        return self._saved.copy()

    def drop_damaged(self) -> None:
        for path in self._damaged:
            try:
                path.unlink(missing_ok=True)
            except PermissionError as error:
                # On Windows, a sound file that another program has locked looks damaged.
                advice = "It cannot be read or removed. Close any program that has it open"
                raise PermissionError(error.errno, advice, str(path)) from None
            warn(f"{path} is damaged, so its runs are made again.", UserWarning)

    def save(self, measures: Measures, done: Bool[np.ndarray, " runs"]) -> None:
        """Write the runs that are `done` and not yet saved."""
        for start, stop in stretches(done & ~self._saved):
            chunk: Any = {name: values[start:stop] for name, values in measures.items()}
            if self._owner is None:
                del chunk[INVALID]
            else:
                chunk[_OWNER] = self._owner
            with replacing(self._folder / f"runs-{start:010d}.npz") as scratch:
                np.savez(scratch, **chunk)
            self._saved[start:stop] = True


def format_1_key(folder: PathLike) -> list[int] | None:
    """The key of the folder's sweep, if the folder is a checkpoint of format 1."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        manifest = read_json(Path(folder) / _MANIFEST)
        return manifest["sweep"]["key"] if manifest["format"] == 1 else None


def refusal(folder: PathLike, reason: str) -> InputError:
    return InputError(f"The checkpoint {folder} {reason}. Choose another folder.")


def store(into: Measures, block: Measures, first: int) -> int:
    """Copy a block of runs into place, and return the index after it."""
    for name, values in block.items():
        into[name][first : first + len(values)] = values
    return first + len(block["diverged"])


def stretches(mask: Bool[np.ndarray, " runs"]) -> list[list[int]]:
    """The start and stop of each stretch that is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _difference(theirs: dict[str, Any], ours: dict[str, Any], plan: Plan) -> str | None:
    """Why the saved manifest is not that of our sweep, or None if it is."""
    if theirs["format"] > _FORMAT:
        return "was written by a newer jaxobs"
    name = next((n for n, value in ours["sweep"].items() if theirs["sweep"][n] != value), None)
    if theirs["format"] > 1:
        name = name or identity.differing_setting(theirs["settings"], ours["settings"])
        if not identity.runs_agree(theirs["first runs"], ours["first runs"], plan):
            name = name or "first runs"
    return None if name is None else f"is from a different sweep: it differs in its {name}"


def _fits(chunk: Measures, first: int, into: Measures) -> bool:
    return set(chunk) | {INVALID} == set(into) and all(
        values.shape == into[name][first : first + len(chunk["diverged"])].shape
        for name, values in chunk.items()
    )
