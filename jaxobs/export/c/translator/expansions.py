"""Primitives for which XLA calls a library, written in simpler ones and translated as those.

Loops over columns are masked, not sliced, so that the code does not grow with the matrix.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# The most shifted QR steps for one eigenvalue. A few are usual.
_MOST_SHIFTS = 80


def _for_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    def batched(*operands: Array, **params: Any) -> Any:
        one = functools.partial(function, **params)
        for _ in operands[0].shape[:-2]:
            one = jax.vmap(one)
        return one(*operands)

    return batched


def _cumulative(combine: Callable[..., Array], a: Array, *, axis: int, reverse: bool) -> Array:
    def step(total: Array, row: Array) -> tuple[Array, Array]:
        total = combine(total, row)
        return total, total

    direction = -1 if reverse else 1
    rows = jnp.moveaxis(a, axis, 0)[::direction]
    later = jax.lax.scan(step, rows[0], rows[1:])[1]
    return jnp.moveaxis(jnp.concatenate([rows[:1], later])[::direction], 0, axis)


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Rank sort, which counts the entries before each. It takes n² steps, and has no branch."""
    rows = [jnp.moveaxis(each, dimension, -1) for each in operands]
    index = jax.lax.broadcasted_iota(jnp.int32, rows[0].shape, rows[0].ndim - 1)
    is_before = index[..., None, :] < index[..., None]
    for key in rows[num_keys - 1 :: -1]:
        for part in (key.imag, key.real) if jnp.iscomplexobj(key) else (key,):
            other, own = part[..., None, :], part[..., None]
            # NaN, which differs from itself, comes last.
            is_less = (other < own) | ((own != own) & (other == other))
            is_equal = (other == own) | ((own != own) & (other != other))
            is_before = is_less | (is_equal & is_before)
    ranks = is_before.sum(axis=-1, dtype=jnp.int32)
    order = jnp.argmax(ranks[..., None, :] == index[..., None], axis=-1)
    ordered = (jnp.take_along_axis(row, order, -1, mode="clip") for row in rows)
    return [jnp.moveaxis(row, -1, dimension) for row in ordered]


