"""The mixing observer's equations, for a sensor error of period T.

    z' = Az + Bu,    r = y − Cz − Du
    m  = r(t) − r(t − T) + C̄z = C̄x,    C̄ = C (I − e^{−AT})
    x̂' = Ax̂ + Bu + L (m − C̄x̂)

With `zero_mean`, the mean of r over the period is a second such measurement. Running a fast
stable mode backwards would swamp the others, so the observed state holds those at t − T.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.matrices import balancing, input_responses, matrix_sign, product
from ...numerics.tracing import namespace
from ...plants.linear import LinearPlant


class MixedModel(NamedTuple):
    """How the mixed measurement m depends on the state, and the split into slow and fast modes."""

    # C̄: a row for each difference, then with `zero_mean` one for each mean.
    C: Float[Array, "mixed n"]
    # The projector on the slow modes, e^{AT} on the fast ones, and e^{−AT} on the slow.
    slow: Float[Array, "n n"]
    forward: Float[Array, "n n"] | None
    backward: Float[Array, "n n"]

    def slow_part(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """`z` projected on the slow modes."""
        return z if self.forward is None else product(self.slow, z)

    def measurement(self, change: Float[Array, "kinds p"], z: Array) -> Float[Array, " mixed"]:
        """m, from the `change` of r over the period."""
        return change.ravel() + product(self.C, self.slow_part(z))

    def state(self, observed: Float[Array, " n"], z: Array) -> Float[Array, " n"]:
        """x̂, with the fast modes carried forward by a period."""
        if self.forward is None:
            return observed
        return product(self.forward, observed) + z - self.slow_part(z)


def mixed_model(
    plant: LinearPlant, period: Array, zero_mean: bool, fast_rate: float | None
) -> MixedModel:
    """The model for this period. Modes that decay faster than `fast_rate` count as fast."""
    A, identity = plant.A, np.eye(plant.states)
    scale = balancing(A)
    slow, forward = identity, None
    if fast_rate is not None:
        # The matrix sign function gives the spectral projector, with no eigenvectors.
        slow = (identity + matrix_sign(A + fast_rate * identity)) / 2
    backward, integral, _ = input_responses(-A @ slow, slow, period, scale)
    if fast_rate is not None:
        forward, fast_integral, _ = input_responses(A - A @ slow, identity - slow, period, scale)
        integral = integral + fast_integral
    # A times the integral is forward − backward, without the cancellation.
    difference, mean = plant.C @ integral @ A, plant.C @ integral / period
    rows = [difference, mean] if zero_mean else [difference]
    return MixedModel(namespace(rows).concatenate(rows), slow, forward, backward)


def residuals(C: Float[Array, "p n"], measured: Array, z: Array) -> Float[Array, "kinds p"]:
    """r, from `measured` = y − Du; with `zero_mean`, also its integral, kept at z's end."""
    n = C.shape[1]
    r = measured - product(C, z[:n])
    return jnp.stack([r, -z[n:]]) if len(z) > n else r[None]
