"""The guard's parameters, and how it passes samples to the observer behind it."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from ...data.estimates import Estimate
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...interface.samples import Branch, Sample, Sampling
from ...interface.starts import FirstSample
from ...interface.system import Smoother, Traits
from ...interface.wrapper import AbstractWrapper, WrapperDesign
from ...numerics.arrays import Array, ArrayLike, without_gradient
from ...numerics.checks import limits_by_channel
from ...plants.base import signal_sizes
from .equations import Guard, Verdict
from .plant_shape import jump_directions, output_may_wrap

# A gate any narrower would reject a good share of ordinary noise.
_LEAST_GATE = 2.0


class _Carry(NamedTuple):
    inner: PyTree
    guard: Guard
    verdict: Verdict


class GuardedObserver(AbstractWrapper):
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
            change is taken to be real, and a jump moves the estimate but not its derivatives. One,
            or one for each channel, as for `wrap`.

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
    _saved_arguments: ClassVar[tuple[str, ...]] = ("observer", "wrap", "gate")

    def __init__(
        self,
        observer: AbstractObserver,
        wrap: ArrayLike | None = None,
        gate: ArrayLike | None = None,
    ) -> None:
        if not isinstance(observer, AbstractObserver):
            raise InputError(f"GuardedObserver needs an observer, not {type(observer).__name__}.")
        if isinstance(observer, GuardedObserver):
            raise InputError("This observer is guarded already. Give one guard both wrap and gate.")
        self.observer = observer
        outputs = signal_sizes(observer.plant).outputs
        self.wrap = limits_by_channel(wrap, "wrap", outputs)
        self.gate = limits_by_channel(gate, "gate", outputs)

    def check(self, dt: float | None = None) -> None:
        limits_by_channel(self.wrap, "wrap", signal_sizes(self.plant).outputs)
        if self.gate is not None and not (self.gate >= _LEAST_GATE).all():
            raise InputError(
                f"gate counts standard deviations, not y's units, and must be at least "
                f"{_LEAST_GATE:g}. It is {self.gate}; 6 suits most sensors."
            )
        super().check(dt)

    def design(self, sampling: Sampling) -> WrapperDesign:
        design = super().design(sampling)
        if self.gate is None or not self.observer._traits.takes_kicks:
            return design
        return design._replace(own=jump_directions(without_gradient(self.plant)))

    def start(self, design: PyTree, x0: Float[Array, " n"]) -> _Carry:
        p = signal_sizes(self.plant).outputs
        inner = self.observer.start(design.inner, x0)
        return _Carry(inner, Guard.empty(p, design.dt), Verdict.none(p))

    def flow(self, design: PyTree, carry: _Carry, sample: Sample) -> _Carry:
        guard = carry.guard.aged(jax.lax.stop_gradient(sample.dt))
        verdict = _verdict(guard, sample.y, sample.present, self.wrap, self.gate)
        carry = _Carry(carry.inner, guard, verdict)
        shown = self._shown(design, carry, sample)
        return carry._replace(inner=self.observer.flow(design.inner, carry.inner, shown))

    def predict(self, design: PyTree, carry: _Carry, sample: Sample) -> Array | None:
        return self.observer.predict(design.inner, carry.inner, self._shown(design, carry, sample))

    def jump(self, design: PyTree, carry: _Carry, sample: Sample) -> _Carry:
        inner = carry.inner
        if design.own is not None:
            # By the observer's own prediction, since its model may have foreseen the jump.
            expected = jnp.asarray(self.predict(design, carry, sample))
            miss = sample.y + carry.verdict.unwrapping - expected
            kicks = design.own * jnp.where(_is_taken_up(design, carry.verdict), miss, 0.0)[None]
            inner = self.observer._kicked(design.inner, inner, kicks)
        inner = self.observer.jump(design.inner, inner, self._shown(design, carry, sample))
        guard = carry.guard.after(jax.lax.stop_gradient(sample.y), sample.present, carry.verdict)
        return _Carry(inner, guard, carry.verdict)

    def readout(self, design: PyTree, carry: _Carry, sample: Sample) -> Estimate:
        row = self.observer.readout(design.inner, carry.inner, self._shown(design, carry, sample))
        ours = {"unwrapping": carry.verdict.unwrapping, "rejected": carry.verdict.rejected}
        return dataclasses.replace(row, extra=row.extra | ours)

    def _restarted(self, design: PyTree, carry: _Carry, now: FirstSample) -> _Carry:
        """Restart the observer inside. The guard keeps the turns that it has counted."""
        y = jnp.asarray(now.y)
        verdict = _verdict(carry.guard, jnp.nan_to_num(y), ~jnp.isnan(y), self.wrap, None)
        unwrapped = FirstSample(y + verdict.unwrapping, now.u)
        inner = self.observer._restarted(design.inner, carry.inner, unwrapped)
        return _Carry(inner, carry.guard, verdict)

    def _inner_sampling(self, sampling: Sampling) -> Sampling:
        # A gate breaks any promise that no sample is missing.
        return sampling if self.gate is None else dataclasses.replace(sampling, regular=False)

    def _shown(self, design: PyTree, carry: _Carry, sample: Sample) -> Sample:
        """`sample` as the observer inside gets it: unwrapped, and missing if rejected or a jump."""
        verdict = carry.verdict
        present = sample.present & ~verdict.rejected & ~_is_taken_up(design, verdict)
        y = jnp.where(present, sample.y + verdict.unwrapping, 0.0)
        branch = self._branch(jnp.where(present, y, carry.guard.last))
        sampling = self._inner_sampling(sample.sampling)
        return dataclasses.replace(sample, y=y, present=present, sampling=sampling, _branch=branch)

    def _branch(self, near: Array) -> Branch | None:
        if self.wrap is None or not output_may_wrap(self.plant):
            return None
        return Branch(jnp.broadcast_to(self.wrap, near.shape[-1:]), near)

    def _smoother(self) -> Smoother | None:
        passes = super()._smoother()
        if passes is None:
            return None

        def backward(design: PyTree, forward: Estimate, *rest: Any) -> Estimate:
            rows = passes.backward(design, forward, *rest)
            branch = self._branch(jnp.asarray(forward.y)[: len(rows.valid)])
            y = rows.y if branch is None else branch.holding(jnp.asarray(rows.y))
            return dataclasses.replace(rows, y=y)

        return passes._replace(backward=backward)

    @property
    def _traits(self) -> Traits:
        inner = super()._traits
        assumes = inner.assumes._replace(wrap=self.wrap, gate=self.gate)
        is_faster = inner.is_faster_if_regular and self.gate is None
        return inner._replace(assumes=assumes, is_faster_if_regular=is_faster)


def _is_taken_up(design: PyTree, verdict: Verdict) -> Bool[Array, " p"]:
    """Where a jump is put into the state, and so is not shown as a sample."""
    return verdict.has_jumped & (False if design.own is None else (design.own != 0).any(axis=0))


def _verdict(
    guard: Guard, y: Array, present: Array, wrap: Array | None, gate: Array | None
) -> Verdict:
    limits = (np.asarray(np.inf) if limit is None else limit for limit in (wrap, gate))
    return jax.lax.stop_gradient(guard.verdict(y, present, *limits))