def _top_k(a: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    order = jnp.argsort(a, axis=axis, descending=True).astype(jnp.int32)
    order = jax.lax.slice_in_dim(order, 0, k, axis=axis)
    return [jnp.take_along_axis(a, order, axis, mode="clip"), order]


def _convolution(signal: Array, kernel: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    """A convolution along one axis, as `jnp.convolve` and a one-dimensional layer need."""
    if signal.ndim != 3 or params["feature_group_count"] * params["batch_group_count"] > 1:
        raise NotImplementedError("over several axes, or in groups")
    signal, kernel = signal.transpose(dimension_numbers[0]), kernel.transpose(dimension_numbers[1])
    (stride,), (spacing,) = params["window_strides"], params["rhs_dilation"]
    taps = kernel.shape[2]
    padding = [(0, 0, 0), (0, 0, 0), (*params["padding"][0], params["lhs_dilation"][0] - 1)]
    signal = jax.lax.pad(signal, jnp.zeros((), signal.dtype), padding)
    firsts = jnp.arange(len(range(0, signal.shape[2] - (taps - 1) * spacing, stride))) * stride

    def with_tap(k: Array, total: Array) -> Array:
        tap, samples = kernel[:, :, k], signal[:, :, firsts + k * spacing]
        return total + jnp.einsum("oi,nit->not", tap, samples)

    zeros = jnp.zeros((len(signal), len(kernel), len(firsts)), signal.dtype)
    result = jax.lax.fori_loop(0, taps, with_tap, zeros)
    return jnp.moveaxis(result, (0, 1, 2), dimension_numbers[2])


def _cholesky(A: Array) -> Array:
    """The Cholesky factor, column by column. It is NaN unless A is positive definite."""
    index = jnp.arange(len(A))

    def with_column(k: Array, L: Array) -> Array:
        column = A[:, k] - L @ L[k].conj()
        return L.at[:, k].set(jnp.where(index >= k, column / jnp.sqrt(column[k].real), 0))

    L = jax.lax.fori_loop(0, len(A), with_column, jnp.zeros_like(A))
    return jnp.where((jnp.diagonal(L).real > 0).all(), L, jnp.nan)


def _triangular_solve(A: Array, B: Array, *, left_side: bool, lower: bool, **params: bool) -> Array:
    """Forward or back substitution."""
    A = A.conj() if params["conjugate_a"] else A
    if params["transpose_a"] == left_side:
        A, lower = A.T, not lower
    index = jnp.arange(len(A))

    def with_row(step: Array, X: Array) -> Array:
        k = step if lower else len(A) - 1 - step
        is_solved = index < k if lower else index > k
        row = X[k] - jnp.where(is_solved[:, None], A[k][:, None] * X, 0).sum(axis=0)
        return X.at[k].set(row if params["unit_diagonal"] else row / A[k, k])

    X = jax.lax.fori_loop(0, len(A), with_row, B if left_side else B.T)
    return X if left_side else X.T


def _lu(A: Array) -> list[Array]:
    """LU decomposition with partial pivoting. The pivots are LAPACK's, and so the factors are."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in A.shape)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, pivots, order = carry
        sizes = jnp.abs(A[:, k].real) + jnp.abs(A[:, k].imag)
        pivot = jnp.argmax(jnp.where(rows >= k, sizes, -1)).astype(jnp.int32)
        swapped = jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))
        A = A[swapped]
        is_below = (rows > k)[:, None]
        factors = (A[:, k] / jnp.where(A[k, k] == 0, 1, A[k, k]))[:, None]
        A = jnp.where(is_below & (columns > k)[None], A - factors * A[k][None], A)
        A = jnp.where(is_below & (columns == k)[None], factors, A)
        return A, pivots.at[k].set(pivot), order[swapped]

    return list(jax.lax.fori_loop(0, min(A.shape), eliminate, (A, rows[: min(A.shape)], rows)))


def _qr(A: Array, *, full_matrices: bool = True, pivoting: bool = False, **_: Any) -> list[Array]:
    """QR decomposition by Householder reflections, with LAPACK's signs."""
    if pivoting:
        raise NotImplementedError("with pivoting")
    rows = jnp.arange(len(A))

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        Q, R = carry
        first, tail = R[k, k], jnp.where(rows > k, R[:, k], 0)
        is_done = (tail == 0).all() & (first.imag == 0)
        # Scaled, since the squares might overflow.
        scale = jnp.maximum(jnp.abs(tail).max(), jnp.abs(first))
        norm = scale * jnp.sqrt((jnp.abs(tail / scale) ** 2).sum() + jnp.abs(first / scale) ** 2)
        diagonal = -jnp.copysign(norm, first.real)
        v = jnp.where(is_done, 0, jnp.where(rows == k, 1, tail / (first - diagonal)))
        weighted = jnp.where(is_done, 0, (diagonal - first) / diagonal) * v
        return Q - jnp.outer(Q @ weighted, v.conj()), R - jnp.outer(v, weighted.conj() @ R)

    Q, R = jax.lax.fori_loop(0, min(A.shape), reflect, (jnp.eye(len(A), dtype=A.dtype), A))
    kept = len(A) if full_matrices else min(A.shape)
    return [Q[:, :kept], jnp.triu(R[:kept])]


def _eigenvalues(A: Array, **params: Any) -> list[Array]:
    """Eigenvalues by the QR algorithm with Wilkinson's shift. Their order is not LAPACK's."""
    if params["compute_left_eigenvectors"] or params["compute_right_eigenvectors"]:
        raise NotImplementedError("with eigenvectors")
    A = A.astype(jnp.result_type(A, 1j))
    size = jnp.abs(A).max()

    def goes_on(carry: tuple[Array, Array]) -> Array:
        is_coupled = jnp.abs(carry[0][-1, :-1]).max() > jnp.finfo(size.dtype).eps * size
        return is_coupled & (carry[1] < _MOST_SHIFTS)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        A, count = carry
        half = (A[-2, -2] - A[-1, -1]) / 2
        coupling = A[-1, -2] * A[-2, -1]
        root = jnp.sqrt(half**2 + coupling)
        nearer = jnp.where(jnp.abs(half - root) < jnp.abs(half + root), half - root, half + root)
        # Wilkinson's shift stalls on a cyclic matrix, so every tenth shift is perturbed.
        nudge = jnp.where(count % 10 == 9, (0.6 + 0.4j) * jnp.abs(A[-1, :-1]).max(), 0)
        shift = (A[-1, -1] + nearer + nudge) * jnp.eye(len(A))
        Q, R = _qr(A - shift)
        return R @ Q + shift, count + 1

    # Deflation: once the last row is uncoupled, its diagonal entry is an eigenvalue.
    found = []
    while len(A) > 1:
        A = jax.lax.while_loop(goes_on, step, (A, jnp.int32(0)))[0]
        A, found = A[:-1, :-1], [A[-1, -1], *found]
    return [jnp.stack([A[0, 0], *found])]


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cumsum": functools.partial(_cumulative, jnp.add),
    "cumprod": functools.partial(_cumulative, jnp.multiply),
    "cummax": functools.partial(_cumulative, jnp.maximum),
    "cummin": functools.partial(_cumulative, jnp.minimum),
    "sort": _sort,
    "top_k": _top_k,
    "conv_general_dilated": _convolution,
    "cholesky": _for_each_matrix(_cholesky),
    "triangular_solve": _for_each_matrix(_triangular_solve),
    "lu": _for_each_matrix(_lu),
    "qr": _for_each_matrix(_qr),
    "eig": _for_each_matrix(_eigenvalues),
}
