"""The folder from which a killed sweep resumes, and telling whether it is this sweep's.

It holds `sweep.json`, which identifies the sweep, and chunks `runs-<first>.npz` of finished runs.
A sweep is identified in public names, so that the folder outlasts a release.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ..errors import InputError, warn
from ..interface.observer import AbstractObserver
from ..numerics.arrays import epsilon
from ..plants.base import AbstractPlant
from ..storage.atomic import PathLike, claim, replacing
from ..storage.documents import read_json
from ..storage.encoding import arguments_of
from .measures import INVALID, Measures, Plan

_FORMAT = 2
_MANIFEST = "sweep.json"
# In a chunk, the digest of the manifest that it belongs to. Format 1 has none.
_OWNER = "sweep"
# An array with more entries is described by two sums, and so many first runs are kept.
_MOST_ENTRIES, _FIRST_RUNS = 64, 256
# Errors that are as small as rounding, but come from noise, repeat to this share of the largest.
_NOISE_REPEATS = 0.02


class Checkpoint:
    """A sweep's folder. The constructor claims it, or checks that it belongs to this sweep."""

    def __init__(self, folder: PathLike, plan: Plan, runs: int, first_block: Measures) -> None:
        self._folder = Path(folder)
        self._saved = np.zeros(runs, bool)
        self._damaged: list[Path] = []
        ours = _identity(plan, runs, first_block)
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


def _fits(chunk: Measures, first: int, into: Measures) -> bool:
    return set(chunk) | {INVALID} == set(into) and all(
        values.shape == into[name][first : first + len(chunk["diverged"])].shape
        for name, values in chunk.items()
    )


def _identity(plan: Plan, runs: int, first_block: Measures) -> dict[str, Any]:
    """The contents of a sweep's manifest."""
    exact = {
        "observer": type(plan.observer).__name__,
        "runs": runs,
        "key": np.asarray(plan.key).tolist(),
        "grid": {name: np.real(values).tolist() for name, values in plan.points.items()},
        "samples": [len(plan.scenario.t), plan.skipped],
    }
    # Every other setting goes under its dotted name: numbers as a list, anything else as text.
    parts = {n: getattr(plan, n) for n in ("observer", "scenario", "x0", "settle", "metric")}
    parts |= {"solver": plan.sampling.solver, "grid": plan.points}
    settings = dict(item for name, part in parts.items() for item in _flattened(name, part))
    # A number for each measure of each first run reveals a changed function.
    kept = {name: values[:_FIRST_RUNS] for name, values in first_block.items() if name != INVALID}
    sums = {
        name: np.where(np.isfinite(v), v, 0).reshape(len(v), -1).sum(axis=1, dtype=float).tolist()
        for name, v in kept.items()
    }
    return {"format": _FORMAT, "sweep": exact, "settings": settings, "first runs": sums}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The settings in `value` and in all its parts, under dotted names that begin with `name`."""
    if eqx.is_array_like(value) and not jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        yield name, _summary(np.ravel(value))
        return
    is_public = isinstance(value, AbstractObserver | AbstractPlant | diffrax.AbstractSolver)
    if value is None or isinstance(value, str):
        yield name, str(value)
    else:
        yield name, type(value).__name__ if is_public else "given"
    for key, part in _parts(value).items():
        yield from _flattened(f"{name}.{key}", part)


def _parts(value: Any) -> dict[Any, Any]:
    # A module's keys are its public fields, so a renamed field drops out of the comparison.
    if isinstance(value, dict):
        return value
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    if isinstance(value, functools.partial):
        return dict(enumerate(value.args)) | value.keywords
    if not isinstance(value, eqx.Module) or isinstance(value, diffrax.AbstractSolver):
        return {}
    names = (field.name for field in dataclasses.fields(value))
    return arguments_of(value) or {n: getattr(value, n) for n in names if not n.startswith("_")}


def _summary(values: np.ndarray) -> list[float]:
    if np.iscomplexobj(values):
        values = np.append(np.real(values), np.imag(values))
    values = np.nan_to_num(values.astype(float), posinf=0.0, neginf=0.0)
    if len(values) > _MOST_ENTRIES:
        return [float(np.abs(values).sum()), float(values @ np.cos(np.arange(len(values))))]
    return values.tolist()


def _difference(theirs: dict[str, Any], ours: dict[str, Any], plan: Plan) -> str | None:
    """Why the saved manifest is not that of our sweep, or None if it is."""
    if theirs["format"] > _FORMAT:
        return "was written by a newer jaxobs"
    name = next((n for n, value in ours["sweep"].items() if theirs["sweep"][n] != value), None)
    if theirs["format"] > 1:
        name = name or _differing_setting(theirs["settings"], ours["settings"])
        if not runs_agree(theirs["first runs"], ours["first runs"], plan):
            name = name or "first runs"
    return None if name is None else f"is from a different sweep: it differs in its {name}"


def _differing_setting(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """The name of the first setting that differs by more than rounding between machines."""
    tolerance = max(1e-9, 100 * epsilon())
    for name, new in now.items():
        # A setting that only one side has may come from another release, and is no difference.
        if name not in saved:
            continue
        old = saved[name]
        if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
            change = np.abs(np.subtract(old, new)).max(initial=0)
            if change > tolerance * np.abs(old).max(initial=0):
                return name
        elif old != new:
            return name
    return None


def runs_agree(saved: dict[str, Any], fresh: dict[str, Any], plan: Plan) -> bool:
    """Whether the runs that both hold came out the same."""
    names = set(saved) - {INVALID}
    if names != set(fresh) - {INVALID}:
        return False
    # Noise is drawn in float32, and its last bit differs between JAX releases.
    tolerance = max(1e-5, epsilon() ** 0.5)
    shared = min(len(saved["diverged"]), len(fresh["diverged"]))
    is_noisy = plan.scenario.noise is not None or plan.scenario.process_noise is not None

    def agree(name: str) -> bool:
        old = np.array(saved[name][:shared], float)
        new = np.array(fresh[name][:shared], float)
        # An error of mere rounding does not repeat. One that noise drives does, however small.
        rounding = 1e3 * epsilon()
        if is_noisy:
            rounding = min(rounding, _NOISE_REPEATS * np.abs(old[np.isfinite(old)]).max(initial=0))
        return old.shape == new.shape and np.allclose(old, new, tolerance, rounding, equal_nan=True)

    return all(map(agree, names))
