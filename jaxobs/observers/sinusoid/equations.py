"""The sinusoid observer's equations. `laws` learns ψ, and with it the model Fₒ = F + Gψᵀ.

p' = shift(p) + φ(y) + bu + kv,    v = p₁ − y  (with no plant, v = y)
ξ' = Fξ + Gv,                      v = ψᵀξ once the transient has gone
ψᵤᵀ = ψᵀ Aₖ(Fₒ) B(Fₒ)⁻¹,           ψᵢ₊₁ᵀ = ψᵢᵀFₒ − kᵢψᵀ − bᵢψᵤᵀ
d̂ = ψᵤᵀξ,                          x̂ᵢ = pᵢ − ψᵢᵀξ
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.normal_forms import OutputFeedbackPlant
from . import exosystem
from .exosystem import Row


def filter_matrix(k: Float[Array, " n"]) -> Float[Array, "n n"]:
    """From p to p'."""
    return jnp.eye(len(k), k=1).at[:, 0].add(k)


def filter_drive(plant: OutputFeedbackPlant, k: Array, y: Array, u: Array) -> Float[Array, " n"]:
    """The rest of p'."""
    return plant.known_part(y) + plant.b * u[0] - k * y


def residual(p: Float[Array, " n"], y: Float[Array, ""]) -> Float[Array, ""]:
    return p[0] - y if len(p) else y


def inverted_filter(
    plant: OutputFeedbackPlant, k: Array, unit: float, psi: Row, model: Row, xi: Row, guard: Array
) -> tuple[Float[Array, " n"], Row]:
    """p − x̂, and ψᵤ. Time is counted in 1/`unit`, and `guard` fades B(Fₒ)⁻¹ near a plant zero."""
    scales = unit ** np.arange(1.0, plant.states + 1)
    k, b = jnp.asarray(k) / scales, plant.b / scales
    size = jnp.sqrt((b**2).sum())
    driven = exosystem.through(jnp.append(1.0, -k), psi, model)
    psi_u = exosystem.guarded_quotient(driven, b / size, model, guard) / size
    rows = [psi]
    for i in range(plant.states - 1):
        rows.append(exosystem.derivative(rows[-1], model) - k[i] * psi - b[i] * psi_u)
    return product(jnp.stack(rows), xi) * scales / unit, psi_u
