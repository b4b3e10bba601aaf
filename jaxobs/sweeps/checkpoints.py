"""The folder from which a killed sweep resumes.

It holds `sweep.json`, which describes the sweep, and files `runs-<first>.npz` of finished runs.
"""

import hashlib
import importlib.metadata
import json
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..numerics.arrays import Array
from ..numerics.precision import epsilon
from ..storage.atomic import PathLike, replacing
from .measures import Plan

_FORMAT = 1
Measures = dict[str, Array]


class Checkpoint:
    def __init__(self, folder: PathLike, plan: Plan, runs: int) -> None:
        self._folder = Path(folder)
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(eqx.filter(plan, eqx.is_array)):
            # Nine digits forgive rounding between machines; the rerun catches the rest.
            mantissa, exponent = np.frexp(np.abs(np.asarray(leaf)).sum(dtype=float))
            digest.update(f"{leaf.shape} {mantissa:.9f} {exponent}".encode())
        self._sweep = {
            "observer": type(plan.observer).__name__,
            "runs": runs,
            "key": np.asarray(plan.key).tolist(),
            "grid": {name: np.real(values).tolist() for name, values in plan.points.items()},
            "samples": [len(plan.scenario.t), plan.skipped],
        }
        # How the numbers are laid out may change between releases, and is compared within one.
        self._numbers = {importlib.metadata.version("jaxobs"): digest.hexdigest()}

    def resume(self, first_block: Measures, into: Measures) -> int:
        """Fill `into` with the saved runs, and return how many there are.

        `first_block`, just computed, must match what was saved: that covers the functions in a
        sweep, which no description can.
        """
        manifest, done = self._folder / "sweep.json", 0
        if not manifest.exists():
            if any(self._folder.glob("runs-*.npz")):
                raise self._refusal("has lost its sweep.json")
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(manifest) as scratch:
                described = {"format": _FORMAT, "sweep": self._sweep, "numbers": self._numbers}
                scratch.write_text(json.dumps(described))
            return 0
        try:
            self._check(json.loads(manifest.read_text()))
            while (part := self._part(done)).exists():
                with np.load(part) as saved:
                    measures = dict(saved)
                if done == 0 and not _agree(measures, first_block):
                    raise self._refusal("is from a different sweep: its first runs do not repeat")
                done = store(into, measures, done)
        except (json.JSONDecodeError, zipfile.BadZipFile, EOFError, KeyError) as error:
            raise self._refusal(f"is damaged ({error})") from None
        return done

    def save(self, measures: Measures, start: int, stop: int) -> None:
        if stop > start:
            part: Any = {name: values[start:stop] for name, values in measures.items()}
            with replacing(self._part(start)) as scratch:
                np.savez(scratch, **part)

    def _check(self, saved: dict[str, Any]) -> None:
        if saved["format"] > _FORMAT:
            raise self._refusal("was written by a newer jaxobs")
        differences = [name for name, value in self._sweep.items() if saved["sweep"][name] != value]
        if any(saved["numbers"].get(v, digest) != digest for v, digest in self._numbers.items()):
            differences.append("numbers")
        if differences:
            raise self._refusal(f"is from a different sweep: it differs in its {differences[0]}")

    def _part(self, first: int) -> Path:
        return self._folder / f"runs-{first:010d}.npz"

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._folder} {reason}. Choose another folder.")


def store(into: Measures, block: Measures, first: int) -> int:
    """Copy a block of runs into place, and return the index after it."""
    for name, values in block.items():
        into[name][first : first + len(values)] = values
    return first + len(block["diverged"])


def _agree(saved: Measures, fresh: Measures) -> bool:
    if set(saved) != set(fresh):
        return False
    # Noise is drawn in float32, and its last bit differs between JAX releases.
    tolerance = max(1e-5, epsilon() ** 0.5)
    shared = min(len(saved["diverged"]), len(fresh["diverged"]))
    pairs = [(saved[name][:shared], fresh[name][:shared]) for name in saved]
    return all(
        a.shape == b.shape and np.allclose(a, b, tolerance, 1e3 * epsilon(), equal_nan=True)
        for a, b in pairs
    )
