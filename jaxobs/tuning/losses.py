"""What tuning minimises."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from ..data.estimates import Estimate
from ..data.innovations import Innovations, log_likelihood
from ..data.logs import SIGNALS, Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.starts import FirstSample, Start
from ..interface.step import Feed, ObserverState, begin, changing_part, with_changing_part
from ..numerics.arrays import Array
from ..numerics.checks import vector
from ..numerics.loops import over_first_axis, scan_in_blocks
from ..numerics.tracing import namespace
from ..running.divergence import concluded
from ..running.rollout import rollout
from ..simulation.run import run
from .batches import Batch

KINDS = ("estimation", "prediction", "tracking", "likelihood", "smoothed", "band")


class Scores(NamedTuple):
    """Each run's loss at each sample, which is zero where it is not `counted`.

    A user's loss may be one number for a run. Its rows are then `scored` all the same.
    """

    losses: Float[Array, "runs samples"]
    counted: Bool[Array, "runs samples"]
    scored: Bool[Array, "runs rows"]
    valid: Bool[Array, "runs rows"]


class Loss(eqx.Module):
    """One of the `KINDS`, or a user's `function(estimate, log)`."""

    kind: str | None = eqx.field(static=True)
    function: Callable[..., Any] | None
    weights: dict[str, Array] | None
    x0: Start
    horizon: int = eqx.field(static=True)
    # The share of the worst runs to average, or None for every sample of every run.
    tail: float | None = eqx.field(static=True)

    def __call__(self, observer: AbstractObserver, batches: list[Batch]) -> Float[Array, ""]:
        return self.total([self.by_sample(observer, batch) for batch in batches])

    @property
    def is_likelihood(self) -> bool:
        return self.kind == "likelihood"

    def unit(self, loss: float) -> float:
        """The change that small ones are shares of. A likelihood is half a log of a mean square."""
        return 0.5 if self.is_likelihood else abs(loss) or 1.0

    def total(self, scores: list[Scores]) -> Float[Array, ""]:
        xp = namespace(scores)
        sums = xp.concatenate([part.losses.sum(axis=1) for part in scores])
        counts = xp.concatenate([part.counted.sum(axis=1, dtype=sums.dtype) for part in scores])
        if self.tail is None:
            return sums.sum() / counts.sum()
        # Sorting puts a diverged run's NaN last, among the worst.
        return xp.sort(sums / counts)[-math.ceil(self.tail * len(sums) - 1e-9) :].mean()

    def by_sample(self, observer: AbstractObserver, batch: Batch) -> Scores:
        def one(signals: Any, key: Any, scored: Array, length: Array | None) -> Scores:
            rows, signals, design = self._rows(observer, batch, signals, key, length)
            if self.is_likelihood:
                losses, counted = -log_likelihood(rows), Innovations.of(rows).counts.any(axis=1)
            elif self.kind is not None:
                losses, counted = self._squares(self._pairs(observer, rows, signals))
            else:
                rows = concluded(observer, design, rows, signals["y"])
                losses, counted = self._users(rows, signals, batch), True
            counted = scored & counted
            # Looking ahead withholds samples on purpose.
            valid = rows.valid | (self.horizon > 1)
            if losses.ndim == 0:
                return Scores(losses[None], jnp.ones(1, bool), counted, valid)
            return Scores(jnp.where(counted, losses, 0.0), counted, counted, valid)

        return over_first_axis(one, batch.signals, batch.keys, batch.scored, batch.lengths)

    def innovations(self, observer: AbstractObserver, batch: Batch) -> Innovations:
        """Of each run, and masked where they are not scored."""

        def one(signals: Any, scored: Array, length: Array | None) -> Innovations:
            found = Innovations.of(self._rows(observer, batch, signals, None, length)[0])
            std = jnp.where(scored[:, None], found.innovation_std, jnp.inf)
            return found._replace(innovation_std=std).masked()

        return over_first_axis(one, batch.signals, batch.scored, batch.lengths)

    def _rows(
        self, observer: AbstractObserver, batch: Batch, signals: Any, key: Any, length: Any
    ) -> tuple[Estimate, dict[str, Any], PyTree]:
        """One run's estimates, its signals, and the design."""
        # Looking ahead feeds the observer missing samples.
        regular = batch.sampling.regular and self.horizon == 1
        x0 = self.x0
        if isinstance(x0, FirstSample) and batch.starts_at_once:
            x0 = FirstSample.in_first_row(signals["y"], signals.get("u"))
        state = begin(observer, dataclasses.replace(batch.sampling, regular=regular), x0)
        rows = None
        if batch.scenario is not None:
            result = run(batch.scenario, key, observer, state)
            signals, rows = result.signals(), result.rows
            if self.kind == "tracking":
                signals = {"y": result.y, "output": result.output, "reference": result.reference}
        feed = Feed.of_log(signals["y"], signals.get("u"), batch.intervals)
        if self.horizon > 1:
            rows = _look_ahead(observer, state, feed, self.horizon, length)
        elif rows is None:
            rows = rollout(observer, state, feed, length=length).kept
        return rows, signals, state.design

    def _pairs(
        self, observer: AbstractObserver, rows: Estimate, signals: dict[str, Any]
    ) -> dict[str, tuple[Any, Any]]:
        """What is compared with what, by the name that `weights` knows it by."""
        if self.kind == "tracking":
            return {"y": (signals["output"], signals["reference"])}
        band_error = observer._traits().band_error
        if self.kind == "band" and band_error is not None:
            return {"y": (band_error(rows), 0 * rows._as_taken(signals["y"]))}
        if self.kind == "prediction":
            return {"y": (rows.y, rows._as_taken(signals["y"]))}
        return {name: (getattr(rows, name), signals.get(name)) for name in SIGNALS}

    def _squares(self, pairs: dict[str, tuple[Array | None, Array | None]]) -> tuple[Array, Array]:
        usable = [name for name, pair in pairs.items() if all(side is not None for side in pair)]
        weights = self.weights or dict.fromkeys(usable, 1.0)
        if not usable or not set(weights) <= set(usable):
            remedy = {
                "estimation": "Without truth, use loss='prediction'.",
                "prediction": "It weighs y alone, and your own observer needs a predict method.",
            }.get(self.kind or "", "It weighs y alone.")
            raise InputError(
                f"The {self.kind} loss needs {' and '.join(weights) or ' or '.join(pairs)} in both "
                f"the estimate and the data, and they share {usable or 'nothing'}. {remedy}"
            )
        total, counted = jnp.zeros(()), jnp.asarray(False)
        for name, weight in weights.items():
            estimate, truth = pairs[name]
            assert estimate is not None and truth is not None
            if estimate.shape != truth.shape:
                raise InputError(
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

    def _users(self, rows: Estimate, signals: dict[str, Any], batch: Batch) -> Array:
        assert self.function is not None and batch.timeline is not None
        log = Log(batch.timeline, **signals, smooth_input=batch.sampling.smooth_input)
        rows, skipped = dataclasses.replace(rows, t=log.t), batch.skipped
        kept = jax.tree.map(lambda a: a[skipped:] if jnp.ndim(a) else a, (rows, log))
        value = jnp.asarray(self.function(*kept), dtype=float)
        if value.ndim and len(value) != len(log) - skipped:
            raise InputError(
                f"The loss must return one number, or one row per sample, not shape {value.shape}."
            )
        if value.ndim:
            value = jnp.pad(value.reshape(len(value), -1).sum(axis=1), (skipped, 0))
        return jnp.where(jnp.asarray(rows.diverged), jnp.nan, value)


def _look_ahead(
    observer: AbstractObserver, state: ObserverState, feed: Feed, horizon: int, length: Any
) -> Estimate:
    """Predictions made 1 to `horizon` samples ahead, from every `horizon`-th sample."""
    samples = len(feed.y)
    index = jnp.arange(-(-samples // horizon) * horizon).reshape(-1, horizon)
    blocks = jax.tree.map(lambda a: a[jnp.minimum(index, samples - 1)], feed)

    @jax.checkpoint
    def block(before: PyTree, item: tuple[Feed, Array]) -> tuple[PyTree, Estimate]:
        part, left = item[0], None if length is None else length - item[1]
        run = functools.partial(
            rollout, observer, with_changing_part(state, before), in_blocks=False, length=left
        )
        blind = run(part._replace(y=jnp.full_like(part.y, jnp.nan))).kept
        seen, after, _ = run(part)
        return changing_part(after), Estimate(y=blind.y, valid=blind.valid, extra=seen.extra)

    _, rows = scan_in_blocks(block, changing_part(state), (blocks, index[:, 0]))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:samples], rows)
