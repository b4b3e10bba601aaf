"""What an observer with a noise model reports of each sample, and the likelihood that follows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..numerics.arrays import Array
from .estimates import Estimate


class Innovations(NamedTuple):
    """The prediction errors in an estimate's `extra`, independent if the model is right."""

    # Each channel less its prediction from all earlier samples and the channels before it.
    innovation: Float[Array, "*samples p"]
    # Infinite where there was no sample, or nothing yet to predict it from.
    innovation_std: Float[Array, "*samples p"]

    @staticmethod
    def of(rows: Estimate) -> "Innovations":
        return Innovations(*(rows.extra[name] for name in Innovations._fields))

    @property
    def counts(self) -> Bool[Array, "*samples p"]:
        """Whether each innovation exists, and so counts in the likelihood."""
        return ~jnp.isinf(self.innovation_std)

    def masked(self) -> "Innovations":
        """The innovations, with a value of zero and a deviation of one where none exists."""
        return Innovations(
            jnp.where(self.counts, self.innovation, 0.0),
            jnp.where(self.counts, self.innovation_std, 1.0),
        )


def log_likelihood(rows: Estimate) -> Float[Array, "*samples"]:
    """The Gaussian log-likelihood of each row's samples, given the earlier ones."""
    innovations = Innovations.of(rows)
    innovation, std = innovations.masked()
    terms = (innovation / std) ** 2 / 2 + jnp.log(std) + np.log(2 * np.pi) / 2
    return -jnp.where(innovations.counts, terms, 0.0).sum(axis=-1)
