"""The one loop over samples, behind `estimate`, `tune`, `sweep` and `simulate`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from ..data.estimates import Estimate
from ..interface.observer import AbstractObserver
from ..interface.step import (
    Feed,
    ObserverState,
    advance,
    changing_part,
    magnitude,
    with_changing_part,
)
from ..numerics.arrays import Array
from ..numerics.loops import scan_in_blocks, scan_until, select_carry


class Environment(NamedTuple):
    """What an observer runs in. By default, recorded samples go in and its rows are kept."""

    # Whatever the two functions carry along: a simulated plant, say, or a tally.
    memory: PyTree = None
    # (memory, item) -> the sample.
    sense: Callable[..., Feed] = lambda memory, item: item
    # (memory, item, row) -> (memory, what to keep).
    respond: Callable[..., tuple[PyTree, PyTree]] = lambda memory, item, row: (memory, row)


_REPLAY = Environment()


class Rollout(NamedTuple):
    kept: PyTree
    # After the last sample; None for a run in blocks, whose last block may be padded.
    state: Any
    memory: PyTree


def rollout(
    observer: AbstractObserver,
    state: ObserverState,
    items: PyTree,
    environment: Environment = _REPLAY,
    *,
    in_blocks: bool = True,
    length: Int[Array, ""] | None = None,
) -> Rollout:
    """Step `observer` once for each of the stacked `items`.

    `in_blocks` bounds the memory of a gradient. Items past `length` are padding: the observer
    stands still there, so that it cannot overflow and turn the gradient to NaN.
    """

    def body(carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (before, memory), (item, is_real) = carry, inputs
        feed = environment.sense(memory, item)
        moved, row = advance(observer, with_changing_part(state, before), feed)
        memory, kept = environment.respond(memory, item, row)
        after = changing_part(moved)
        return (after if is_real is None else select_carry(is_real, after, before), memory), kept

    is_real = None if length is None else jnp.arange(len(jax.tree.leaves(items)[0])) < length
    start, inputs = (changing_part(state), environment.memory), (items, is_real)
    if in_blocks:
        return Rollout(scan_in_blocks(body, start, inputs), None, None)
    (end, memory), kept = jax.lax.scan(body, start, inputs)
    return Rollout(kept, with_changing_part(state, end), memory)


def rollout_until(
    observer: AbstractObserver,
    state: ObserverState,
    y: Float[Array, "samples p"],
    u: Float[Array, "samples m"] | None,
    intervals: Float[Array, " samples"] | None,
    count: Int[Array, ""],
) -> tuple[Estimate, Float[Array, ""]]:
    """The rows of a log's first `count` samples, and a bound on the estimates in them."""
    u = jnp.zeros((len(y), 0)) if u is None else u

    def step(carry: tuple[Array, PyTree], index: Array) -> tuple[tuple[Array, PyTree], Estimate]:
        (total, before), dt = carry, None if intervals is None else intervals[index]
        feed = Feed(y[index], u[jnp.maximum(index, 1) - 1], u[index], dt)
        moved, row = advance(observer, with_changing_part(state, before), feed)
        return (total + magnitude(row), changing_part(moved)), row

    (total, _), rows = scan_until(step, (jnp.zeros(()), changing_part(state)), len(y), count)
    return rows, total
