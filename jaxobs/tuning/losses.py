"""The losses that tuning minimises, by sample and in total."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from ..data.estimates import Estimate, Innovations, log_likelihood
from ..data.logs import SIGNALS, Log
from ..errors import InputError, argument
from ..interface.observer import AbstractObserver
from ..interface.parameters import write_parameter
from ..interface.starts import FirstSample, Start
from ..interface.step import Feed, ObserverState, begin, changing_part, with_changing_part
from ..numerics.arrays import Array, namespace
from ..numerics.checks import vector
from ..numerics.loops import over_first_axis, scan_in_blocks
from ..running.divergence import concluded
from ..running.rollout import rollout
from ..simulation.run import run
from .batches import Batch

KINDS = ("estimation", "prediction", "tracking", "likelihood", "smoothed", "band")
# An estimate and its truth, under the name that `weights` has for them.
_Pairs = dict[str, tuple[Array | None, Array | None]]


class SampleLosses(NamedTuple):
    """Each run's loss at each sample, which is zero where it is not `counted`.

    A user's loss may be one number for a run, so the rows that were `scored` are kept apart.
    """

    losses: Float[Array, "runs samples"]
    counted: Bool[Array, "runs samples"]
    scored: Bool[Array, "runs rows"]
    valid: Bool[Array, "runs rows"]


class WithController(eqx.Module):
    """What gives a controller's parameters their names, such as "controller.kp"."""

    controller: Any


