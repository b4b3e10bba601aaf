"""The mixing observer's design, flow and jump."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from ...data.estimates import Estimate
from ...design.kalman import covariances, optimal_gain
from ...design.placement import Placement, design_placement
from ...design.poles import check_design
from ...interface.domains import Domain, Poles, Positive
from ...interface.observer import AbstractObserver
from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import matrix, positive
from ...numerics.matrices import product
from ...numerics.tracing import known, namespace
from ...plants.linear import LinearPlant, require_linear
from ..parts.delay_line import HALF_WIDTH, DelayLine, capacity
from ..parts.forced import ForcedResponse
from ..parts.injection import LinearInjection, Reading
from ..parts.linear_flow import LinearFlow
from .mean import Trapezoid
from .model import MixedModel, check_growth, check_harmonics, choose_fast_rate, mixed_model
from .tap import Tap, regular_tap, sought_tap, taylor_rows

_SHORTEST = HALF_WIDTH + 1


class _Design(NamedTuple):
    sampling: Sampling
    model: MixedModel
    injection: LinearInjection
    # The flow of z, followed with `zero_mean` by the integral of Cz.
    forced: LinearFlow
    # The period in samples, or NaN if the buffer cannot serve it.
    delay: Float[Array, ""]
    rows: Float[Array, "p terms kinds n"]
    taps: list[Tap] | None


class _Carry(NamedTuple):
    state: Float[Array, " n"]
    last: Reading
    # The prediction of y − Du, and whether the last period had the samples to correct by.
    expected: Float[Array, " p"]
    informed: Array
    forced: ForcedResponse
    lines: tuple[DelayLine, ...]
    unwritten: tuple[Float[Array, "copies kinds p"], Bool[Array, " p"]]
    trapezoid: Trapezoid | None


class MixingObserver(AbstractObserver):
    """Estimates a `LinearPlant`'s state through a periodic sensor error of any shape.

        z' = Az + Bu,   r = y − Cz − Du,   C̄ = C (I − e^{−AT})
        x̂' = Ax̂ + Bu + L [r(t) − r(t − T) − C̄ (x̂ − z)]

    The error cancels in r(t) − r(t − T), and is returned as `output_disturbance`. Give the
    `poles`, the `gain` L, or `covariances=(Q, R)` as for `kalman_gain`. The buffer holds
    `max_period`, by default 1.5 periods. `zero_mean=True` assumes that the error averages to
    zero, which a plant with integrators needs. Stable modes that decay faster than `fast_rate`
    (by default chosen from the period) are estimated a period back and carried forward.
    """

    plant: LinearPlant
    period: Float[Array, ""]
    _poles: Complex[Array, " movable"] | None
    _gain: Float[Array, "n mixed"] | None
    _covariances: tuple[Float[Array, "n n"], Float[Array, "p p"]] | None
    _placement: Placement | None
    max_period: float = eqx.field(static=True)
    zero_mean: bool = eqx.field(static=True)
    fast_rate: float | None = eqx.field(static=True)
    alternatives: ClassVar[tuple[str, ...]] = ("poles", "gain", "covariances")

    def __init__(
        self,
        plant: LinearPlant,
        period: ArrayLike,
        poles: ArrayLike | None = None,
        max_period: float | None = None,
        zero_mean: bool = False,
        *,
        gain: ArrayLike | None = None,
        covariances: tuple[ArrayLike, ArrayLike] | None = None,
        fast_rate: float | None = None,
    ) -> None:
        self.plant = require_linear(plant, "MixingObserver", discrete=False)
        self.period, self.zero_mean = positive(period, "period"), bool(zero_mean)
        if sum(choice is not None for choice in (poles, gain, covariances)) != 1:
            raise ValueError("Give one of poles, gain and covariances.")
        self.max_period = capacity(max_period, self.period, "max_period")
        values, nominal = known(plant), known(self.period)
        # Under jit the structure is that of a period which the buffer suits.
        typical = self.max_period / 1.5 if nominal is None else float(nominal)
        if fast_rate is None:
            fast_rate = choose_fast_rate(known(plant.A), max(typical, self.max_period / 1.5))
        self.fast_rate = None if fast_rate is None else float(positive(fast_rate, "fast_rate"))
        if values is not None and nominal is not None:
            check_harmonics(values.A, typical, self.zero_mean)
        C = mixed_model(values or plant, np.asarray(typical), self.zero_mean, self.fast_rate).C
        self._gain = None if gain is None else matrix(gain, "gain", plant.states, len(C))
        self._covariances = None if covariances is None else _pair(covariances, plant)
        noise = 0.0 if values is None else 1e-12 * np.linalg.norm(values.C, axis=1)
        noise = np.resize(noise, len(C))
        self._placement, self._poles = design_placement(plant.A, C, poles, False, noise)

    @property
    def gain(self) -> Float[Array, "n mixed"]:
        """A column for each output's difference, then with `zero_mean` one for each mean."""
        return self._gain_for(self._model().C)

    @property
    def poles(self) -> Complex[Array, " movable"]:
        if self._poles is not None or self._placement is None:
            return self._poles
        return self._placement.poles(self.plant.A, self._model().C, self.gain)

    @property
    def max_delay(self) -> float:
        return self.max_period

    def check(self, dt: float | None = None) -> None:
        A, period = self.plant.A, float(positive(self.period, "period"))
        capacity(self.max_period, period, "max_period")
        if dt is not None and period < _SHORTEST * dt:
            raise ValueError(
                f"The period {period:g} s is under {_SHORTEST} samples of {dt:g} s. "
                "Use a multiple of it, or sample faster."
            )
        check_harmonics(A, period, self.zero_mean)
        if self.plant.inputs:
            check_growth(A, self.max_period, period)
        C = self._model().C
        check_design(A - self._gain_for(C) @ C, self._poles, False, warn=dt is None)

    def domains(self, dt: float) -> dict[str, Domain]:
        # A period near zero predicts each sample by the one before, and would win without truth.
        shortest = max(float(self.period) / 1.5, _SHORTEST * dt)
        period = Positive(shortest, self.max_period, basins=True, hard=True)
        return {"period": period, "poles": Poles.sampled_at(dt)}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return ("period",)

    def design(self, sampling: Sampling) -> _Design:
        plant, model, dt = self.plant, self._model(), sampling.dt
        A, B, p = plant.A, plant.B, plant.outputs
        injection = LinearInjection(A, model.slow @ B, model.C, self._gain_for(model.C), dt)
        rows = taylor_rows(
            plant.C @ model.backward @ model.slow, A @ model.slow, dt, self.zero_mean
        )
        if self.zero_mean:
            A, B = jnp.pad(jnp.vstack([A, plant.C]), ((0, 0), (0, p))), jnp.pad(B, ((0, p), (0, 0)))
        fits = (self.period <= self.max_period * (1 + 1e-6)) & (self.period / dt > _SHORTEST - 1e-3)
        delay = jnp.where(fits, self.period / dt, jnp.nan)
        taps = [regular_tap(delay, row) for row in rows] if sampling.regular else None
        return _Design(sampling, model, injection, LinearFlow(A, B, dt), delay, rows, taps)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        p, kinds = self.plant.outputs, 1 + self.zero_mean
        copies = 2 if self.plant.inputs or self.zero_mean else 1
        slow = design.model.slow @ x0
        return _Carry(
            state=slow + 0 * design.delay,
            last=Reading.absent(len(x0), kinds * p),
            expected=self.plant.C @ x0,
            informed=jnp.asarray(False),
            forced=ForcedResponse.of(jnp.pad(x0 - slow, (0, p * self.zero_mean)), copies),
            lines=(DelayLine.empty(design.sampling, copies, kinds),) * p,
            unwritten=(jnp.zeros((copies, kinds, p)), jnp.zeros(p, bool)),
            trapezoid=Trapezoid(*jnp.zeros((4, p))) if self.zero_mean else None,
        )

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        model, n, p = design.model, self.plant.states, self.plant.outputs
        forced, trapezoid = carry.forced.across(design.forced, sample), carry.trapezoid
        if trapezoid is not None:
            forced, trapezoid = trapezoid.taken_off(
                forced, self._measured(sample), sample, design.delay
            )
        z = forced.oldest(forced.copies)
        # The last sample is written here, just ahead of the read: the other way round, XLA would
        # copy the whole ring at every step.
        values, present = carry.unwritten
        lines = [carry.lines[k].push(values[..., k], present[k]).aged(sample) for k in range(p)]
        taps = design.taps
        if taps is None:
            sought = [
                sought_tap(lines[k], design.delay, forced.age, design.rows[k]) for k in range(p)
            ]
            lines, taps = zip(*sought, strict=True)
        # Indexed by kernel, kind and output: what was read, and what the kernel missed.
        windows = [
            forced.oldest(list(line.at(tap.lags).swapaxes(0, 1)))
            for line, tap in zip(lines, taps, strict=True)
        ]
        past = jnp.stack([product(t.weights, w) for t, w in zip(taps, windows, strict=True)], -1)
        errors = jnp.stack([tap.errors for tap in taps], axis=2)
        informed = jnp.stack([tap.usable for tap in taps])
        filled = forced.age > design.delay + HALF_WIDTH + 0.137
        informed &= filled

        slow_z = self._slow(model, z[:n])
        change = self._residuals(z, sample) - past[0]
        change -= product(errors[0].reshape(-1, n), slow_z).reshape(-1, p)
        present, valid = sample.present & informed, informed
        if trapezoid is not None:
            change = jnp.stack([change[0], change[1] / self.period])
            whole = trapezoid.hole_age > design.delay + 2.137
            present, valid = jnp.concatenate([present, present & whole]), informed & whole
        now = change.ravel() + product(model.C, slow_z), present
        coasted = design.injection.coast(sample, carry.state)
        state, reading = design.injection.correct(sample, carry.state, coasted, carry.last, now)

        repeated = past[1, 0] + product(model.C[:p] - errors[1, 0], coasted - slow_z)
        blind = product(self.plant.C, self._x(model, coasted, z[:n]))
        trust = filled * jnp.stack([tap.trust for tap in taps])
        expected = trust * (repeated + product(self.plant.C, z[:n])) + (1 - trust) * blind
        return _Carry(
            state,
            reading,
            expected,
            valid.any(),
            forced,
            tuple(lines),
            carry.unwritten,
            trapezoid,
        )

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        return carry.expected + product(self.plant.D, sample.u_now)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        n, forced = self.plant.states, carry.forced
        # Fast modes are stable and are followed through a delay, so they are never reset.
        restarts = [
            jnp.zeros_like(z).at[:n].set(z[:n] - self._slow(design.model, z[:n]))
            for z in forced.copies
        ]
        forced = forced.renewed(self.max_period / sample.sampling.dt + 2 * HALF_WIDTH, restarts)
        residuals = jnp.stack([self._residuals(z, sample) for z in forced.copies])
        trapezoid = carry.trapezoid
        if trapezoid is not None:
            value = jnp.where(sample.present, self._measured(sample), trapezoid.value)
            trapezoid = trapezoid._replace(value=value)
        return carry._replace(
            forced=forced, unwritten=(residuals, sample.present), trapezoid=trapezoid
        )

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        z = carry.forced.oldest(carry.forced.copies)[: self.plant.states]
        x = self._x(design.model, carry.state, z)
        measured = jnp.where(sample.present, self._measured(sample), carry.expected)
        disturbance = measured - product(self.plant.C, x)
        return Estimate(x=x, output_disturbance=disturbance, valid=carry.informed)

    def _model(self) -> MixedModel:
        return mixed_model(self.plant, self.period, self.zero_mean, self.fast_rate)

    def _gain_for(self, C: Array) -> Float[Array, "n mixed"]:
        if self._covariances is not None:
            Q, R = self._covariances
            # A difference of two samples has twice the noise; a mean, at low frequency, the same.
            R = namespace(R).kron(np.diag([2.0, 1.0][: 1 + self.zero_mean]), R)
            return optimal_gain(self.plant.A, C, Q, R, discrete=False)
        if self._gain is not None or self._placement is None:
            return self._gain
        return self._placement(self.plant.A, C, self._poles)

    def _slow(self, model: MixedModel, z: Float[Array, " n"]) -> Float[Array, " n"]:
        return z if self.fast_rate is None else product(model.slow, z)

    def _x(self, model: MixedModel, state: Array, z: Array) -> Float[Array, " n"]:
        if self.fast_rate is None:
            return state
        return product(model.forward, state) + z - self._slow(model, z)

    def _measured(self, sample: Sample) -> Float[Array, " p"]:
        return sample.y - product(self.plant.D, sample.u_now)

    def _residuals(self, z: Array, sample: Sample) -> Float[Array, "kinds p"]:
        """r, and with `zero_mean` its integral since the reset."""
        n = self.plant.states
        r = self._measured(sample) - product(self.plant.C, z[:n])
        return jnp.stack([r, -z[n:]]) if self.zero_mean else r[None]


def _pair(value: tuple[ArrayLike, ArrayLike], plant: LinearPlant) -> tuple[Array, Array]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError("covariances must be a pair (Q, R).")
    return covariances(value[0], value[1], plant.states, plant.outputs)
