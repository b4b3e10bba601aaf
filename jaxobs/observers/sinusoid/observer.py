"""The sinusoid observer: the plant's filter, and the estimates read from the learned model."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...data.estimates import Estimate
from ...design.poles import as_poles, check_conjugate
from ...interface.domains import Domain, Poles, Polynomial, Positive
from ...interface.observer import AbstractObserver
from ...interface.samples import GAP, Sample, Sampling
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import count, matrix, positive, vector
from ...numerics.matrices import from_roots, product
from ...numerics.precision import tiny
from ...numerics.tracing import known
from ...plants.nonlinear import OutputFeedbackPlant
from ..parts.linear_flow import LinearFlow
from . import exosystem, settings
from .exosystem import Row
from .laws import GradientLaw, LeastSquaresLaw

# A residual with this many times the recent power is an onset, which rings the filters.
_ONSET = 100.0


class _Design(NamedTuple):
    law: LeastSquaresLaw | GradientLaw
    plant_filter: LinearFlow | None
    # The seconds that the filters' transient takes to die away.
    settling: Float[Array, ""]
    dt: Float[Array, ""]


class _Carry(NamedTuple):
    p: Float[Array, " n"]
    learned: Any
    y: Float[Array, ""]
    expected: Float[Array, ""]
    power: Float[Array, ""]
    # Seconds since the filters were last disturbed, and since the last sample that was present.
    calm: Float[Array, ""]
    blind: Float[Array, ""]
    guard: Float[Array, ""]


class SinusoidObserver(AbstractObserver):
    """Estimates a disturbance of `tones` sinusoids of unknown frequency, and perhaps a `bias`.

    With an `OutputFeedbackPlant` it returns x and d. With `plant=None` it tracks the tones in y
    itself and returns their sum as `output_disturbance`. `extra` holds the "frequencies" (rad/s,
    ascending), "amplitudes" and "phases", each tone being amplitude · sin(phase), and the "bias".

    `band` is the range of frequencies in rad/s. It sets the defaults for the `memory` of the
    least-squares fit in seconds, the poles of the 2·tones + bias `filters`, and the plant
    filter's gain `k`. Giving `gamma` selects the gradient law in place of least squares; that
    may take the filters as matrices `F` and `G`, and adds its parameters as `extra["psi"]`.
    """

    plant: OutputFeedbackPlant | None
    memory: Float[Array, ""] | None
    filters: Complex[Array, " s"] | None
    k: Float[Array, " n"] | None
    gamma: Float[Array, "..."] | None
    F: Float[Array, "s s"] | None
    G: Float[Array, " s"] | None
    tones: int = eqx.field(static=True)
    bias: bool = eqx.field(static=True)
    band: tuple[float, float] = eqx.field(static=True)

    def __init__(
        self,
        plant: OutputFeedbackPlant | None,
        tones: int = 1,
        bias: bool = False,
        band: tuple[float, float] | None = None,
        *,
        memory: ArrayLike | None = None,
        filters: ArrayLike | None = None,
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        F: ArrayLike | None = None,
        G: ArrayLike | None = None,
    ) -> None:
        if plant is not None and not isinstance(plant, OutputFeedbackPlant):
            raise ValueError(f"plant must be an OutputFeedbackPlant or None, not {plant!r:.60}.")
        if (F is None) != (G is None) or F is not None and (gamma is None or filters is not None):
            raise ValueError("F and G go together, with gamma and in place of filters.")
        if gamma is not None and memory is not None:
            raise ValueError("Give memory for least squares or gamma for the gradient law.")
        if plant is None and k is not None:
            raise ValueError("k is the gain of the plant's filter, and there is no plant.")
        self.plant, self.tones, self.bias = plant, count(tones, "tones"), bool(bias)
        size = 2 * self.tones + self.bias
        self.gamma = None if gamma is None else settings.checked_gamma(gamma, size)
        self.F = None if F is None else matrix(F, "F", size, size)
        self.G = None if G is None else vector(G, "G", size)
        if band is None and (given := known(self.F)) is not None:
            settings.check_hurwitz(poles := np.linalg.eigvals(given), "F")
            band = np.abs(poles).min() / 2, np.abs(poles).max()
        if band is None:
            raise ValueError("Give band=(low, high), the range of the tones' frequencies in rad/s.")
        self.band = settings.checked_band(band)
        chosen = -settings.spread_over(self.band, size) if filters is None else filters
        self.filters = as_poles(chosen, "filters") if F is None else None
        if self.filters is not None:
            if self.filters.shape not in ((), (size,)):
                raise ValueError(f"filters must be {size} poles: two per tone, one for a bias.")
            self.filters = self.filters * np.ones(size)
        default = settings.MEMORY_CYCLES * 2 * np.pi / self.band[0]
        self.memory = (
            positive(default if memory is None else memory, "memory") if gamma is None else None
        )
        self.k = None
        if plant is not None:
            k = -from_roots(np.full(plant.states, -self._unit)) if k is None else k
            self.k = vector(k, "k", plant.states)

    def check(self, dt: float | None = None) -> None:
        if self.plant is not None:
            settings.check_zeros(self.plant.b)
            settings.check_hurwitz(np.roots([1, *-np.asarray(self.k)]), "The filter given by k")
        if self.filters is not None:
            check_conjugate(self.filters)
            settings.check_hurwitz(self.filters, "filters")
        else:
            settings.check_hurwitz(np.linalg.eigvals(np.asarray(self.F)), "F")
            settings.check_controllable(self.F, self.G)
        if self.gamma is not None:
            settings.check_gamma(self.gamma)
        else:
            positive(self.memory, "memory")
        if dt is not None and self.band[1] * dt > np.pi * (1 + 1e-9):
            raise ValueError(
                f"The band reaches {self.band[1]:g} rad/s, past the Nyquist frequency of "
                f"{np.pi / dt:g} rad/s for samples {dt:g} s apart. Narrow it, or sample faster."
            )

    def domains(self, dt: float) -> dict[str, Domain]:
        low, high = self.band
        region = Poles((low / 10, 10 * high), damping=0.1)
        every: dict[str, Domain] = {
            "memory": Positive(max(0.2 / high, 2 * self.tones * dt), 1e4 / low, basins=True),
            "filters": dataclasses.replace(region, basins=True),
            "k": Polynomial(dataclasses.replace(region, damping=0.5), sign=-1),
        }
        if self.gamma is not None and self.gamma.ndim < 2:
            every["gamma"] = Positive(basins=True)
        return {name: domain for name, domain in every.items() if getattr(self, name) is not None}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return ("memory", "filters") if self.gamma is None else ("gamma",)

    def design(self, sampling: Sampling) -> _Design:
        unit, plant_filter = self._unit, None
        if self.filters is None:
            law = GradientLaw(self.F, self.G, self.gamma, unit)
            slowest = law.poly[1] / law.poly[0] / unit
        else:
            poly = from_roots(self.filters / unit)[::-1]
            # The more the filters attenuate the band, the longer their transient outweighs it.
            attenuation = jnp.log1p((self.band[1] / jnp.abs(self.filters)) ** 2).sum() / 2
            slowest = (self.filters.real**-4).sum() ** 0.25 * (8 + attenuation) / 12
            if self.gamma is None:
                guesses = settings.spread_over(self.band, self.tones) / unit
                law = LeastSquaresLaw(poly, unit, self.memory, guesses, self.bias)
            else:
                F = unit * jnp.eye(len(poly), k=1).at[-1].set(-poly)
                law = GradientLaw(F, unit * jnp.eye(len(poly))[-1], self.gamma, unit)
        if self.k is not None:
            identity = jnp.eye(len(self.k))
            plant_filter = LinearFlow(
                jnp.eye(len(self.k), k=1).at[:, 0].add(self.k), identity, sampling.dt
            )
            # The ratio of the last two coefficients is the sum of the time constants.
            coefficients = jnp.append(-1.0, self.k)
            slowest = jnp.hypot(slowest, 0.7 * coefficients[-2] / coefficients[-1])
        return _Design(law, plant_filter, 12 * slowest, sampling.dt)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        zero = jnp.zeros(())
        y = zero if self.plant is None else x0[0]
        return _Carry(x0, design.law.start(), y, y, zero, zero, zero, jnp.ones(()))

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        law, (low, high), elapsed = design.law, self.band, sample.dt
        # Nothing is known of a gap, so it is crossed as one sample and the filters settle anew.
        sample = sample.shortened_after_gap()
        v_start = self._residual(carry.p, carry.y)
        v_expected = self._expected_residual(design, carry, v_start, sample.dt)
        held = self._filtered(design, carry, sample, carry.y)
        expected = v_expected if self.plant is None else held[0] - v_expected
        y = jnp.where(sample.present[0], sample.y[0], expected)
        p = self._filtered(design, carry, sample, y)
        v = self._residual(p, y)

        blind, dt = carry.blind + elapsed, design.dt
        upset = (v**2 > _ONSET * carry.power) | (blind > jnp.maximum(GAP * dt, 0.5 / low))
        upset |= (elapsed > GAP * dt) | (elapsed > 1.5 * dt) & (elapsed * high > 0.5)
        calm = jnp.where(upset, 0.0, jnp.minimum(carry.calm + elapsed, 2 * design.settling))
        ramp = jnp.clip(5 * (calm / design.settling - 1), 0.0, 1.0)
        trust = sample.present[0] * (ramp**2 * (3 - 2 * ramp) if self.gamma is None else 1.0)
        fade = sample.present[0] * -jnp.expm1(-sample.dt * low / (2 * np.pi))
        return _Carry(
            p=p,
            learned=law.flow(carry.learned, sample, (v_start, v), trust),
            y=y,
            expected=expected,
            power=carry.power + fade * (v**2 - carry.power),
            calm=calm,
            blind=blind,
            guard=carry.guard * jnp.exp(-48 * elapsed / design.settling),
        )

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " 1"]:
        return carry.expected[None]

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        present = sample.present[0]
        y, blind = jnp.where(present, sample.y[0], carry.y), jnp.where(present, 0.0, carry.blind)
        return carry._replace(y=y, blind=blind)

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        xi, model = design.law.phase(carry.learned)
        row, extra = design.law.poly - model, {}
        x = d = hum = None
        if self.plant is not None:
            x, row = self._state_and_input(self.plant, carry, row, model, xi)
        total = (row * xi).sum()
        if self.bias:
            extra["bias"] = exosystem.part_at(jnp.zeros(1), row, model, xi)
        if self.plant is None:
            hum = total[None] - extra.get("bias", 0.0)
        else:
            d = total[None]
        if self.gamma is not None:
            extra["psi"] = carry.learned.psi
        valid = self.gamma is not None or carry.calm > 1.2 * design.settling
        extra["_modal"] = (row, model, xi)
        return Estimate(x=x, d=d, output_disturbance=hum, valid=valid, extra=extra)

    def finish(self, design: _Design, row: Estimate) -> Estimate:
        extra = dict(row.extra)
        signal, model, xi = extra.pop("_modal")
        frequencies = exosystem.frequencies_of(model)
        phasors = 2j * exosystem.part_at(1j * frequencies, signal, model, xi)
        frequencies = frequencies * self._unit
        if self.gamma is None:
            frequencies = exosystem.unwarp(frequencies, design.dt)
        extra.update(
            frequencies=frequencies, amplitudes=jnp.abs(phasors), phases=jnp.angle(phasors)
        )
        return dataclasses.replace(row, extra=extra)

    @property
    def _unit(self) -> float:
        """The frequency that counts as one, so that the time scale does not matter."""
        return float(np.sqrt(self.band[0] * self.band[1]))

    def _residual(self, p: Array, y: Array) -> Float[Array, ""]:
        return y if self.plant is None else p[0] - y

    def _expected_residual(self, design: _Design, carry: _Carry, v: Array, dt: Array) -> Array:
        """The next v that the model would fit exactly; limited, in case the model is unstable."""
        xi, model = design.law.phase(carry.learned)
        psi = design.law.poly - model
        moved, reach = exosystem.trapezoid(xi, design.law.poly, dt * self._unit, v)
        expected = (psi * moved).sum() / jnp.maximum(1 - (psi * reach).sum(), 1e-3)
        limit = jnp.sqrt(0.5 * _ONSET * carry.power + tiny())
        return jnp.clip(expected, -limit, limit)

    def _filtered(self, design: _Design, carry: _Carry, sample: Sample, y: Array) -> Array:
        """p' = shift(p) + φ(y) + bu + k(p₁ − y), across the interval that ends at `y`."""
        plant, k = self.plant, self.k
        if plant is None or design.plant_filter is None:
            return carry.p
        ends = ((carry.y, sample.u), (y, sample.u_end))
        drives = [plant.known_part(y) + plant.b * u[0] - k * y for y, u in ends]
        return design.plant_filter.across(sample, carry.p, *drives)

    def _state_and_input(
        self, plant: OutputFeedbackPlant, carry: _Carry, psi: Row, model: Row, xi: Row
    ) -> tuple[Float[Array, " n"], Row]:
        """x̂ and the row of d̂, by running the plant's filter backwards on the model."""
        scales = self._unit ** np.arange(1.0, plant.states + 1)
        k, b = jnp.asarray(self.k) / scales, plant.b / scales
        size = jnp.sqrt((b**2).sum())
        driven = exosystem.through(jnp.append(1.0, -k), psi, model)
        psi_u = exosystem.guarded_quotient(driven, b / size, model, carry.guard) / size
        rows = [psi]
        for i in range(plant.states - 1):
            rows.append(exosystem.derivative(rows[-1], model) - k[i] * psi - b[i] * psi_u)
        return carry.p - product(jnp.stack(rows), xi) * scales / self._unit, psi_u
