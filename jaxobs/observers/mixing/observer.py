"""The mixing observer's parameters, and its handling of samples."""

import math
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...data.estimates import Estimate
from ...design.kalman import covariances, optimal_gain
from ...design.placement import Placement, design_placement
from ...design.poles import check_design
from ...errors import InputError
from ...interface.delay_line import HALF_WIDTH, HEADROOM, capacity
from ...interface.observer import AbstractObserver
from ...interface.parameters import Domain, Poles, Positive
from ...interface.samples import Limits, Sample, Sampling
from ...numerics.arrays import Array, ArrayLike, ComplexLike, concrete, namespace
from ...numerics.checks import matrix, positive
from ...numerics.matrices import product
from ...plants.linear import LinearPlant, require_linear, warn_if_loaded
from ..parts.injection import LastMeasurement, LinearInjection
from ..parts.linear_dynamics import ForcedResponse, LinearFlow, less_feedthrough, linear_limits
from . import equations
from .equations import MixedModel, mixed_model, residuals
from .history import History, OutputIntegral, Recalled, Tap, regular_tap, taylor_rows

_SAVED = ("plant", "period", "poles", "gain", "covariances", "max_period", "zero_mean", "fast_rate")
# The shortest period in samples, at which the kernels still read only the past.
_SHORTEST = HALF_WIDTH + 1


class _Design(NamedTuple):
    sampling: Sampling
    model: MixedModel
    injection: LinearInjection
    # The flow of z, followed with `zero_mean` by the integral of Cz.
    forced: LinearFlow
    # The period in samples, or NaN if the buffer cannot serve it.
    delay: Float[Array, ""]
    # What `taylor_rows` gives, and on regular samples each output's fixed tap.
    rows: Float[Array, "p terms kinds n"]
    taps: list[Tap]


class _Carry(NamedTuple):
    state: Float[Array, " n"]
    last: LastMeasurement
    # The prediction of y − Du, and whether the last period had the samples to correct by.
    expected: Float[Array, " p"]
    informed: Array
    forced: ForcedResponse
    history: History
    integral: OutputIntegral | None


