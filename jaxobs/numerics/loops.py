"""Loops that stay fast under `vmap` and small under `grad`, and the lengths to pad them to."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .arrays import Array, T

_Count = Int[Array, ""]
_Body = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
_LOOP_WIDTH, _LOOP_LEVELS = 32, 3
MOST_ITERATIONS = _LOOP_WIDTH**_LOOP_LEVELS
# Longer runs are checkpointed in blocks, so that the reverse pass stores one block at a time.
_BLOCK = 8192
# From this many numbers on, a run outlasts its compilation, and padding must cost it little.
_LONG = 2**18


def select_carry(condition: Array, chosen: T, otherwise: T) -> T:
    """`select`, except that a ring buffer is always `chosen`'s: choosing would copy it."""
    return with_rings(select(condition, without_rings(chosen), without_rings(otherwise)), chosen)


def without_rings(carry: PyTree) -> PyTree:
    """`carry` with None in place of each ring buffer, which a branch would copy."""
    return jax.tree.map(lambda a: None if _is_ring(a) else a, carry, is_leaf=_is_ring)


def with_rings(small: PyTree, carry: PyTree) -> PyTree:
    """Undo `without_rings`: `small`, with the ring buffers of `carry` put back."""
    return jax.tree.map(lambda a, b: a if _is_ring(a) else b, carry, small, is_leaf=_is_ring)


def _is_ring(node: Any) -> bool:
    return getattr(node, "_is_ring", False)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over pytrees. Leaves that both share, such as buffers, are not copied."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


@jax.custom_batching.custom_vmap
def batch_maximum(value: _Count) -> _Count:
    """The largest value in a `vmap` batch. Branching on it stays a branch, not a `where`."""
    return value


@batch_maximum.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_maximum(values.max()), False


def in_any_run(condition: Array) -> Array:
    """Whether `condition` holds anywhere in a `vmap` batch. Equinox's `unvmap_any` is private."""
    return batch_maximum(jnp.asarray(condition, jnp.int32)) > 0


