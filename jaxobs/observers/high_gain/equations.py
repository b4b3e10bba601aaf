"""The high-gain observer's equations, with d and its derivatives as the last states.

    x̂ᵢ' = x̂ᵢ₊₁ + φᵢ(x̂, u) − θⁱ kᵢ e,    e = x̂₁ − w

With a predictor, w' = x̂₂ + φ₁(x̂, u) and w(tₖ) = y(tₖ). In the continuous-output form, w = y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ...numerics.arrays import Array
from ...plants.normal_forms import TriangularPlant
from .linear_part import transient_shape

# Separate arrays, not the rows of one, let a batch of runs use the processor's vector units.
Chain = list[Float[Array, " channels"]]


class Model(NamedTuple):
    plant: TriangularPlant
    limits: Float[Array, "2 estimates"] | None

    def drift(self, chain: Chain, estimate: Chain, u: Float[Array, " m"]) -> Chain:
        """The shift of `chain`, plus φ at `estimate`."""
        drift = [*chain[1:], jnp.zeros_like(chain[0])]
        if self.plant.phi is not None:
            phi = self.plant.known_part(jnp.concatenate(self.saturated(estimate)[:-1]), u)
            for k, block in enumerate(self.blocks(phi)):
                drift[k] = drift[k] + block
        return drift

    def saturated(self, chain: Chain) -> Chain:
        """x̂ and d̂ within their limits."""
        blocks = chain[: self.plant.order + 1]
        if self.limits is None:
            return blocks
        lower, upper = map(self.blocks, self.limits)
        return [jnp.clip(*item) for item in zip(blocks, lower, upper, strict=True)]

    def blocks(self, values: Array) -> Chain:
        channels = self.plant.channels
        return [values[k : k + channels] for k in range(0, len(values), channels)]


def injection(gains: Float[Array, " k"], theta: Float[Array, " channels"]) -> Chain:
    return [gain * theta ** (k + 1) for k, gain in enumerate(gains)]


def continuous_field(model: Model, injection: Chain, chain: Chain, y: Array, u: Array) -> Chain:
    return moved(model.drift(chain, chain, u), injection, y - chain[0])


def predictor_error(at_sample: Array, injection: Chain, t: Array | float) -> Array:
    """Between samples e' = −θk₁e, whatever φ is."""
    return at_sample * jnp.exp(-injection[0] * t)


def transient(gains: Float[Array, " k"], theta: Float[Array, " channels"]) -> Chain:
    """The direction c for which the slow part x̂ − c·e feels no injection."""
    return [c * theta**k for k, c in enumerate(transient_shape(gains))]


def slow_field(model: Model, transient: Chain, slow: Chain, error: Array, u: Array) -> Chain:
    """The slow part's derivative. It has no fast mode, so no θ can destabilise the integrator."""
    return model.drift(slow, moved(slow, transient, error), u)


def moved(chain: Chain, direction: Chain, distance: Float[Array, " channels"]) -> Chain:
    return [block + step * distance for block, step in zip(chain, direction, strict=True)]
