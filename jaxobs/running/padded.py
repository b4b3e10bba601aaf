"""Running a known log in a loop that stops early, so that one compilation serves many lengths."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree

from ..data.estimates import Estimate
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array
from ..numerics.padding import padded, padded_length
from ..numerics.tracing import is_traced
from ..plants.base import sizes
from .divergence import runaway
from .job import Job

# The least lengths. Padding costs little, unless `finish` works on it too, or rows may be wide.
_LEAST, _LEAST_IF_FINISHED, _LEAST_IF_WIDE = 8192, 1024, 64
_MANY_STATES = 8


# (padded job, samples) -> the rows, the design that finishes them, and whether all is well.
Loop = Callable[[Job, Int[Array, ""]], tuple[Estimate, PyTree, Bool[Array, ""]]]


def run_padded(job: Job, loop: Loop, spare_rows: int = 0) -> Estimate | None:
    """The finished rows; or None if something is traced, or if the run may have diverged."""
    # `filter_jit` takes as long over its arguments as a fast observer over 10,000 samples.
    leaves, layout = jax.tree.flatten(job._replace(y=None, u=None, intervals=None))
    if is_traced(leaves, signals := (job.y, job.u, job.intervals)):
        return None
    samples = len(job.y)
    length = padded_length(samples + spare_rows, _least_length(job.observer))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(
        leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)
    )
    signals = [None if signal is None else padded(signal, length) for signal in signals]
    rows, is_sound = _run(loop, layout, others, arrays, signals, np.int32(samples))
    # A function may have closed over a traced value, and a random key has no form on the host.
    is_plain = all(isinstance(leaf.dtype, np.dtype) for leaf in jax.tree.leaves(rows))
    if is_traced(rows, is_sound) or not is_plain or not np.asarray(is_sound):
        return None
    # Slicing on the device would compile for each length. A view would keep the padding alive.
    copy = True if 2 * samples < length else None
    rows = jax.tree.map(lambda a: np.asarray(np.asarray(a)[:samples], copy=copy), rows)
    if rows.y is not None and runaway(rows.y, np.asarray(job.y)) < samples:
        return None
    return jax.device_put(rows)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    loop: Loop,
    layout: Any,
    others: tuple[Any, ...],
    arrays: list[Any],
    signals: list[Any],
    count: Int[Array, ""],
) -> tuple[Estimate, Bool[Array, ""]]:
    leaves = (
        other if array is None else array for array, other in zip(arrays, others, strict=True)
    )
    job = layout.unflatten(leaves)._replace(
        **dict(zip(("y", "u", "intervals"), signals, strict=True))
    )
    observer, (rows, design, is_sound) = job.observer, loop(job, count)

    def finish(index: Array, row: Estimate) -> Estimate:
        # A row of zeros may be none that the observer can finish.
        real = jax.tree.map(lambda own, every: jnp.where(index < count, own, every[0]), row, rows)
        return observer.finish(design, real)

    finished = jax.vmap(finish)(jnp.arange(len(job.y)), rows) if _has_finish(observer) else rows
    return finished, is_sound


def _least_length(observer: AbstractObserver) -> int:
    is_built_in = hasattr(getattr(observer, "observer", observer), "_saved_arguments")
    if not is_built_in or sizes(observer.plant).states > _MANY_STATES:
        return _LEAST_IF_WIDE
    return _LEAST_IF_FINISHED if _has_finish(observer) else _LEAST


def _has_finish(observer: AbstractObserver) -> bool:
    return type(observer).finish is not AbstractObserver.finish