class MixingObserver(AbstractObserver):
    """Estimates a linear plant's state through a periodic sensor error of any shape.

        z' = Az + Bu,   r = y − Cz − Du,   C̄ = C (I − e^{−AT})
        x̂' = Ax̂ + Bu + L [r(t) − r(t − T) − C̄ (x̂ − z)]

    The error cancels in r(t) − r(t − T), and is returned as `output_disturbance`. Give one of
    `poles`, `gain` and `covariances`.

    Args:
        plant: A continuous plant. Any disturbance d that it has is taken to be zero.
        period: T, in seconds.
        poles: The poles of the state's error. One number serves for all.
        max_period: The seconds that the buffer holds, by default 1.5 periods.
        zero_mean: Whether the error averages to zero, which a plant with integrators needs.
        gain: L.
        covariances: `(Q, R)`, as for `kalman_gain`.
        fast_rate: Stable modes that decay faster than this, in 1/s, are estimated a period back
            and carried forward. By default it is chosen from the period; infinity means none.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> oscillator = jo.LinearPlant([[0, 1], [-1, 0]], None, [1, 0])
        >>> t = np.arange(3001) * 0.01
        >>> log = jo.Log(t, y=np.cos(t) + (np.arange(3001) % 200 < 50))
        >>> est = jo.estimate(jo.MixingObserver(oscillator, period=2.0, poles=-1), log)
        >>> print(f"{est.x[-1, 0]:.3f} against {np.cos(t[-1]):.3f}")
        0.154 against 0.154

    References:
        H. F. Grip, "Observer Design in the Presence of Periodic Output Disturbances by Mixing of
        Past and Present Output Data".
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
    _saved_arguments: ClassVar[tuple[str, ...]] = _SAVED

    def __init__(
        self,
        plant: LinearPlant,
        period: ArrayLike,
        poles: ComplexLike | None = None,
        max_period: float | None = None,
        zero_mean: bool = False,
        *,
        gain: ArrayLike | None = None,
        covariances: tuple[ArrayLike, ArrayLike] | None = None,
        fast_rate: float | None = None,
        _choices: dict[str, Any] | None = None,
    ) -> None:
        self.plant = require_linear(plant, "MixingObserver", discrete=False)
        warn_if_loaded(plant, "MixingObserver")
        self.period = positive(period, "period")
        self.zero_mean = bool(zero_mean)
        if sum(choice is not None for choice in (poles, gain, covariances)) != 1:
            raise InputError("Give one of poles, gain and covariances.")
        self.max_period = capacity(max_period, self.period, "max_period")
        values, nominal = concrete(plant), concrete(self.period)
        # Under jit the structure is that of a period which the buffer suits.
        typical = self.max_period / HEADROOM if nominal is None else float(nominal)
        if fast_rate is None:
            longest = max(typical, self.max_period / HEADROOM)
            fast_rate = equations.choose_fast_rate(concrete(plant.A), longest)
        has_fast_modes = fast_rate not in (None, math.inf)
        self.fast_rate = float(positive(fast_rate, "fast_rate")) if has_fast_modes else None
        if values is not None and nominal is not None:
            equations.check_harmonics(values.A, typical, self.zero_mean)
        model = plant if values is None else values
        C = mixed_model(model, np.asarray(typical), self.zero_mean, self.fast_rate).C
        self._gain = None if gain is None else matrix(gain, "gain", plant.states, len(C))
        self._covariances = None if covariances is None else _checked_pair(covariances, plant)
        # A row of C̄ under this size is only rounding.
        noise = 0.0 if values is None else 1e-12 * np.linalg.norm(values.C, axis=1)
        noise = np.resize(noise, len(C))
        self._placement, self._poles = design_placement(plant.A, C, poles, False, noise, _choices)

    @property
    def gain(self) -> Float[Array, "n mixed"]:
        """L: a column for each output's difference, then with `zero_mean` one for each mean."""
        return self._gain_for(self._model().C)

    @property
    def poles(self) -> Complex[Array, " movable"]:
        if self._poles is not None or self._placement is None:
            return cast(Array, self._poles)
        return self._placement.poles(self.plant.A, self._model().C, self.gain)

    @property
    def max_delay(self) -> float:
        return self.max_period

    def check(self, dt: float | None = None) -> None:
        A = self.plant.A
        period = float(positive(self.period, "period"))
        capacity(self.max_period, period, "max_period")
        if dt is not None and period < _SHORTEST * dt:
            raise InputError(
                f"The period {period:g} s is under {_SHORTEST} samples of {dt:g} s. "
                "Use a multiple of it, or sample faster."
            )
        equations.check_harmonics(A, period, self.zero_mean)
        if self.plant.inputs:
            equations.check_growth(A, self.max_period, period)
        C = self._model().C
        check_design(A - self._gain_for(C) @ C, self._poles, False, warn=dt is None)

    def domains(self, dt: float) -> dict[str, Domain]:
        # A period near zero predicts each sample by the one before, and would win without truth.
        shortest = max(float(self.period) / HEADROOM, _SHORTEST * dt)
        period = Positive(shortest, self.max_period, basins=True, hard=True)
        return {"period": period, "poles": Poles.sampled_at(dt)}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return ("period",)

    def design(self, sampling: Sampling) -> _Design:
        plant, dt = self.plant, sampling.dt
        model = self._model()
        A, B, p = plant.A, plant.B, plant.outputs
        injection = LinearInjection(A, model.slow @ B, model.C, self._gain_for(model.C), sampling)
        delayed = plant.C @ model.backward @ model.slow
        rows = taylor_rows(delayed, A @ model.slow, dt, self.zero_mean)
        if self.zero_mean:
            # z gains the integral of Cz as its last states.
            A = jnp.pad(jnp.vstack([A, plant.C]), ((0, 0), (0, p)))
            B = jnp.pad(B, ((0, p), (0, 0)))
        fits = (self.period <= self.max_period * (1 + 1e-6)) & (self.period / dt > _SHORTEST - 1e-3)
        delay = jnp.where(fits, self.period / dt, jnp.nan)
        taps = [regular_tap(delay, row) for row in rows] if sampling.regular else []
        return _Design(sampling, model, injection, LinearFlow(A, B, sampling), delay, rows, taps)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        p = self.plant.outputs
        kinds = 2 if self.zero_mean else 1
        copies = 2 if self.plant.inputs or self.zero_mean else 1
        slow = design.model.slow @ x0
        return _Carry(
            # A delay of NaN, which the buffer cannot serve, spoils the state and flags the run.
            state=slow + 0 * design.delay,
            last=LastMeasurement.absent(len(x0), kinds * p),
            expected=self.plant.C @ x0,
            informed=jnp.asarray(False),
            forced=ForcedResponse.of(jnp.pad(x0 - slow, (0, p * (kinds - 1))), copies),
            history=History.empty(design.sampling, copies, kinds, p),
            integral=OutputIntegral(*jnp.zeros((4, p))) if self.zero_mean else None,
        )

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        forced = carry.forced.across(design.forced, sample)
        integral = carry.integral
        measured = less_feedthrough(self.plant, sample)
        if integral is not None:
            forced, integral = integral.subtracted_from(forced, measured, sample, design.delay)
        history, past = carry.history.recall(sample, forced, design.delay, design.rows, design.taps)
        z = forced.oldest(forced.copies)

        present, informed = sample.present & past.usable, past.usable
        if integral is not None:
            whole = integral.covers(design.delay)
            present = jnp.concatenate([present, present & whole])
            informed = informed & whole
        now = self._mixed(design.model, measured, z, past), present
        coasted = design.injection.coast(sample, carry.state)
        state, last = design.injection.correct(sample, carry.state, coasted, carry.last, now)
        expected = self._expected(design.model, coasted, z[: self.plant.states], past)
        return _Carry(state, last, expected, jnp.any(informed), forced, history, integral)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        return carry.expected + product(self.plant.D, sample.u_now)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        n, forced, integral = self.plant.states, carry.forced, carry.integral
        measured = less_feedthrough(self.plant, sample)
        # Fast modes are stable and are followed through a delay, so they are never reset.
        slow_part = design.model.slow_part
        restarts = [jnp.zeros_like(z).at[:n].set(z[:n] - slow_part(z[:n])) for z in forced.copies]
        forced = forced.renewed(self.max_period / sample.sampling.dt + 2 * HALF_WIDTH, restarts)
        unwritten = jnp.stack([residuals(self.plant.C, measured, z) for z in forced.copies])
        history = carry.history._replace(unwritten=unwritten, present=sample.present)
        if integral is not None:
            integral = integral._replace(value=jnp.where(sample.present, measured, integral.value))
        return carry._replace(forced=forced, history=history, integral=integral)

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        z = carry.forced.oldest(carry.forced.copies)[: self.plant.states]
        x = design.model.state(carry.state, z)
        measured = jnp.where(sample.present, less_feedthrough(self.plant, sample), carry.expected)
        disturbance = measured - product(self.plant.C, x)
        return Estimate(x=x, output_disturbance=disturbance, valid=carry.informed)

    def _model(self) -> MixedModel:
        return mixed_model(self.plant, self.period, self.zero_mean, self.fast_rate)

    def _gain_for(self, C: Array) -> Float[Array, "n mixed"]:
        if self._covariances is not None:
            Q, R = self._covariances
            # A difference of two samples has twice the noise; a mean, at low frequency, the same.
            R = namespace(R).kron(np.diag([2.0, 1.0] if self.zero_mean else [2.0]), R)
            return optimal_gain(self.plant.A, C, Q, R, discrete=False)
        if self._poles is None or self._placement is None:
            return cast(Array, self._gain)
        return self._placement(self.plant.A, C, self._poles)

    def _mixed(self, model: MixedModel, measured: Array, z: Array, past: Recalled) -> Array:
        """The mixed measurement, corrected for what the interpolation misses."""
        n, p = self.plant.states, self.plant.outputs
        missed = product(past.interpolation_errors.reshape(-1, n), model.slow_part(z[:n]))
        change = residuals(self.plant.C, measured, z) - past.interpolated - missed.reshape(-1, p)
        if self.zero_mean:
            change = jnp.stack([change[0], change[1] / self.period])
        return model.measurement(change, z[:n])

    def _expected(self, model: MixedModel, state: Array, z: Array, past: Recalled) -> Array:
        """y − Du if the disturbance repeats; where the past is missing, the model's output."""
        C = self.plant.C
        unforced = state - model.slow_part(z)
        r = past.smoothed + product(model.C[: len(C)] - past.smoothing_errors, unforced)
        blind = product(C, model.state(state, z))
        return past.trust * (r + product(C, z)) + (1 - past.trust) * blind

    def _operating_limits(self, design: _Design, sampling: Sampling, x0: Array) -> Limits:
        gain = design.injection.corrected.B[:, self.plant.inputs :]
        return linear_limits(self.plant.A, gain, design.model.C, self.plant, self._placement)

    def _structural_choices(self) -> dict[str, Any] | None:
        return None if self._placement is None else self._placement.as_choices()

    def _saved_otherwise(self) -> dict[str, Any]:
        # None would have the constructor choose anew.
        return {"fast_rate": math.inf if self.fast_rate is None else self.fast_rate}


def _checked_pair(value: tuple[ArrayLike, ArrayLike], plant: LinearPlant) -> tuple[Array, Array]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError("covariances must be a pair (Q, R).")
    return covariances(value[0], value[1], plant.states, plant.outputs)
