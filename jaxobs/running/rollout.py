"""The one loop over samples, behind `estimate`, `smooth`, `tune`, `sweep` and `simulate`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from ..data.estimates import Estimate
from ..interface import step
from ..interface.step import Feed, ObserverState
from ..interface.system import AbstractHybridSystem
from ..numerics.arrays import Array, without_gradient
from ..numerics.loops import scan_first, select_carry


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
    observer: AbstractHybridSystem,
    state: ObserverState,
    items: PyTree,
    environment: Environment = _REPLAY,
    *,
    in_blocks: bool = True,
    length: Int[Array, ""] | None = None,
    stop: int | Int[Array, ""] | None = None,
) -> Rollout:
    """Step `observer` once for each of the stacked `items`.

    `in_blocks` bounds the memory of a gradient. There are two ways to end before the items do.
    Past `length` the observer stands still, so that padding cannot turn a gradient to NaN. At
    `stop` a loop in blocks ends, which is quicker, but has no gradient if `stop` is traced.
    """

    def body(carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (before, memory), (item, is_real) = carry, inputs
        feed = environment.sense(memory, item)
        moved, row = step.advance(observer, step.with_changing_part(state, before), feed)
        memory, kept = environment.respond(memory, item, row)
        after = step.changing_part(moved)
        return (after if is_real is None else select_carry(is_real, after, before), memory), kept

    count = len(jax.tree.leaves(items)[0])
    is_real = None if length is None else jnp.arange(count) < length
    start, inputs = (step.changing_part(state), environment.memory), (items, is_real)
    if in_blocks:
        (_, memory), kept = scan_first(count if stop is None else stop, body, start, inputs)
        return Rollout(kept, None, memory)
    (end, memory), kept = jax.lax.scan(body, start, inputs)
    return Rollout(kept, step.with_changing_part(state, end), memory)


def replay(
    observer: AbstractHybridSystem, state: ObserverState, feed: Feed, samples: int | Int[Array, ""]
) -> tuple[Estimate, Float[Array, ""]]:
    """The rows for the first `samples` of a log, and a bound on the estimates in them."""

    def add_up(total: Array, item: Feed, row: Estimate) -> tuple[Array, Estimate]:
        return total + step.magnitude(without_gradient(row)), row

    tally = Environment(jnp.zeros(()), respond=add_up)
    result = rollout(observer, state, feed, tally, stop=samples)
    return result.kept, result.memory
