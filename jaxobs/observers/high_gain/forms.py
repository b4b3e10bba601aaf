"""The carries of the two forms: how each crosses an interval, and takes in a sample."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array, without_gradient
from ...solvers.integration import Stiffness
from ..parts.injection import LastMeasurement, inject
from ..parts.linear_dynamics import LinearFlow
from . import equations
from .equations import Chain, ChainModel, moved


class Design(NamedTuple):
    injection: Chain
    transient: Chain
    # The continuous-output form's fastest mode, and its linear part driven by y.
    fastest: Float[Array, ""]
    linear: LinearFlow | None


class WithPredictor(NamedTuple):
    """The sampled-data form, in which an output predictor w stands in for y between samples."""

    chain: Chain
    predictor_error: Float[Array, " channels"]

    def flow(self, model: ChainModel, design: Design, sample: Sample) -> "WithPredictor":
        def error(t: Array | float) -> Array:
            return equations.predictor_error(self.predictor_error, design.injection, t)

        def field(t: Any, slow: Chain, _: None) -> Chain:
            u = sample.input(t)
            if slow is start and isinstance(t, float) and t == 0:
                # The estimate is at hand, so the first φ need not wait, and shares its work with
                # the stiffness.
                return model.drift(slow, self.chain, u)
            return equations.slow_field(model, design.transient, slow, error(t), u)

        start = moved(self.chain, design.transient, -self.predictor_error)
        rate = _stiffness(model, self.chain, sample.u)
        slow = sample.solve(diffrax.ODETerm(field), start, rate=rate)
        return WithPredictor(moved(slow, design.transient, error(sample.dt)), error(sample.dt))

    def predict(self) -> Float[Array, " channels"]:
        # Not w, which carries the last sample's noise whatever θ is, and so cannot guide tuning.
        return self.chain[0]

    def jump(self, sample: Sample) -> "WithPredictor":
        error = jnp.where(sample.present, self.chain[0] - sample.y, self.predictor_error)
        return WithPredictor(self.chain, error)


class ContinuousOutput(NamedTuple):
    """The classical form, fed with a straight line from each sample to the next."""

    chain: Chain
    # Where the model alone took x̂₁.
    prior: Float[Array, " channels"]
    last: LastMeasurement

    def flow(self, model: ChainModel, design: Design, sample: Sample) -> "ContinuousOutput":
        rate = _stiffness(model, self.chain, sample.u)

        def drift(t: Any, chain: Chain, _: None) -> Chain:
            return model.drift(chain, chain, sample.input(t))

        def correct(y_start: Array, y_end: Array) -> Chain:
            def field(t: Any, chain: Chain, _: None) -> Chain:
                y = y_start + (y_end - y_start) * (t / sample.dt)
                u = sample.input(t)
                return equations.continuous_field(model, design.injection, chain, y, u)

            fastest = design.fastest if rate is None else rate.at_least(design.fastest)
            # The result is discarded after a gap, so it need not be resolved.
            span = sample.shortened_after_gap()
            return span.solve(diffrax.ODETerm(field), self.chain, rate=fastest)

        coasted = sample.solve(diffrax.ODETerm(drift), self.chain, rate=rate)
        assert design.linear is not None
        now = sample.y, sample.present
        response = design.linear.transition(sample)
        chain, catch_up, last = inject(
            correct, lambda c: c[0], (self.chain, coasted), self.last, now, sample, response
        )
        chain = [block + more for block, more in zip(chain, model.blocks(catch_up), strict=True)]
        return ContinuousOutput(chain, coasted[0], last)

    def predict(self) -> Float[Array, " channels"]:
        return self.prior

    def jump(self, sample: Sample) -> "ContinuousOutput":
        return self._replace(last=self.last._replace(value=sample.y, present=sample.present))


Carry = WithPredictor | ContinuousOutput


def _stiffness(model: ChainModel, chain: Chain, u: Float[Array, " m"]) -> Stiffness | None:
    """The fastest mode that φ gives the chain here, to within a factor of two."""
    if model.plant.phi is None:
        return None
    plant, x, u = without_gradient((model.plant, jnp.concatenate(model.saturated(chain)[:-1]), u))
    along = jax.linearize(lambda x: plant.known_part(x, u), x)[1]
    # The slopes of φ by diagonal, from the main one down. On the kth, a mode is a slope's kth root.
    diagonals: dict[int, list[Array]] = {}
    for state, direction in enumerate(np.eye(plant.states)):
        column = state // plant.channels
        for row, slopes in enumerate(model.blocks(jnp.abs(along(direction)))):
            diagonals.setdefault(1 + max(row - column, 0), []).append(slopes)

    def may_exceed(limit: Array) -> Array:
        steep = (jnp.any(each > limit**k) for k, slopes in diagonals.items() for each in slopes)
        return functools.reduce(jnp.logical_or, steep)

    def rate() -> Array:
        # A kink such as √|x| has an infinite slope but no fast mode.
        joined = {k: jnp.concatenate(slopes) for k, slopes in diagonals.items()}
        roots = (jnp.where(s < jnp.inf, s, 0.0).max() ** (1 / k) for k, s in joined.items())
        return functools.reduce(jnp.maximum, roots)

    return Stiffness(may_exceed, rate)