class Loss(eqx.Module):
    """One of the `KINDS`, or a user's `function(estimate, log)`."""

    kind: str | None = eqx.field(static=True)
    function: Callable[..., Any] | None
    weights: dict[str, Array] | None
    x0: Start
    horizon: int = eqx.field(static=True)
    # The share of the worst runs to average, or None for every sample of every run.
    tail: float | None = eqx.field(static=True)
    # The names of the tuned values that are the controller's. The others are the observer's.
    of_controller: tuple[str, ...] = eqx.field(static=True, default=())

    def __call__(
        self, observer: AbstractObserver, values: dict[str, Any], batches: list[Batch]
    ) -> Float[Array, ""]:
        return self.total(self.parts(observer, values, batches))

    def parts(
        self, observer: AbstractObserver, values: dict[str, Any], batches: list[Batch]
    ) -> list[SampleLosses]:
        """Each batch's losses, with the tuned `values` in the observer and in any controller."""
        observer = observer.with_parameters(self.of_observer(values))

        def controlled(batch: Batch) -> Batch:
            if batch.scenario is None or not self.of_controller:
                return batch
            controller = self.controller_with(batch.scenario.controller, values)
            return eqx.tree_at(lambda b: b.scenario.controller, batch, controller)

        return [self.by_sample(observer, controlled(batch)) for batch in batches]

    def of_observer(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name not in self.of_controller}

    def controller_with(self, controller: Any, values: dict[str, Any]) -> Any:
        holder = WithController(controller)
        for name in self.of_controller:
            holder = write_parameter(holder, name, values[name])
        return holder.controller

    @property
    def is_likelihood(self) -> bool:
        return self.kind == "likelihood"

    def unit(self, loss: float) -> float:
        """What a change of `loss` is divided by, to give the relative change of a mean square."""
        if self.is_likelihood:
            return 0.5  # A likelihood is half the logarithm of a mean square.
        return abs(loss) or 1.0

    def total(self, parts: list[SampleLosses]) -> Float[Array, ""]:
        """The mean over all samples, or with `tail` over the worst runs (CVaR)."""
        xp = namespace(parts)
        sums = xp.concatenate([part.losses.sum(axis=1) for part in parts])
        counts = xp.concatenate([part.counted.sum(axis=1, dtype=sums.dtype) for part in parts])
        if self.tail is None:
            return sums.sum() / counts.sum()
        worst = math.ceil(self.tail * len(sums) - 1e-9)
        # Sorting puts a diverged run's NaN last, among the worst.
        return xp.sort(sums / counts)[-worst:].mean()

    def by_sample(self, observer: AbstractObserver, batch: Batch) -> SampleLosses:
        def of_run(signals: Any, key: Any, scored: Array, length: Array | None) -> SampleLosses:
            rows, signals, design = self._rows(observer, batch, signals, key, length)
            if self.is_likelihood:
                losses = -log_likelihood(rows)
                counted = Innovations.of(rows).counts.any(axis=1)
            elif self.kind is not None:
                losses, counted = self._squared_errors(self._compared(observer, rows, signals))
            else:
                rows = concluded(observer, design, rows, signals["y"])
                losses, counted = self._custom(rows, signals, batch), True
            counted = scored & counted
            # Looking ahead withholds samples on purpose.
            valid = rows.valid | (self.horizon > 1)
            if losses.ndim == 0:
                return SampleLosses(losses[None], jnp.ones(1, bool), counted, valid)
            return SampleLosses(jnp.where(counted, losses, 0.0), counted, counted, valid)

        return over_first_axis(of_run, batch.signals, batch.keys, batch.scored, batch.lengths)

    def innovations(self, observer: AbstractObserver, batch: Batch) -> Innovations:
        """Each run's innovations, masked in the rows that are not scored."""

        def of_run(signals: Any, scored: Array, length: Array | None) -> Innovations:
            found = Innovations.of(self._rows(observer, batch, signals, None, length)[0])
            std = jnp.where(scored[:, None], found.innovation_std, jnp.inf)
            return found._replace(innovation_std=std).masked()

        return over_first_axis(of_run, batch.signals, batch.scored, batch.lengths)

    def _rows(
        self, observer: AbstractObserver, batch: Batch, signals: Any, key: Any, length: Any
    ) -> tuple[Estimate, dict[str, Any], PyTree]:
        """One run's estimates, its signals, and the observer's design."""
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
        feed = Feed.of_log(signals["y"], signals.get("u"), batch.intervals, signals.get("y_std"))
        if self.horizon > 1:
            rows = _look_ahead(observer, state, feed, self.horizon, length)
        elif rows is None:
            rows = rollout(observer, state, feed, length=length).kept
        return rows, signals, state.design

    def _compared(self, observer: AbstractObserver, rows: Estimate, signals: Any) -> _Pairs:
        if self.kind == "tracking":
            return {"y": (signals["output"], signals["reference"])}
        band_error = observer._traits.band_error
        if self.kind == "band" and band_error is not None:
            return {"y": (band_error(rows), 0 * rows._as_taken(signals["y"]))}
        if self.kind == "prediction":
            return {"y": (rows.y, rows._as_taken(signals["y"]))}
        return {name: (getattr(rows, name), signals.get(name)) for name in SIGNALS}

    def _squared_errors(self, pairs: _Pairs) -> tuple[Array, Array]:
        """Each sample's weighted sum of squared errors, and whether it has any truth."""
        usable = [name for name, pair in pairs.items() if all(side is not None for side in pair)]
        weights = self.weights or dict.fromkeys(usable, 1.0)
        if not usable or not set(weights) <= set(usable):
            remedy = {
                "estimation": "Without truth, use " + argument("loss", "prediction") + ".",
                "prediction": "It weighs y alone, and your own observer needs a predict method.",
            }.get(self.kind or "", "It weighs y alone.")
            needed = " and ".join(weights) if weights else " or ".join(pairs)
            raise InputError(
                f"The {self.kind} loss needs {needed} in both the estimate and the data, and they "
                f"share {usable or 'nothing'}. " + remedy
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

    def _custom(self, rows: Estimate, signals: dict[str, Any], batch: Batch) -> Array:
        """The user's loss of one run: one number, or one for each sample. NaN if it diverged."""
        assert self.function is not None and batch.timeline is not None
        log = Log(batch.timeline, **signals, smooth_input=batch.sampling.smooth_input)
        rows = dataclasses.replace(rows, t=log.t)
        skipped = batch.skipped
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
    index = jnp.arange(math.ceil(samples / horizon) * horizon).reshape(-1, horizon)
    blocks = jax.tree.map(lambda a: a[jnp.minimum(index, samples - 1)], feed)

    @jax.checkpoint
    def block(before: PyTree, item: tuple[Feed, Array]) -> tuple[PyTree, Estimate]:
        part, first = item
        left = None if length is None else length - first
        start = with_changing_part(state, before)
        run = functools.partial(rollout, observer, start, in_blocks=False, length=left)
        # Each block is run twice: blind for its predictions, and with y to start the next block.
        blind = run(part._replace(y=jnp.full_like(part.y, jnp.nan))).kept
        seen, after, _ = run(part)
        return changing_part(after), Estimate(y=blind.y, valid=blind.valid, extra=seen.extra)

    _, rows = scan_in_blocks(block, changing_part(state), (blocks, index[:, 0]))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:samples], rows)
