"""What tuning minimises."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..data.estimates import Estimate
from ..data.logs import SIGNALS, Log
from ..interface.observer import AbstractObserver, begin
from ..numerics.arrays import Array
from ..numerics.checks import vector
from ..numerics.loops import scan
from ..running.estimate import Feed, conclude, make_feed, stepper
from ..simulation.simulate import run
from .batches import Batch

KINDS = ("estimation", "prediction", "tracking")


class Loss(eqx.Module):
    """A mean square error of one of the `KINDS`, or a user's `function(estimate, log)`."""

    kind: str | None = eqx.field(static=True)
    function: Callable[..., Any] | None
    weights: dict[str, Array] | None
    x0: Float[Array, " n"]
    horizon: int = eqx.field(static=True)
    # The share of the worst runs to average, or None for every sample of every run.
    tail: float | None = eqx.field(static=True)

    def __call__(self, observer: AbstractObserver, batches: list[Batch]) -> Float[Array, ""]:
        return self.total([self.by_sample(observer, batch) for batch in batches])

    def total(self, scores: list[tuple[Array, Array]]) -> Float[Array, ""]:
        sums, counts = (jnp.concatenate([s[part].sum(axis=1) for s in scores]) for part in (0, 1))
        if self.tail is None:
            return sums.sum() / counts.sum()
        # Sorting puts a diverged run's NaN last, among the worst.
        return jnp.sort(sums / counts)[-math.ceil(self.tail * len(sums) - 1e-9) :].mean()

    def by_sample(self, observer: AbstractObserver, batch: Batch) -> tuple[Array, Array]:
        """Each run's loss at each sample, zero where it is not scored, and where it is."""

        def one(signals: dict[str, Array] | None, key: Array, scored: Array) -> tuple[Array, Array]:
            errors, counted = self._errors(observer, batch, signals, key)
            if errors.ndim == 0:
                return errors[None], jnp.ones(1, bool)
            return jnp.where(scored & counted, errors, 0.0), scored & counted

        return over_first_axis(one, batch.signals, batch.keys, batch.scored)

    def _errors(
        self, observer: AbstractObserver, batch: Batch, signals: dict[str, Array] | None, key: Array
    ) -> tuple[Array, Any]:
        # Looking ahead feeds the observer missing samples.
        regular = batch.sampling.regular and self.horizon == 1
        state = begin(observer, dataclasses.replace(batch.sampling, regular=regular), self.x0)
        rows = None
        if signals is None:
            assert batch.scenario is not None
            result = run(batch.scenario, key, observer, state)
            signals, rows = result.signals(), result.rows
            if self.kind == "tracking":
                return self._squares({"y": (result.output, result.reference)})
        timeline = batch.timeline
        feed = make_feed(signals["y"], signals.get("u"), timeline.uneven_intervals)
        if self.horizon > 1:
            rows = _look_ahead(*stepper(observer, state), feed, self.horizon)
        elif rows is None:
            rows = scan(*stepper(observer, state), feed)
        if self.kind == "prediction":
            return self._squares({"y": (rows.y, signals["y"])})
        if self.kind == "estimation":
            return self._squares(
                {name: (getattr(rows, name), signals.get(name)) for name in SIGNALS}
            )
        rows = dataclasses.replace(conclude(observer, state.design, rows, feed.y)[0], t=timeline.t)
        log = Log(timeline, **signals, smooth_input=batch.sampling.smooth_input)
        return self._users(rows, log, batch.skipped), True

    def _squares(self, pairs: dict[str, tuple[Array | None, Array | None]]) -> tuple[Array, Array]:
        usable = [name for name, pair in pairs.items() if all(side is not None for side in pair)]
        weights = self.weights or dict.fromkeys(usable, 1.0)
        if not usable or not set(weights) <= set(usable):
            remedy = {
                "estimation": "Without truth, use loss='prediction'.",
                "prediction": "It weighs y alone, and your own observer needs a predict method.",
            }.get(self.kind or "", "It weighs y alone.")
            raise ValueError(
                f"The {self.kind} loss needs {' and '.join(weights) or ' or '.join(pairs)} in both "
                f"the estimate and the data, and they share {usable or 'nothing'}. {remedy}"
            )
        total, counted = jnp.zeros(()), jnp.asarray(False)
        for name, weight in weights.items():
            estimate, truth = pairs[name]
            assert estimate is not None and truth is not None
            if estimate.shape != truth.shape:
                raise ValueError(
                    f"The observer estimates {estimate.shape[1]} channel(s) of {name}, but the "
                    f"truth has {truth.shape[1]}. Give a column for each, NaN where unknown."
                )
            weight = vector(weight, f"weights[{name!r}]", truth.shape[1], broadcast=True)
            present = ~jnp.isnan(truth)
            error = jnp.where(present, estimate - jnp.where(present, truth, 0.0), 0.0)
            # A sum of columns fuses into the loop that makes them, where a reduction does not.
            total = sum((w * e**2 for w, e in zip(weight, error.T, strict=True)), total)
            counted = counted | present.any(axis=1)
        return total, counted

    def _users(self, rows: Estimate, log: Log, skipped: int) -> Array:
        assert self.function is not None
        kept = jax.tree.map(lambda a: a[skipped:] if jnp.ndim(a) else a, (rows, log))
        value = jnp.asarray(self.function(*kept), dtype=float)
        if value.ndim and len(value) != len(log) - skipped:
            raise ValueError(
                f"The loss must return one number, or one row per sample, not shape {value.shape}."
            )
        if value.ndim:
            value = jnp.pad(value.reshape(len(value), -1).sum(axis=1), (skipped, 0))
        return jnp.where(jnp.asarray(rows.diverged), jnp.nan, value)


def over_first_axis(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, except that a batch of one runs unbatched, which is faster."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return jax.vmap(lambda item: function(*eqx.combine(item, rest)))(arrays)
    result = function(*eqx.combine(jax.tree.map(lambda a: a[0], arrays), rest))
    return jax.tree.map(lambda a: a[None], result)


def _look_ahead(body: Callable[..., Any], carry: Any, feed: Feed, horizon: int) -> Estimate:
    """Predictions made 1 to `horizon` samples ahead, from every `horizon`-th sample."""
    length = len(feed.y)
    index = jnp.minimum(jnp.arange(-(-length // horizon) * horizon), length - 1)
    blocks = jax.tree.map(lambda a: a[index.reshape(-1, horizon)], feed)

    @jax.checkpoint
    def block(carry: Any, part: Feed) -> tuple[Any, Estimate]:
        blind = jax.lax.scan(body, carry, part._replace(y=jnp.full_like(part.y, jnp.nan)))[1]
        return jax.lax.scan(body, carry, part)[0], Estimate(y=blind.y, valid=blind.valid)

    rows = scan(block, carry, blocks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:length], rows)
