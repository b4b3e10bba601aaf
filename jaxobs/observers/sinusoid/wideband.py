"""The sinusoid observer's step, unless it is `narrow`: filter, wait out the transient, adapt."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...data.estimates import Estimate
from ...interface.samples import GAP, Sample
from ...numerics.arrays import Array, smoothstep, tiny
from ...numerics.loops import recomputed
from ...plants.normal_forms import OutputFeedbackPlant
from ..parts.linear_dynamics import LinearFlow
from . import equations
from .equations import Band, unit_of
from .laws import GradientLaw, LeastSquaresLaw

Plant = OutputFeedbackPlant | None
# The guard on B(Fₒ)⁻¹ decays by this many nepers while the filters settle.
_GUARD_DECAY = 48
# A transient has died away after this many of its slowest time constants.
TIME_CONSTANTS = 12
# Trust then rises from none to full over this further share of that time.
_RAMP = 0.2
# A residual with this many times the recent power is an onset, which rings the filters.
_ONSET = 100.0
# The model cannot bridge more than this many radians of a tone without a sample.
_BRIDGED_PHASE = 0.5


class Settling(NamedTuple):
    """The wait for the filters' transient, which a fit would otherwise take for a tone."""

    # The residual's mean square, over about a cycle of the band's low edge.
    power: Float[Array, ""]
    # Seconds since the filters were last disturbed, and since the last sample that was present.
    undisturbed_for: Float[Array, ""]
    missing_for: Float[Array, ""]

    def after(self, v: Array, sample: Sample, band: Band, settling_time: Array) -> "Settling":
        low, high = band
        elapsed, dt = sample.dt, sample.sampling.dt
        missing_for = self.missing_for + elapsed
        disturbed = (v**2 > _ONSET * self.power) | (elapsed > GAP * dt)
        disturbed |= missing_for > jnp.maximum(GAP * dt, _BRIDGED_PHASE / low)
        disturbed |= (elapsed > 1.5 * dt) & (elapsed * high > _BRIDGED_PHASE)
        longer = jnp.minimum(self.undisturbed_for + elapsed, 2 * settling_time)
        cycles = sample.shortened_after_gap().dt * low / (2 * np.pi)
        power = self.power + sample.present[0] * -jnp.expm1(-cycles) * (v**2 - self.power)
        return Settling(power, jnp.where(disturbed, 0.0, longer), missing_for)

    def trust(self, settling_time: Array) -> Float[Array, ""]:
        """A sample's weight. It rises smoothly from 0 to 1, so that `filters` has a gradient."""
        ramp = jnp.clip((self.undisturbed_for / settling_time - 1) * (1 / _RAMP), 0.0, 1.0)
        return smoothstep(ramp)

    def is_over(self, settling_time: Array) -> Bool[Array, ""]:
        return self.undisturbed_for > (1 + _RAMP) * settling_time

    def limited(self, v: Array) -> Array:
        """A guess at v, kept from looking like an onset in case the model is unstable."""
        limit = jnp.sqrt(0.5 * _ONSET * self.power + tiny())
        return jnp.clip(v, -limit, limit)


class _Carry(NamedTuple):
    p: Float[Array, " n"]
    # The adaptive law's state.
    learned: Any
    y: Float[Array, ""]
    expected: Float[Array, ""]
    settling: Settling
    guard: Float[Array, ""]


class Wideband(eqx.Module):
    """The design of an observer that listens to all of y, with its step."""

    law: LeastSquaresLaw | GradientLaw
    k: Float[Array, " n"] | None
    plant_filter: LinearFlow | None
    # The seconds that the filters' transient takes to die away.
    settling_time: Float[Array, ""]
    dt: Float[Array, ""]
    band: Band = eqx.field(static=True)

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
        expected = v_expected if plant is None else filtered(carry.y)[0] - v_expected
        y = sample.y[0]
        if not sample.sampling.regular:
            y = jnp.where(sample.present[0], y, expected)
        p = filtered(y)
        v = equations.residual(p, y)

        settling = carry.settling.after(v, sample, self.band, self.settling_time)
        # The gradient law is run as published, with no wait.
        trust = 1.0 if self._has_gradient_law else settling.trust(self.settling_time)
        learned = self.law.flow(carry.learned, span, (v_start, v), sample.present[0] * trust)
        guard = carry.guard * jnp.exp(-_GUARD_DECAY * sample.dt / self.settling_time)
        return _Carry(p, learned, y, expected, settling, guard)

    def predict(self, carry: _Carry) -> Float[Array, ""]:
        return carry.expected

    def jump(self, carry: _Carry, sample: Sample) -> _Carry:
        present = sample.present[0]
        settling = carry.settling
        settling = settling._replace(missing_for=jnp.where(present, 0.0, settling.missing_for))
        return carry._replace(y=jnp.where(present, sample.y[0], carry.y), settling=settling)

    def readout(self, carry: _Carry, plant: Plant) -> Estimate:
        return recomputed(lambda: self._estimate(carry, plant))

    def _estimate(self, carry: _Carry, plant: Plant) -> Estimate:
        xi, model = self.law.xi_and_model(carry.learned)
        row = self.law.poly - model
        extra = {}
        x = None
        if plant is not None and self.k is not None:
            unit = unit_of(self.band)
            shift, row = equations.inverted_filter(plant, self.k, unit, row, model, xi, carry.guard)
            x = carry.p - shift
        total = (row * xi).sum()
        if len(model) % 2:
            extra["bias"] = equations.modal_part(jnp.zeros(1), row, model, xi)
        hum = total[None] - extra.get("bias", 0.0) if plant is None else None
        d = None if plant is None else total[None]
        if self._has_gradient_law:
            extra["psi"] = carry.learned.psi
        valid = carry.settling.is_over(self.settling_time) | self._has_gradient_law
        # `tones` finds the frequencies from these, outside the loop.
        extra["_modal"] = (row, model, xi)
        return Estimate(x=x, d=d, output_disturbance=hum, valid=valid, extra=extra)

    def tones(self, row: Estimate) -> tuple[Estimate, Array]:
        """The row with its frequencies, and the tones' phasors."""
        extra = dict(row.extra)
        signal, model, xi = extra.pop("_modal")
        found = equations.frequencies_of(model)
        phasors = 2j * equations.modal_part(1j * found, signal, model, xi)
        found = found * unit_of(self.band)
        extra["frequencies"] = found if self._has_gradient_law else equations.unwarp(found, self.dt)
        return dataclasses.replace(row, extra=extra), phasors

    @property
    def _has_gradient_law(self) -> bool:
        return isinstance(self.law, GradientLaw)

    def _expected_residual(self, carry: _Carry, v: Array, dt: Array) -> Array:
        """The next v that the model would fit exactly."""
        xi, model = self.law.xi_and_model(carry.learned)
        psi = self.law.poly - model
        moved, reach = equations.tustin_step(xi, self.law.poly, dt * unit_of(self.band), v)
        expected = (psi * moved).sum() / jnp.maximum(1 - (psi * reach).sum(), 1e-3)
        return carry.settling.limited(expected)

    def _filter(self, carry: _Carry, sample: Sample, plant: Plant) -> Callable[[Array], Array]:
        """p after the interval, as a function of the y at which that ends."""
        k, flow = self.k, self.plant_filter
        if plant is None or k is None or flow is None:
            return lambda y: carry.p
        start = equations.filter_drive(plant, k, carry.y, sample.u)
        step = flow.transition(sample)
        return lambda y: flow.across(
            sample, carry.p, start, equations.filter_drive(plant, k, y, sample.u_end), step
        )
