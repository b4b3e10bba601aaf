"""The Luenberger observer's equations. `model` is the plant with d appended to its state.

continuous:   x̂' = Ax̂ + Bu + L (y − Cx̂ − Du)
filter:       x⁻ = Ax̂ + Bu,    x̂ = x⁻ + L (y − Cx⁻ − Du)
predictor:    x̂[k + 1] = Ax̂ + Bu + L (y − Cx̂ − Du)
"""

import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant


def continuous_system(model: LinearPlant, L: Float[Array, "n p"]) -> tuple[Array, Array]:
    """The continuous form's matrices, from x̂ and from (y, u) to x̂'."""
    return model.A - L @ model.C, np.hstack([L, model.B - L @ model.D])


def prior(model: LinearPlant, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
    return product(model.A, x) + product(model.B, u)


def prediction(model: LinearPlant, x: Array, u: Array) -> Float[Array, " p"]:
    return product(model.C, x) + product(model.D, u)


def corrected(x: Array, L: Array, innovation: Float[Array, " p"]) -> Float[Array, " n"]:
    return x + product(L, innovation)
