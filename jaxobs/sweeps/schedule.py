"""Making every run of a sweep that its checkpoint does not already hold."""

import sys
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool
from tqdm.auto import tqdm

from ..errors import InputError
from ..storage.atomic import PathLike
from .checkpoints import Checkpoint, refusal, store, stretches
from .identity import runs_agree
from .measures import Measures, Plan
from .sharding import blocks, from_first_process

_SECONDS_BETWEEN_SAVES = 2.0


def run_all(
    plan: Plan, runs: int, chunk: int, folder: PathLike | None, progress: bool | None
) -> Measures:
    """Every run's measures, shaped (runs, points, ...)."""

    def block_at(start: int) -> Measures:
        return next(blocks(plan, start, min(runs, start + chunk * jax.device_count()), chunk))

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
                for block in blocks(plan, start, stop, chunk):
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
