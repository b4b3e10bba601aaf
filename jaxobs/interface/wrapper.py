"""The base of observers that stand around another one, such as `GuardedObserver`."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Float, PyTree

from ..data.estimates import Estimate
from ..numerics.arrays import Array
from .observer import AbstractObserver
from .parameters import Domain
from .prediction import Future
from .samples import Limits, Sampling
from .system import Smoother, Traits


class WrapperDesign(NamedTuple):
    inner: PyTree
    dt: Float[Array, ""]
    # Whatever else the wrapper has worked out.
    own: PyTree = None


class AbstractWrapper(AbstractObserver):
    """A wrapper has the plant, parameters, checks, traits and smoother of the observer inside it.

    A subclass writes the step: `start`, `flow`, `predict`, `jump` and `readout`. Its carry holds
    the other's as `inner`.
    """

    observer: eqx.AbstractVar[AbstractObserver]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self._own_fields():
            raise AttributeError(name)
        return getattr(self.observer, name)

    @property
    def plant(self) -> Any:
        return self.observer.plant

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return self.observer.tuned_by_default

    @property
    def max_delay(self) -> float | None:
        return self.observer.max_delay

    def check(self, dt: float | None = None) -> None:
        self.observer.check(dt)

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        self.observer.check_intervals(intervals)

    def domains(self, dt: float) -> dict[str, Domain]:
        return self.observer.domains(dt)

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        names = self._own_fields() - {"observer"}
        own = {name: value for name, value in parameters.items() if name in names}
        inner = {n.removeprefix("observer."): v for n, v in parameters.items() if n not in names}
        return super().with_parameters(own)._around(self.observer.with_parameters(inner))

    def design(self, sampling: Sampling) -> WrapperDesign:
        return WrapperDesign(self.observer.design(self._inner_sampling(sampling)), sampling.dt)

    def finish(self, design: PyTree, row: Estimate) -> Estimate:
        return self.observer.finish(design.inner, row)

    def _inner_sampling(self, sampling: Sampling) -> Sampling:
        """How samples arrive at the observer inside."""
        return sampling

    @property
    def _traits(self) -> Traits:
        return self.observer._traits

    def _operating_limits(self, design: PyTree, sampling: Sampling, x0: Array) -> Limits | None:
        return self.observer._operating_limits(design.inner, self._inner_sampling(sampling), x0)

    def _forecast(self, design: PyTree, carry: PyTree, row: Estimate, future: Future) -> Estimate:
        return self.observer._forecast(design.inner, carry.inner, row, future)

    def _kicked(self, design: PyTree, carry: PyTree, kicks: Float[Array, "n k"]) -> PyTree:
        return carry._replace(inner=self.observer._kicked(design.inner, carry.inner, kicks))

    def _smoother(self) -> Smoother | None:
        inner = self.observer._smoother()
        if inner is None:
            return None
        return Smoother(
            self._around(inner.forward), lambda design, *rest: inner.backward(design.inner, *rest)
        )

    def _around(self, observer: Any) -> Self:
        return eqx.tree_at(lambda wrapper: wrapper.observer, self, observer)

    def _own_fields(self) -> set[str]:
        return {field.name for field in dataclasses.fields(self)}