def scan_in_blocks(
    body: _Body, carry: PyTree, inputs: PyTree, *, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan` with gradient checkpointing, which bounds the memory of the reverse pass.

    The last input may be repeated to fill a block, and the carry that is returned has seen that.
    """
    scan = functools.partial(jax.lax.scan, reverse=reverse)
    length = len(jax.tree.leaves(inputs)[0])
    if length <= 2 * _BLOCK:
        return scan(body, carry, inputs)
    fewest = math.ceil(length / _BLOCK)
    # A count that divides the length spares copying the signals to pad them.
    blocks = next((n for n in range(fewest, 4 * fewest) if length % n == 0), fewest)
    width = math.ceil(length / blocks)
    extra = blocks * width - length

    def split(array: Array) -> Array:
        padding = jnp.repeat(array[:1] if reverse else array[-1:], extra, axis=0)
        padded = jnp.concatenate([padding, array] if reverse else [array, padding])
        return padded.reshape(blocks, width, *array.shape[1:])

    block = jax.checkpoint(lambda carry, part: scan(body, carry, part), prevent_cse=False)
    carry, outputs = scan(block, carry, jax.tree.map(split, inputs))
    kept = slice(extra, None) if reverse else slice(length)
    return carry, jax.tree.map(lambda a: a.reshape(blocks * width, *a.shape[2:])[kept], outputs)


def scan_first(
    count: int | _Count, body: _Body, carry: PyTree, inputs: PyTree, *, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`scan_in_blocks` over the first `count` rows of `inputs`.

    With a traced `count` one compilation serves many, but there is no reverse derivative. The
    outputs then have a row for each input, and those past `count` are zero and take no time.
    """
    if isinstance(count, int):
        return scan_in_blocks(body, carry, row_of(inputs, slice(count)), reverse=reverse)
    # Under `jit`, finding the row's shape and making the loop share one trace.
    step = jax.jit(lambda carry, index: body(carry, row_of(inputs, index)), inline=True)
    # An index with no sign needs no test for a negative one.
    first, stop = jnp.zeros((), jnp.uint32), count.astype(jnp.uint32)

    def step_and_write(done: Array, both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, rows = both
        index = stop - 1 - done if reverse else done
        carry, row = step(carry, index)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return carry, jax.tree.map(write, rows, row)

    length = len(jax.tree.leaves(inputs)[0])
    _, row = jax.eval_shape(step, carry, first)
    rows = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), row)
    return jax.lax.fori_loop(first, stop, step_and_write, (carry, rows))


def row_of(rows: T, index: Array | int | slice) -> T:
    return jax.tree.map(lambda a: a[index], rows)


def recomputed(function: Callable[[], T]) -> T:
    """`function()`, which the reverse pass works out again: cheaper than storing many scalars."""
    return jax.checkpoint(function, prevent_cse=False)()


def replaced_if(condition: Array, rare: Callable[[PyTree], PyTree], y: PyTree) -> PyTree:
    """`rare(y)` if `condition`, else `y`. The reverse pass stores nothing of `rare`'s work."""
    rare = jax.checkpoint(rare, prevent_cse=False)
    branch = functools.partial(jax.lax.cond, condition, rare, lambda y: y)
    return jax.checkpoint(branch, prevent_cse=False)(y)


def computed_if(condition: Array, function: Callable[[], T]) -> T:
    """`function()` if `condition` holds in any run, else zeros. XLA fuses nothing across it."""
    function = jax.jit(function, inline=True)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function))
    return jax.lax.cond(in_any_run(condition), function, lambda: zeros)


def bounded_loop(body: Callable[..., PyTree], y: PyTree, times: _Count) -> PyTree:
    """`y = body(index, y)` a traced number of `times`, up to `MOST_ITERATIONS`, with derivatives.

    JAX's `fori_loop` has no reverse derivative then, and Equinox's loop is not public. Here nested
    fixed loops skip whole blocks of unused iterations.
    """

    def block(y: PyTree, start: Any, level: int) -> PyTree:
        def run(y: PyTree) -> PyTree:
            if level == 0:
                return body(start, y)
            stride = _LOOP_WIDTH ** (level - 1)
            return jax.lax.fori_loop(
                0, _LOOP_WIDTH, lambda i, y: block(y, start + i * stride, level - 1), y
            )

        return replaced_if(start < times, run, y)

    return block(y, 0, _LOOP_LEVELS)


def repeated(combine: Callable[[T, T], T], none: T, once: T, times: _Count, most: int) -> T:
    """`once` combined with itself a traced number of `times`, up to `most`, by squaring."""

    def step(both: tuple[T, T], bit: Array) -> tuple[tuple[T, T], None]:
        total, power = both
        total = select((times >> bit) & 1 == 1, combine(total, power), total)
        # A power that is not needed may overflow, and would turn the gradient to NaN.
        return (total, select(times >> bit > 1, combine(power, power), power)), None

    start = jax.tree.map(jnp.asarray, (none, once))
    return jax.lax.scan(step, start, np.arange(most.bit_length(), dtype=np.int32))[0][0]


def over_first_axis(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, except that a batch of one runs unbatched, which is faster."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return jax.vmap(lambda item: function(*eqx.combine(item, rest)))(arrays)
    result = function(*eqx.combine(row_of(arrays, 0), rest))
    return jax.tree.map(lambda a: a[None], result)


def padded_length(samples: int, least: int, runs: int = 1) -> int:
    """`samples` rounded up to a power of two, or for much work to one of eight steps an octave."""
    step = 1 << (samples - 1).bit_length()
    if step * runs > _LONG:
        step = max(step // 16, 1)
    return max(math.ceil(samples / step) * step, least)


def padded(signal: Array, length: int) -> np.ndarray:
    """`signal` followed by rows of zeros, up to `length`."""
    shape = (length, *signal.shape[1:])
    # JAX takes over an array without a copy if it starts on a multiple of 64 bytes.
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // memory.itemsize
    result = memory[start : start + math.prod(shape)].reshape(shape)
    result[: len(signal)] = signal
    return result
