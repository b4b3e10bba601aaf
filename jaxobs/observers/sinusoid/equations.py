"""The sinusoid observer's equations. `laws` learns ψ, and with it the model Fₒ = F + Gψᵀ.

p' = shift(p) + φ(y) + bu + kv,    v = p₁ − y  (with no plant, v = y)
ξ' = Fξ + Gv,                      v = ψᵀξ once the transient has gone
ψᵤᵀ = ψᵀ Aₖ(Fₒ) B(Fₒ)⁻¹,           ψᵢ₊₁ᵀ = ψᵢᵀFₒ − kᵢψᵀ − bᵢψᵤᵀ
d̂ = ψᵤᵀξ,                          x̂ᵢ = pᵢ − ψᵢᵀξ

The disturbance model, or exosystem, is kept in phase variables ξ = (f, f', f'', …), with time in
units of the band. A polynomial is its coefficients in rising powers, without the leading 1. A
signal g(d/dt) f is a `Row`, the coefficients of g modulo the model's polynomial, and its value is
row · ξ.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array, tiny
from ...numerics.matrices import product, solve_small
from ...plants.normal_forms import OutputFeedbackPlant

Band = tuple[float, float]
Row = Float[Array, " s"]
# Half a step's phase, at 99 % of the Nyquist frequency.
_MOST_ANGLE = 0.99 * np.pi / 2


def unit_of(band: Band) -> float:
    """The frequency that counts as one, so that the time scale does not matter."""
    return float(np.sqrt(band[0] * band[1]))


def spread_over(band: Band, points: int) -> Float[Array, " points"]:
    """The middles of equal parts of the band, on a log scale."""
    return np.geomspace(*band, 2 * points + 1)[1::2]


def filter_matrix(k: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix that takes p to its own part of p'."""
    return jnp.eye(len(k), k=1).at[:, 0].add(k)


def filter_drive(plant: OutputFeedbackPlant, k: Array, y: Array, u: Array) -> Float[Array, " n"]:
    """The part of p' that y and u give."""
    return plant.known_part(y) + plant.b * u[0] - k * y


def residual(p: Float[Array, " n"], y: Float[Array, ""]) -> Float[Array, ""]:
    """v. With no plant, p is empty."""
    return p[0] - y if len(p) else y


def inverted_filter(
    plant: OutputFeedbackPlant, k: Array, unit: float, psi: Row, model: Row, xi: Row, guard: Array
) -> tuple[Float[Array, " n"], Row]:
    """p − x̂, and ψᵤ. Time is counted in 1/`unit`, and `guard` fades B(Fₒ)⁻¹ near a plant zero."""
    scales = unit ** np.arange(1.0, plant.states + 1)
    k, b = jnp.asarray(k) / scales, plant.b / scales
    size = jnp.sqrt((b**2).sum())
    driven = applied(jnp.append(1.0, -k), psi, model)
    psi_u = guarded_quotient(driven, b / size, model, guard) / size
    rows = [psi]
    for i in range(plant.states - 1):
        rows.append(derivative(rows[-1], model) - k[i] * psi - b[i] * psi_u)
    return product(jnp.stack(rows), xi) * scales / unit, psi_u


def derivative(row: Row, model: Row) -> Row:
    """The row of a signal's derivative."""
    return jnp.concatenate([jnp.zeros(1), row[:-1]]) - row[-1] * model


def applied(coefficients: Array, row: Row, model: Row) -> Row:
    """The row of q(d/dt) applied to a signal, for q's `coefficients` in falling powers."""
    total = coefficients[0] * row
    for coefficient in coefficients[1:]:
        total = derivative(total, model) + coefficient * row
    return total


def guarded_quotient(row: Row, coefficients: Array, model: Row, guard: Array) -> Row:
    """The row that `applied(coefficients, ...)` takes to `row`, faded out where none does.

    M⁻¹ ≈ det M · adj M / (guard + det² M), which stays finite as a mode crosses a plant zero.
    """
    rows = [applied(coefficients, jnp.eye(len(row))[0], model)]
    for _ in row[1:]:
        rows.append(derivative(rows[-1], model))
    solution, determinant = solve_small(jnp.stack(rows, axis=1), row)
    return solution * (determinant**2 / (guard + tiny() + determinant**2))


def tustin_step(xi: Row, poly: Row, step: Array, v_start: Array) -> tuple[Row, Row]:
    """One trapezoid (Tustin) step of poly(d/dt) f = v: the new ξ is first + v_end · second.

    The rule turns a sampled sinusoid into an exact one, at a frequency that `unwarp` corrects.
    """
    size = len(xi)
    powers = jnp.stack([(step / 2) ** k for k in range(size + 1)])
    index = np.arange(size)[None] - np.arange(size)[:, None]
    coasting = product(jnp.where(index >= 0, powers[np.maximum(index, 0)], 0.0), xi)
    reach = powers[:0:-1] / (1 + (poly * powers[:0:-1]).sum())
    return 2 * coasting - xi + reach * (v_start - 2 * (poly * coasting).sum()), reach


def prewarped(poles: Array, step: Array) -> Array:
    """Poles that ring and decay as the given ones should, under the trapezoid rule."""
    angle = jnp.clip(jnp.abs(jnp.imag(poles)) * step / 2, 1e-9, _MOST_ANGLE)
    return jnp.real(poles) / jnp.cos(angle) ** 2 + 1j * jnp.imag(poles) * jnp.tan(angle) / angle


def unwarp(frequencies: Array, step: Array) -> Array:
    """The true frequencies of sinusoids that the trapezoid rule sees at `frequencies`."""
    return 2 / step * jnp.arctan(frequencies * step / 2)


def frequencies_of(model: Row) -> Float[Array, " tones"]:
    """The tones' frequencies, ascending. Undamped tones have only the model's terms in s²."""
    squares = model[len(model) % 2 :: 2]
    if len(squares) == 2:
        # The usual case has a closed form, which is many times faster than an eigenvalue routine.
        middle = jnp.abs(squares[1]) / 2
        upper = middle + jnp.sqrt(jnp.maximum(middle**2 - squares[0], tiny()))
        squares = jnp.stack([squares[0] / upper, upper])
    elif len(squares) > 2:
        companion = jnp.eye(len(squares), k=1).at[-1].set(-jnp.nan_to_num(squares))
        squares = jnp.linalg.eigvals(companion)
    return jnp.sort(jnp.sqrt(jnp.abs(squares) + tiny()))


def modal_part(roots: Array, row: Row, model: Row, xi: Row) -> Array:
    """The share of the signal row · ξ that belongs to each of these roots of the model."""
    # Synthetic division of the model by (s − root), which also gives the model's slope there.
    quotient, share, slope = jnp.ones_like(roots), xi[-1], jnp.ones_like(roots)
    for k in range(len(model) - 1, 0, -1):
        quotient = quotient * roots + model[k]
        share = share + quotient * xi[k - 1]
        slope = slope * roots + quotient
    gain = sum(row[k] * roots**k for k in range(len(row)))
    return gain * share * jnp.conj(slope) / ((slope * jnp.conj(slope)).real + tiny())
