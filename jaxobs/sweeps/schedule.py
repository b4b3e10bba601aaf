"""Making every run that a sweep's checkpoint does not hold, on all the devices of all processes."""

import functools
import operator
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool
from tqdm.auto import tqdm

from ..errors import InputError
from ..numerics.arrays import Array
from ..storage.atomic import PathLike
from .checkpoints import Checkpoint, refusal, runs_agree, store, stretches
from .measures import Measures, Plan

_SECONDS_BETWEEN_SAVES = 2.0
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("runs")
# Runs side by side fill the widest vectors, where a processor has them.
_OPTIONS: Any = {"compiler_options": {"xla_cpu_prefer_vector_width": 512}}


def run_all(
    plan: Plan, runs: int, chunk: int, folder: PathLike | None, progress: bool | None
) -> Measures:
    """Every run's measures, shaped (runs, points, ...)."""

    def block_at(start: int) -> Measures:
        return next(_blocks(plan, start, min(runs, start + chunk * jax.device_count()), chunk))

    first = block_at(0)
    measures = {name: np.zeros((runs, *v.shape[1:]), v.dtype) for name, v in first.items()}
    checkpoint = None
    done = np.zeros(runs, bool)
    if folder is not None:
        checkpoint, done = _resume(folder, plan, first, measures)
        if done.any():
            start, stop = stretches(done)[0]
            saved = {name: values[start:stop] for name, values in measures.items()}
            if not runs_agree(saved, block_at(start) if start else first, plan):
                raise refusal(folder, "is from a different sweep: its first runs do not repeat")
    if checkpoint:
        checkpoint.drop_damaged()
    end = store(measures, first, 0)
    done[:end] = True

    hidden = None if progress is None else not progress
    # Only the first process shows a bar. A windowed program on Windows has no console.
    if jax.process_index() > 0 or sys.stderr is None:
        hidden = True
    style: Any = {"desc": "sweep", "unit": "run", "disable": hidden, "delay": 0 if progress else 2}
    saved_at = -np.inf
    try:
        with tqdm(total=runs, initial=int(done.sum()), **style) as bar:
            for start, stop in stretches(~done):
                for block in _blocks(plan, start, stop, chunk):
                    end = store(measures, block, start)
                    bar.update(end - start)
                    done[start:end] = True
                    start = end
                    if checkpoint and time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                        checkpoint.save(measures, done)
                        saved_at = time.monotonic()
    finally:
        if checkpoint:
            checkpoint.save(measures, done)
    return measures


def _resume(
    folder: PathLike, plan: Plan, first: Measures, measures: Measures
) -> tuple[Checkpoint | None, Bool[np.ndarray, " runs"]]:
    """Fill `measures` from the folder, and return its checkpoint and which runs are done."""
    # Only the first process reads the folder. The others learn from it, a refusal included.
    runs = len(measures["diverged"])
    done = np.zeros(runs, bool)
    checkpoint, accepted = None, False
    try:
        if jax.process_index() == 0:
            checkpoint = Checkpoint(folder, plan, runs, first)
            done = checkpoint.resume(measures)
            accepted = True
    finally:
        accepted = from_first_process(np.array(accepted))
    if not accepted:
        raise InputError("The first process refused the checkpoint; its message says why.")
    done = from_first_process(done).copy()
    if done.any():
        for values in measures.values():
            values[done] = from_first_process(values[done])
    return checkpoint, done


def _blocks(plan: Plan, start: int, stop: int, chunk: int) -> Iterator[Measures]:
    """The measures of runs `start` to `stop`, a `chunk` per device at a time, on every process."""
    mesh = _mesh()

    def placed(value: Any, spec: PartitionSpec) -> jax.Array:
        value = np.asarray(value, jax.dtypes.canonicalize_dtype(np.asarray(value).dtype))
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(value.shape, sharding, value.__getitem__)

    plan = jax.tree.map(lambda a: placed(a, _WHOLE) if eqx.is_array(a) else a, plan)
    size = chunk * mesh.size
    waiting = None
    for first in range(start, stop, size):
        # The last block is filled up with repeats, so that it needs no compilation of its own.
        indices = np.minimum(np.arange(first, first + size), stop - 1).astype(np.uint32)
        launched = _block(plan, placed(indices, _SPLIT), mesh), min(size, stop - first)
        # Collecting one block late keeps the devices busy meanwhile.
        if waiting is not None:
            yield _collected(*waiting)
        waiting = launched
    if waiting is not None:
        yield _collected(*waiting)


def from_first_process(values: np.ndarray) -> np.ndarray:
    """Broadcast the first process's `values` to every process."""
    # JAX's `broadcast_one_to_all` would need as many devices in each process as in the others.
    if jax.process_count() == 1:
        return values
    mesh = _mesh()
    raw = np.frombuffer(values.tobytes(), np.uint8)[None]
    sharding = NamedSharding(mesh, _SPLIT)
    rows = jax.make_array_from_callback((mesh.size, raw.size), sharding, lambda _: raw)
    first = next(k for k, device in enumerate(jax.devices()) if device.process_index == 0)
    row = _row_for_all(mesh)(rows, first)
    return np.frombuffer(np.asarray(row).tobytes(), values.dtype).reshape(values.shape)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("runs",))


@functools.cache
def _row_for_all(mesh: Mesh) -> Callable[[Array, int], Array]:
    return jax.jit(operator.getitem, static_argnums=1, out_shardings=NamedSharding(mesh, _WHOLE))


@eqx.filter_jit(**_OPTIONS)
def _block(plan: Plan, indices: Array, mesh: Mesh) -> dict[str, Array]:
    """The measures of the runs `indices`, which are split among the devices."""
    arrays, rest = eqx.partition(plan, eqx.is_array)

    @jax.jit
    def measure(arrays: Plan, indices: Array) -> dict[str, Array]:
        return jax.vmap(eqx.combine(arrays, rest).measure)(indices)

    # Traced outside `shard_map`, inside which the linear solves of implicit solvers fail to trace.
    one_device = arrays, indices[: len(indices) // mesh.size]
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), one_device)
    traced, layout = jax.make_jaxpr(measure, return_shape=True)(*shapes)

    def on_device(*arguments: Any) -> dict[str, Array]:
        results = jax.extend.core.jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(layout), results)

    specs: Any = {"in_specs": (_WHOLE, _SPLIT), "out_specs": _SPLIT}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(arrays, indices)


def _collected(block: dict[str, Array], wanted: int) -> Measures:
    if jax.process_count() > 1:
        block = multihost_utils.process_allgather(block, tiled=True)
    return {name: np.asarray(values)[:wanted] for name, values in block.items()}
