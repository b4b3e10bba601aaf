"""Matrix functions that stay accurate on badly scaled matrices, and differentiable.

Matrices are balanced first: by LAPACK if known, and by Osborne's iteration if traced. The
exponential is by scaling and squaring: of SciPy's Padé approximant, or if traced a Taylor series.

`TaylorSeries` expands a matrix that depends on the interval about the nominal one. On jittered
stamps it takes the place of a matrix exponential for each sample.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int

from ..errors import InputError
from .arrays import Array, ArrayLike, T, epsilon, is_traced, namespace, tiny, without_gradient
from .checks import finite
from .loops import batch_maximum, in_any_run, replaced_if, select

_TAYLOR_TERMS = 18
_MAX_SQUARINGS = 60
_NEWTON_STEPS = 40
# The degree of a `TaylorSeries`, and the truncation error that it may have, in machine epsilons.
_DEGREE, _TOLERANCE = 7, 16
# An interval that is much shorter would be the small difference of large terms.
_LEAST_STRETCH = -0.75
# The terms may underflow, or hide a fast mode that their derivatives still have. So whatever they
# say, the series reaches no further than one lost row, or this share of that mode's time constant.
_MOST_STRETCH, _MOST_OF_A_MODE = 1.25, 0.1


def balancing(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Powers of two s that even out the rows and columns of diag(1/s) A diag(s)."""
    if not is_traced(A):
        return scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]
    off_diagonal = jnp.abs(jax.lax.stop_gradient(A)) * (1 - jnp.eye(len(A)))

    def sweep(_: int, scale: Array) -> Array:
        rows = off_diagonal @ scale / scale
        columns = (1 / scale) @ off_diagonal * scale
        linked = (rows > 0) & (columns > 0)
        # Half of Osborne's step, because every index moves at once.
        return scale * jnp.sqrt(jnp.sqrt(jnp.where(linked, rows / columns, 1.0)))

    scale = jax.lax.fori_loop(0, 30, sweep, jnp.ones(len(A)))
    return jnp.ldexp(1.0, jnp.round(jnp.log2(scale)).astype(jnp.int32))


