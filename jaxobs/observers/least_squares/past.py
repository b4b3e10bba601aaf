"""What a sample of any age says of the present state."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sampling
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant
from .equations import looked_back

# An age is whole samples, parts of one, and a rest that is so short that a few terms are exact.
_PARTS, _TERMS = 128, 5


class PastOutputs(NamedTuple):
    """C e^{−A·age} from tables, with ages in nominal samples."""

    by_sample: Float[Array, "slots p n"]
    by_part: Float[Array, "parts n n"]
    # (−A)ᵏ/k!
    powers: Float[Array, "terms n n"]

    @staticmethod
    def of(plant: LinearPlant, sampling: Sampling) -> "PastOutputs":
        A, lags = plant.A * sampling.dt, np.arange(sampling.slots + 1)
        by_part = looked_back(np.eye(len(A)), A / _PARTS, np.arange(_PARTS), _PARTS)
        powers: list[Array] = [jnp.eye(len(A))]
        for k in range(1, _TERMS):
            powers.append(product(powers[-1], -A / k))
        return PastOutputs(looked_back(plant.C, A, lags, len(lags)), by_part, jnp.stack(powers))

    def at(self, ages: Float[Array, " taps"]) -> Float[Array, "p n taps"]:
        """The taps come last, which lets the processor work on several at once."""
        whole = jnp.floor(ages + 0.5 / _PARTS)
        part = jnp.clip(jnp.floor((ages - whole) * _PARTS + 0.5), 0, _PARTS - 1)
        rows, step = (
            jnp.moveaxis(jnp.take(table, index.astype(jnp.int32), axis=0, mode="clip"), 0, -1)
            for table, index in ((self.by_sample, whole), (self.by_part, part))
        )
        rest, last = (ages - whole - part / _PARTS)[None, None], self.powers[-1][..., None]
        for k in reversed(range(_TERMS - 1)):
            last = self.powers[k][..., None] + rest * last
        return _each_product(_each_product(rows, step), last)


def _each_product(
    rows: Float[Array, "p n taps"], matrices: Float[Array, "n n taps"]
) -> Float[Array, "p n taps"]:
    return functools.reduce(
        jnp.add, (rows[:, k, None] * each[None] for k, each in enumerate(matrices))
    )
