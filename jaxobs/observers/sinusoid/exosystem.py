"""The disturbance model, in phase variables ξ = (f, f', f'', …) with time in units of the band.

A polynomial is its coefficients in rising powers, without the leading 1. A signal g(d/dt) f is a
row, the coefficients of g modulo the model's polynomial, and its value is row · ξ.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array
from ...numerics.matrices import product, solve_small
from ...numerics.precision import tiny

Row = Float[Array, " s"]
# Half a step's phase, at 99 % of the Nyquist frequency.
_MOST_ANGLE = 0.99 * np.pi / 2


def derivative(row: Row, model: Row) -> Row:
    return jnp.concatenate([jnp.zeros(1), row[:-1]]) - row[-1] * model


def through(coefficients: Array, row: Row, model: Row) -> Row:
    """The row of q(d/dt) applied to a signal, for q's `coefficients` in falling powers."""
    total = coefficients[0] * row
    for coefficient in coefficients[1:]:
        total = derivative(total, model) + coefficient * row
    return total


def guarded_quotient(row: Row, coefficients: Array, model: Row, guard: Array) -> Row:
    """The row that `through(coefficients, ...)` takes to `row`, faded out where none does.

    M⁻¹ ≈ det M · adj M / (guard + det² M), which stays finite as a mode crosses a plant zero.
    """
    rows = [through(coefficients, jnp.eye(len(row))[0], model)]
    for _ in row[1:]:
        rows.append(derivative(rows[-1], model))
    solution, determinant = solve_small(jnp.stack(rows, axis=1), row)
    return solution * (determinant**2 / (guard + tiny() + determinant**2))


def trapezoid(xi: Row, poly: Row, step: Array, v_start: Array) -> tuple[Row, Row]:
    """One trapezoid step of poly(d/dt) f = v. The new ξ is the first plus v_end times the second.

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
    return 2 / step * jnp.arctan(frequencies * step / 2)


def frequencies_of(model: Row) -> Float[Array, " tones"]:
    """Ascending, from the model's terms in s², which are all that undamped tones have."""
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


def part_at(roots: Array, row: Row, model: Row, xi: Row) -> Array:
    """The share of the signal row · ξ that belongs to each of these roots of the model."""
    quotient, share, slope = jnp.ones_like(roots), xi[-1], jnp.ones_like(roots)
    for k in range(len(model) - 1, 0, -1):
        quotient = quotient * roots + model[k]
        share, slope = share + quotient * xi[k - 1], slope * roots + quotient
    gain = sum(row[k] * roots**k for k in range(len(row)))
    return gain * share * jnp.conj(slope) / ((slope * jnp.conj(slope)).real + tiny())