def rescaled(A: Float[Array, "n n"], scale: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The similarity transform diag(1/scale) A diag(scale)."""
    return A * scale[None, :] / scale[:, None]


def expm(A: ArrayLike) -> Float[Array, "n n"]:
    """The matrix exponential, balanced first so that high-gain matrices keep their accuracy.

    Args:
        A: A square matrix, known or traced.

    Returns:
        exp(A), which is differentiable in `A`.

    Examples:
        >>> import jaxobs as jo
        >>> jo.expm([[0, 2], [0, 0]]).round(9).tolist()
        [[1.0, 2.0], [0.0, 1.0]]
    """
    A = finite(A, "A")
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise InputError(f"A must be square, but its shape is {A.shape}.")
    return expm_with(A, balancing(A))


def expm_with(A: Float[Array, "n n"], scale: Float[Array, " n"]) -> Float[Array, "n n"]:
    """`expm` with the balancing given, as when one matrix serves many intervals."""
    exponential = _scaled_taylor if is_traced(A, scale) else scipy.linalg.expm
    return rescaled(exponential(rescaled(A, scale)), 1 / scale)


def input_responses(
    A: Float[Array, "n n"], B: Float[Array, "n m"], dt: Array | float, scale: Array
) -> tuple[Float[Array, "n n"], Float[Array, "n m"], Float[Array, "n m"]]:
    """Discretise x' = Ax + Bv exactly, by Van Loan's exponential of a block triangular matrix.

    Returns x(dt) per unit of x(0), of a held v (zero-order hold), and of a ramp in v from 0 to 1.
    """
    xp = namespace(A, B, dt)
    n, m = B.shape
    # Scaling B to unit size keeps the input's units out of the number of squarings.
    size = xp.abs(B * dt / scale[:, None]).sum(axis=0)
    size = without_gradient(xp.where(size > 0, size, 1.0))
    top = xp.concatenate([A * dt, B * dt, np.zeros((n, m))], axis=1)
    augmented = xp.concatenate([top, np.eye(2 * m, n + 2 * m, k=n + m)])
    result = expm_with(augmented, xp.concatenate([scale, 1 / size, 1 / size]))[:n]
    return result[:, :n], result[:, n : n + m], result[:, n + m :]


@jax.checkpoint
def discretised_noise(
    A: Float[Array, "n n"], Q: Float[Array, "n n"], dt: Array, scale: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """The covariance after `dt` of x' = Ax + white noise of intensity Q, from a known x.

    A Taylor series gives it for a short time, which is then doubled up to `dt`. Van Loan's
    formula would need exp(−A dt), which overflows for a stiff plant or a long gap.
    """
    squares = scale[:, None] * scale[None]
    A = rescaled(A, scale) * dt
    halvings = _halvings(A)
    Q = Q * dt / squares
    A, Q = (M * jnp.ldexp(1.0, -halvings) for M in (A, Q))

    def horner(k: Array, total: Array) -> Array:
        half = product(A, total)
        return Q + (half + half.T) / (_TAYLOR_TERMS + 1 - k)

    def twice(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        F, noise = pair
        return product(F, F), noise + product(product(F, noise), F.T)

    start = _taylor(A), jax.lax.fori_loop(0, _TAYLOR_TERMS, horner, Q)
    return _doubled(twice, start, halvings)[1] * squares


@jax.checkpoint
def _scaled_taylor(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(A). A Padé form would need a solve, which keeps a loop from compiling as one kernel."""
    halvings = _halvings(A)
    return _doubled(lambda F: product(F, F), _taylor(A * jnp.ldexp(1.0, -halvings)), halvings)


def _halvings(A: Float[Array, "n n"]) -> Int[Array, ""]:
    """How often A must be halved to bring its 1-norm under one."""
    _, exponent = jnp.frexp(jnp.abs(jax.lax.stop_gradient(A)).sum(axis=0).max())
    return jnp.maximum(exponent, 0)


def _taylor(small: Float[Array, "n n"]) -> Float[Array, "n n"]:
    identity = jnp.eye(len(small))

    def horner(k: Array, total: Array) -> Array:
        return identity + product(small, total) / (_TAYLOR_TERMS - k)

    return jax.lax.fori_loop(0, _TAYLOR_TERMS, horner, identity)


def _doubled(twice: Callable[[T], T], value: T, times: Int[Array, ""]) -> T:
    """`value` after `twice` has been applied so many `times`, or NaN if they are too many."""
    most = batch_maximum(times)

    def step(k: Array, value: T) -> T:
        return jax.lax.cond(k < most, lambda: select(k < times, twice(value), value), lambda: value)

    value = jax.lax.fori_loop(0, _MAX_SQUARINGS, step, value)
    return jax.tree.map(lambda a: jnp.where(times > _MAX_SQUARINGS, jnp.nan, a), value)


def product(A: Float[Array, "a b"], B: Float[Array, " b *c"]) -> Float[Array, " a *c"]:
    """A @ B for use in loops. Small sizes become plain sums, which XLA fuses."""
    if not 0 < A.shape[1] <= 8 or len(A) > 16:
        return jnp.matmul(A, B, precision="highest")
    return _by_columns(A, B) if B.ndim == 1 else (A[:, :, None] * B[None]).sum(axis=1)


@jax.custom_jvp
@functools.partial(jax.jit, inline=True)
def _by_columns(A: Float[Array, "a b"], x: Float[Array, " b"]) -> Float[Array, " a"]:
    return functools.reduce(jnp.add, (A[:, k] * x[k] for k in range(len(x))))


# Differentiated column by column, it would take twice as long to compile.
@functools.partial(_by_columns.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (A, x), (dA, dx) = primals, tangents
    terms = [M * v[None] for M, v in ((dA, x), (A, dx)) if SymbolicZero not in (type(M), type(v))]
    return _by_columns(A, x), functools.reduce(jnp.add, terms).sum(axis=1)


def spectral_radius_bound(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """Gelfand's bound ‖A⁶⁴‖^(1/64), a little above the largest |eigenvalue|. It has no gradient."""
    power, radius = jax.lax.stop_gradient(jnp.asarray(A)), jnp.ones(())
    for k in range(7):
        norm = jnp.abs(power).sum(axis=0).max()
        power = power / jnp.where(norm > 0, norm, 1.0)
        power = product(power, power)
        radius = radius * norm ** (0.5**k)
    return radius


def least_squares(A: Float[Array, "a b"], B: Float[Array, "a c"]) -> Float[Array, "b c"]:
    """A⁺B for A of full column rank. By QR: an SVD has no gradient at equal singular values."""
    xp = namespace(A, B)
    Q, R = xp.linalg.qr(A)
    return xp.linalg.solve(R, Q.T @ B)


def solve_small(A: Float[Array, "n n"], b: Float[Array, " n"]) -> tuple[Float[Array, " n"], Array]:
    """A⁻¹b and |det A|, by Gauss-Jordan unrolled for loops. A singular A gives finite nonsense."""
    n = len(A)
    rows = jnp.concatenate([A, b[:, None]], axis=1)
    determinant = jnp.ones(())
    free, pivots = jnp.ones(n, bool), []
    for k in range(n):
        # Partial pivoting, by a mask in place of a swap.
        chosen = jnp.arange(n) == jnp.argmax(jnp.where(free, jnp.abs(rows[:, k]), -1.0))
        pivot = jnp.where(chosen[:, None], rows, 0.0).sum(axis=0)
        determinant = determinant * jnp.abs(pivot[k])
        pivot = pivot / jnp.where(jnp.abs(pivot[k]) > tiny(), pivot[k], 1.0)
        rows = jnp.where(chosen[:, None], pivot[None], rows - rows[:, k : k + 1] * pivot[None])
        free = free & ~chosen
        pivots.append(chosen)
    return jnp.where(jnp.stack(pivots), rows[None, :, n], 0.0).sum(axis=1), determinant


def matrix_sign(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A with each eigenvalue replaced by the sign of its real part, by Newton's iteration."""
    xp = namespace(A)
    scale = balancing(A)

    def newton(_: int, Z: Array) -> Array:
        inverse = xp.linalg.inv(Z)
        # Evening out the two norms converges fast from any spread of eigenvalues.
        gain = xp.sqrt(xp.linalg.norm(inverse) / xp.linalg.norm(Z))
        return (gain * Z + inverse / gain) / 2

    Z = rescaled(A, scale)
    if is_traced(A):
        return rescaled(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, Z), 1 / scale)
    for step in range(_NEWTON_STEPS):
        Z = newton(step, Z)
    return rescaled(Z, 1 / scale)


def polynomial_from_roots(roots: Array) -> Float[Array, " n"]:
    """The coefficients after the leading 1 of the polynomial with these roots."""
    xp = namespace(roots)
    coefficients = np.ones(1)
    for root in roots:
        coefficients = xp.concatenate([coefficients, np.zeros(1)])
        coefficients = coefficients - root * xp.roll(coefficients, 1)
    return coefficients[1:].real


class TaylorSeries(NamedTuple):
    """A series in powers of the stretch, which is interval / nominal interval − 1."""

    coefficients: Float[Array, "terms rows columns"]
    # Within this stretch, every entry is as good as exact.
    radius: Float[Array, ""]

    @staticmethod
    def of(
        value: Array, slope: Array, differentiate: Callable[[Array], Array], rate: Array
    ) -> "TaylorSeries":
        """The series of a matrix that has this `value` and `slope` at the nominal interval.

        `differentiate` is the linear map from each derivative to the next, and `rate` is that
        map's fastest mode, per nominal interval.
        """

        def step(term: Array, k: Array) -> tuple[Array, Array]:
            return differentiate(term) / k, term

        later = jax.lax.scan(step, slope, np.arange(2.0, _DEGREE + 4))[1]
        terms = jnp.concatenate([value[None], later])
        coefficients = terms[: _DEGREE + 1]
        terms, rate = jax.lax.stop_gradient((terms, rate))
        most = jnp.minimum(_MOST_STRETCH, _MOST_OF_A_MODE / rate)
        return TaylorSeries(coefficients, jnp.minimum(_radius(terms), most))

    def at(self, stretch: Float[Array, ""], exact: Callable[[], Array]) -> Array:
        """The matrix at `stretch`: by Horner's rule within the radius, else from `exact()`."""
        is_near = (jnp.abs(stretch) <= self.radius) & (stretch > _LEAST_STRETCH)
        # A discarded power could overflow, and turn the gradient to NaN.
        stretch = jnp.where(is_near, stretch, 0.0)
        total = self.coefficients[-1]
        for k in reversed(range(_DEGREE)):
            total = self.coefficients[k] + stretch * total
        return replaced_if(in_any_run(~is_near), lambda _: exact(), total)


def _radius(terms: Float[Array, "terms rows columns"]) -> Float[Array, ""]:
    """The largest stretch at which the two terms left out are negligible beside a kept one."""
    # Each entry is judged on its own, so the units do not matter.
    sizes = jnp.log(jnp.abs(terms)).reshape(len(terms), -1)
    kept, left_out = sizes[: _DEGREE + 1, None], sizes[None, _DEGREE + 1 :]
    powers = np.arange(_DEGREE + 1, len(terms))[None] - np.arange(_DEGREE + 1)[:, None]
    reach = (np.log(_TOLERANCE * epsilon()) + kept - left_out) / powers[:, :, None]
    # Where all that are left out vanish, as for integrators, the series is exact.
    return jnp.exp(jnp.where(left_out == -jnp.inf, jnp.inf, reach).max(axis=0).min())
