"""What makes two sweeps the same, told in public names so that it outlasts a release."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..interface.observer import AbstractObserver
from ..numerics.precision import epsilon
from ..plants.base import AbstractPlant
from ..storage.encoding import arguments_of
from .measures import INVALID, Measures, Plan

# An array with more entries is described by two sums, and so many first runs are kept.
_MOST_ENTRIES, _FIRST_RUNS = 64, 256
# Errors that are as small as rounding, but come from noise, repeat to this share of the largest.
_NOISE_REPEATS = 0.02


def description(plan: Plan, runs: int) -> dict[str, Any]:
    """The settings that must be exactly equal."""
    return {
        "observer": type(plan.observer).__name__,
        "runs": runs,
        "key": np.asarray(plan.key).tolist(),
        "grid": {name: np.real(values).tolist() for name, values in plan.points.items()},
        "samples": [len(plan.scenario.t), plan.skipped],
    }


def settings(plan: Plan) -> dict[str, Any]:
    """Every other setting under its dotted name: numbers as a list, anything else as text."""
    parts = {
        name: getattr(plan, name) for name in ("observer", "scenario", "x0", "settle", "metric")
    }
    parts |= {"solver": plan.sampling.solver, "grid": plan.points}
    return dict(item for name, part in parts.items() for item in _flattened(name, part))


def first_runs(block: Measures) -> dict[str, list[float]]:
    """A number for each measure of each first run. They reveal a changed function."""
    kept = {name: values[:_FIRST_RUNS] for name, values in block.items() if name != INVALID}
    return {
        name: np.where(np.isfinite(v), v, 0).reshape(len(v), -1).sum(axis=1, dtype=float).tolist()
        for name, v in kept.items()
    }


def differing_setting(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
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
