"""Taking samples into the equations, as the observer does unless it is `narrow`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from ...data.estimates import Estimate
from ...interface.samples import Sample
from ...numerics.arrays import Array
from ...numerics.loops import recomputed
from ...plants.normal_forms import OutputFeedbackPlant
from ..parts.linear_flow import LinearFlow
from . import equations, exosystem
from .laws import GradientLaw, LeastSquaresLaw
from .settings import unit_of
from .settling import Settling

Plant = OutputFeedbackPlant | None
# The guard on B(Fₒ)⁻¹ decays by this many nepers while the filters settle.
_GUARD_DECAY = 48


class _Carry(NamedTuple):
    p: Float[Array, " n"]
    learned: Any
    y: Float[Array, ""]
    expected: Float[Array, ""]
    settling: Settling
    guard: Float[Array, ""]


class Wideband(eqx.Module):
    law: LeastSquaresLaw | GradientLaw
    k: Float[Array, " n"] | None
    plant_filter: LinearFlow | None
    # The seconds that the filters' transient takes to die away.
    settling_time: Float[Array, ""]
    dt: Float[Array, ""]
    band: tuple[float, float] = eqx.field(static=True)

    def start(self, x0: Float[Array, " n"]) -> _Carry:
        zero = jnp.zeros(())
        y = x0[0] if len(x0) else zero
        return _Carry(x0, self.law.start(), y, y, Settling(zero, zero, zero), jnp.ones(()))

    def flow(self, carry: _Carry, sample: Sample, plant: Plant) -> _Carry:
        # Nothing is known of a gap, so it is crossed as one sample and the filters settle anew.
        span = sample.shortened_after_gap()
        v_start = equations.residual(carry.p, carry.y)
        v_expected = self._expected_residual(carry, v_start, span.dt)
        filtered = self._filter(carry, span, plant)
        held = filtered(carry.y)
        expected = v_expected if plant is None else held[0] - v_expected
        y = sample.y[0]
        if not sample.sampling.regular:
            y = jnp.where(sample.present[0], y, expected)
        p = filtered(y)
        v = equations.residual(p, y)

        settling = carry.settling.after(v, sample, self.band, self.settling_time)
        trust = 1.0 if self._is_the_papers else settling.trust(self.settling_time)
        learned = self.law.flow(carry.learned, span, (v_start, v), sample.present[0] * trust)
        guard = carry.guard * jnp.exp(-_GUARD_DECAY * sample.dt / self.settling_time)
        return _Carry(p, learned, y, expected, settling, guard)

    def predict(self, carry: _Carry) -> Float[Array, ""]:
        return carry.expected

    def jump(self, carry: _Carry, sample: Sample) -> _Carry:
        present, settling = sample.present[0], carry.settling
        settling = settling._replace(missing_for=jnp.where(present, 0.0, settling.missing_for))
        return carry._replace(y=jnp.where(present, sample.y[0], carry.y), settling=settling)

    def readout(self, carry: _Carry, plant: Plant) -> Estimate:
        return recomputed(lambda: self._estimate(carry, plant))

    def _estimate(self, carry: _Carry, plant: Plant) -> Estimate:
        xi, model = self.law.phase(carry.learned)
        row, extra = self.law.poly - model, {}
        x = d = hum = None
        if plant is not None and self.k is not None:
            offset, row = equations.inverted_filter(
                plant, self.k, unit_of(self.band), row, model, xi, carry.guard
            )
            x = carry.p - offset
        total = (row * xi).sum()
        if len(model) % 2:
            extra["bias"] = exosystem.part_at(jnp.zeros(1), row, model, xi)
        if plant is None:
            hum = total[None] - extra.get("bias", 0.0)
        else:
            d = total[None]
        if self._is_the_papers:
            extra["psi"] = carry.learned.psi
        valid = carry.settling.is_over(self.settling_time) | self._is_the_papers
        extra["_modal"] = (row, model, xi)
        return Estimate(x=x, d=d, output_disturbance=hum, valid=valid, extra=extra)

    def tones(self, row: Estimate) -> tuple[Estimate, Array]:
        """The row with its frequencies, and the tones' phasors."""
        extra = dict(row.extra)
        signal, model, xi = extra.pop("_modal")
        found = exosystem.frequencies_of(model)
        phasors = 2j * exosystem.part_at(1j * found, signal, model, xi)
        found = found * unit_of(self.band)
        extra["frequencies"] = found if self._is_the_papers else exosystem.unwarp(found, self.dt)
        return dataclasses.replace(row, extra=extra), phasors

    @property
    def _is_the_papers(self) -> bool:
        return isinstance(self.law, GradientLaw)

    def _expected_residual(self, carry: _Carry, v: Array, dt: Array) -> Array:
        """The next v that the model would fit exactly."""
        xi, model = self.law.phase(carry.learned)
        psi = self.law.poly - model
        moved, reach = exosystem.trapezoid(xi, self.law.poly, dt * unit_of(self.band), v)
        expected = (psi * moved).sum() / jnp.maximum(1 - (psi * reach).sum(), 1e-3)
        return carry.settling.limited(expected)

    def _filter(self, carry: _Carry, sample: Sample, plant: Plant) -> Callable[[Array], Array]:
        """p after the interval, as a function of the y at which that ends."""
        k, flow = self.k, self.plant_filter
        if plant is None or k is None or flow is None:
            return lambda y: carry.p
        start, step = equations.filter_drive(plant, k, carry.y, sample.u), flow.transition(sample)
        return lambda y: flow.across(
            sample, carry.p, start, equations.filter_drive(plant, k, y, sample.u_end), step
        )
