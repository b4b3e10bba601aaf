"""Running each channel's filter alone, since a filter's cost grows as the cube of its states."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...numerics.arrays import Array


def by_channel(
    run: Callable[..., Estimate],
    observers: Sequence[AbstractObserver],
    log: Log,
    y: Float[Array, "samples channels"],
    derivatives: int,
) -> Estimate:
    """With every channel's value first, then every first derivative, and so on."""
    with jax.enable_x64(True):
        # JAX confuses the precisions of an array that it has met in both.
        timeline = jax.tree.map(np.array, log.timeline)
        each = [
            jax.device_get(run(observer, Log(timeline, column)))
            for observer, column in zip(observers, y.T, strict=True)
        ]

    def interleaved(name: str) -> np.ndarray:
        columns = [getattr(est, name)[:, : derivatives + 1] for est in each]
        return np.stack(columns, axis=-1).reshape(len(log), -1)

    return dataclasses.replace(
        each[0],
        **{name: interleaved(name) for name in ("x", "x_std", "y")},
        valid=np.all([est.valid for est in each], axis=0),
        extra={},
    )
