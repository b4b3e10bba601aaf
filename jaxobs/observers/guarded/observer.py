"""The guard's parameters, and how it stands in for the observer behind it."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...data.estimates import Estimate
from ...interface.coasting import Limits
from ...interface.domains import Domain
from ...interface.observer import AbstractObserver
from ...interface.samples import Sample, Sampling
from ...interface.smoother import AbstractSmoother
from ...interface.starts import FirstSample
from ...numerics.arrays import Array, ArrayLike, Flag
from ...numerics.checks import limits_by_channel
from ...plants.base import sizes
from .equations import Guard, Verdict

_OWN = ("wrap", "gate")
# A gate any narrower would reject a good share of ordinary noise.
_LEAST_GATE = 2.0


class _Carry(NamedTuple):
    inner: PyTree
    guard: Guard
    verdict: Verdict


class GuardedObserver(AbstractObserver):
    """Any observer, behind unwrapping and an outlier gate. Both are causal, so it works live.

    Its estimates, the prediction `y` included, are unwrapped. `extra["unwrapping"]` is what was
    added to each sample, and `extra["rejected"]` marks those that the observer was not shown. The
    observer's parameters keep their names, for `replace`, `tune` and `sweep`.

    Args:
        observer: The observer to guard.
        wrap: The modulus at which y wraps, such as 2π or 65536: one, or one for each channel, with
            None for a channel that does not wrap.
        gate: How far a sample may be from where the earlier ones point, in robust standard
            deviations, which it learns. 6 suits most sensors. After three rejections in a row the
            change is taken to be real. One, or one for each channel, as for `wrap`.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(2000) * 0.001
        >>> angle = (20 * t + np.random.default_rng(0).normal(0, 1e-4, 2000)) % (2 * np.pi)
        >>> angle[1990] += 1.0
        >>> observer = jo.HighGainObserver(jo.TriangularPlant(order=2), theta=50.0)
        >>> guarded = jo.GuardedObserver(observer, wrap=2 * np.pi, gate=6.0)
        >>> est = jo.estimate(guarded, jo.Log(t, angle))
        >>> print(f"speed {est.x[-1, 1]:.1f}, without sample {est.extra['rejected'].argmax()}")
        speed 20.0, without sample 1990
    """

    observer: AbstractObserver
    wrap: Float[Array, "*p"] | None
    gate: Float[Array, "*p"] | None
    _saved_arguments: ClassVar[tuple[str, ...]] = ("observer", *_OWN)

    def __init__(
        self,
        observer: AbstractObserver,
        wrap: ArrayLike | None = None,
        gate: ArrayLike | None = None,
    ) -> None:
        if not isinstance(observer, AbstractObserver):
            raise ValueError(f"GuardedObserver needs an observer, not {type(observer).__name__}.")
        if isinstance(observer, GuardedObserver):
            raise ValueError("This observer is guarded already. Give one guard both wrap and gate.")
        self.observer, outputs = observer, sizes(observer.plant).outputs
        self.wrap = limits_by_channel(wrap, "wrap", outputs)
        self.gate = limits_by_channel(gate, "gate", outputs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("observer", *_OWN):
            raise AttributeError(name)
        return getattr(self.observer, name)

    @property
    def plant(self) -> Any:
        return self.observer.plant

    def check(self, dt: float | None = None) -> None:
        limits_by_channel(self.wrap, "wrap", sizes(self.plant).outputs)
        if self.gate is not None and not (self.gate >= _LEAST_GATE).all():
            raise ValueError(
                f"gate counts standard deviations, not y's units, and must be at least "
                f"{_LEAST_GATE:g}. It is {self.gate}; 6 suits most sensors."
            )
        self.observer.check(dt)

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        self.observer.check_intervals(intervals)

    def domains(self, dt: float) -> dict[str, Domain]:
        return self.observer.domains(dt)

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return self.observer.tuned_by_default

    @property
    def max_delay(self) -> float | None:
        return self.observer.max_delay

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        own = {name: value for name, value in parameters.items() if name in _OWN}
        theirs = {n.removeprefix("observer."): v for n, v in parameters.items() if n not in _OWN}
        inner = self.observer.with_parameters(theirs)
        return eqx.tree_at(lambda guarded: guarded.observer, super().with_parameters(own), inner)

    def design(self, sampling: Sampling) -> tuple[PyTree, Array]:
        return self.observer.design(self._inner(sampling)), sampling.dt

    def start(self, design: PyTree, x0: Float[Array, " n"]) -> _Carry:
        p = sizes(self.plant).outputs
        verdict = Verdict(jnp.zeros(p), jnp.zeros(p, bool), jnp.zeros(p, bool))
        return _Carry(self.observer.start(design[0], x0), Guard.empty(p, design[1]), verdict)

    def flow(self, design: PyTree, carry: _Carry, sample: Sample) -> _Carry:
        guard = carry.guard.aged(jax.lax.stop_gradient(sample.dt))
        verdict = _verdict(guard, sample.y, sample.present, self.wrap, self.gate)
        inner = self.observer.flow(design[0], carry.inner, self._shown(sample, verdict))
        return _Carry(inner, guard, verdict)

    def predict(self, design: PyTree, carry: _Carry, sample: Sample) -> Array | None:
        return self.observer.predict(design[0], carry.inner, self._shown(sample, carry.verdict))

    def jump(self, design: PyTree, carry: _Carry, sample: Sample) -> _Carry:
        inner = self.observer.jump(design[0], carry.inner, self._shown(sample, carry.verdict))
        guard = carry.guard.after(jax.lax.stop_gradient(sample.y), sample.present, carry.verdict)
        return _Carry(inner, guard, carry.verdict)

    def readout(self, design: PyTree, carry: _Carry, sample: Sample) -> Estimate:
        row = self.observer.readout(design[0], carry.inner, self._shown(sample, carry.verdict))
        ours = {"unwrapping": carry.verdict.unwrapping, "rejected": carry.verdict.rejected}
        return dataclasses.replace(row, extra=row.extra | ours)

    def finish(self, design: PyTree, row: Estimate) -> Estimate:
        return self.observer.finish(design[0], row)

    def _restarted(self, design: PyTree, carry: _Carry, now: FirstSample) -> _Carry:
        """The turns that were counted are kept."""
        y = jnp.asarray(now.y)
        verdict = _verdict(carry.guard, jnp.nan_to_num(y), ~jnp.isnan(y), self.wrap, None)
        unwrapped = FirstSample(y + verdict.unwrapping, now.u)
        inner = self.observer._restarted(design[0], carry.inner, unwrapped)
        return _Carry(inner, carry.guard, verdict)

    def _inner(self, sampling: Sampling) -> Sampling:
        """A gate breaks any promise that no sample is missing."""
        return sampling if self.gate is None else dataclasses.replace(sampling, regular=False)

    def _shown(self, sample: Sample, verdict: Verdict) -> Sample:
        present = sample.present & ~verdict.rejected
        y = jnp.where(present, sample.y + verdict.unwrapping, 0.0)
        return dataclasses.replace(
            sample, y=y, present=present, sampling=self._inner(sample.sampling)
        )

    @property
    def _has_likelihood(self) -> bool:
        return self.observer._has_likelihood

    @property
    def _starts_with_d(self) -> bool:
        return self.observer._starts_with_d

    @property
    def _remedy(self) -> str:
        return self.observer._remedy

    @property
    def _is_faster_if_regular(self) -> bool:
        return self.gate is None and self.observer._is_faster_if_regular

    def _hints(self) -> dict[str, Array]:
        own = {name: limit for name in _OWN if (limit := getattr(self, name)) is not None}
        return self.observer._hints() | own

    def _smoother(self) -> AbstractSmoother | None:
        inner = self.observer._smoother()
        return inner and _GuardedSmoother(inner, self.wrap, self.gate)

    def _operating_limits(self, design: PyTree, sampling: Sampling, x0: Array) -> Limits | None:
        return self.observer._operating_limits(design[0], self._inner(sampling), x0)

    def _accepts(self, intervals: Float[Array, " samples"]) -> Flag:
        return self.observer._accepts(intervals)


def _verdict(
    guard: Guard, y: Array, present: Array, wrap: Array | None, gate: Array | None
) -> Verdict:
    limits = (np.asarray(np.inf) if limit is None else limit for limit in (wrap, gate))
    return jax.lax.stop_gradient(guard.verdict(y, present, *limits))


class _GuardedSmoother(GuardedObserver, AbstractSmoother):
    def __init__(self, observer: AbstractSmoother, wrap: Array | None, gate: Array | None) -> None:
        super().__init__(observer, wrap, gate)

    def backward(
        self,
        design: PyTree,
        rows: Estimate,
        u: Float[Array, "samples m"],
        count: Int[Array, ""] | None = None,
    ) -> Estimate:
        assert isinstance(self.observer, AbstractSmoother)
        return self.observer.backward(design[0], rows, u, count)
