"""Unwrapping a whole log, exactly as `GuardedObserver` does it sample by sample."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...data.estimates import Estimate
from ...data.logs import Log
from ...interface.observer import AbstractObserver
from ...observers.guarded.observer import GuardedObserver
from ...plants.normal_forms import TriangularPlant
from ...running.estimate import estimate

USUAL_GATE = 6.0


class _NullObserver(AbstractObserver):
    """Estimates nothing, so that a guard can run alone."""

    plant: TriangularPlant

    def start(self, design: None, x0: Any) -> tuple[()]:
        return ()

    def readout(self, design: None, carry: tuple[()], sample: Any) -> Estimate:
        return Estimate(x=jnp.zeros(self.plant.states))


def unwrapped(log: Log, wrap: Any) -> Float[np.ndarray, "samples channels"]:
    """y with its wraps undone. Spikes stay in, but a gate keeps them from counting as turns."""
    if wrap is None:
        return np.asarray(log.y, float)
    plant = TriangularPlant(1, channels=log.y.shape[1])
    guard = GuardedObserver(_NullObserver(plant), wrap, USUAL_GATE)
    with jax.enable_x64(True):
        copy = Log(jax.tree.map(np.array, log.timeline), log.y)
        return np.add(copy.y, estimate(guard, copy).extra["unwrapping"])
