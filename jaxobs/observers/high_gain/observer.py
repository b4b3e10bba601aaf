"""The high-gain observer's parameters, and their limits."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...data.estimates import Estimate
from ...errors import InputError, UnstableError
from ...interface.observer import AbstractObserver
from ...interface.parameters import Domain, Poles, Polynomial, Positive
from ...interface.prediction import Future
from ...interface.samples import CoastingLimit, Limits, Sample, Sampling
from ...interface.system import Traits
from ...numerics.arrays import Array, ArrayLike, epsilon
from ...numerics.checks import count, limit_pair, matrix, positive, vector
from ...numerics.matrices import spectral_radius_bound
from ...numerics.printing import show
from ...plants.drive import DrivePlant
from ...plants.normal_forms import TriangularPlant
from ..parts.injection import LastMeasurement
from ..parts.linear_dynamics import LinearFlow, decay_rate
from . import equations
from .equations import ChainModel
from .forms import Carry, ContinuousOutput, Design, WithPredictor

_SAVED = ("plant", "theta", "gains", "disturbance_degree", "limits", "predictor")


class HighGainObserver(AbstractObserver):
    """Estimates the state and the disturbance of a `TriangularPlant` from its first state.

        x̂ᵢ' = x̂ᵢ₊₁ + φᵢ(x̂, u) − θⁱ kᵢ (x̂₁ − w)      w' = x̂₂ + φ₁(x̂, u),  w(tₖ) = y(tₖ)

    Choose it for a nonlinear plant, or for a signal that you have no model of.

    Args:
        plant: The plant, which may be a `DrivePlant` too. `TriangularPlant(order=2)` gives a value,
            its speed and its acceleration.
        theta: The bandwidth θ in rad/s: one, or one for each channel. A larger one follows d
            faster and passes more noise.
        gains: k₁, k₂, …, which must be Hurwitz. The default puts every pole at −θ.
        disturbance_degree: 0 models d as a constant, 1 as a ramp, 2 as a parabola.
        limits: `(lower, upper)`, which saturate x̂ and d̂, as reported and as φ sees them.
        predictor: False selects the continuous-output form, in which w is a straight line from
            sample to sample.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(2000) * 0.001
        >>> observer = jo.HighGainObserver(jo.TriangularPlant(order=2), theta=50.0)
        >>> est = jo.estimate(observer, jo.Log(t, y=-9.81 * t**2 / 2))
        >>> print(f"acceleration {est.d[-1, 0]:.2f}")
        acceleration -9.81
    """

    plant: TriangularPlant | DrivePlant
    theta: Float[Array, "*channels"]
    gains: Float[Array, " k"]
    _limits: Float[Array, "2 estimates"] | None
    disturbance_degree: int = eqx.field(static=True)
    predictor: bool = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = _SAVED

    def __init__(
        self,
        plant: TriangularPlant | DrivePlant,
        theta: ArrayLike = 10.0,
        gains: ArrayLike | None = None,
        *,
        disturbance_degree: int = 0,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        predictor: bool = True,
    ) -> None:
        if not isinstance(plant, TriangularPlant | DrivePlant):
            raise InputError(
                f"HighGainObserver needs a TriangularPlant, not {type(plant).__name__}. "
                "It takes a DrivePlant too."
            )
        self.plant = plant
        self.disturbance_degree = count(disturbance_degree, "disturbance_degree", least=0)
        self.predictor = bool(predictor)
        self.theta = positive(theta, "theta", scalar=False)
        if self.theta.ndim:
            self.theta = vector(self.theta, "theta (one per channel)", plant.outputs)
        size = self._order + 1 + disturbance_degree
        if gains is None:
            gains = [math.comb(size, k + 1) for k in range(size)]
        self.gains = vector(gains, "gains (order + 1 + disturbance_degree)", size)
        self._limits = None if limits is None else _broadcast_limits(limits, plant)

    def check(self, dt: float | None = None) -> None:
        theta = positive(self.theta, "theta", scalar=False).max()
        roots = equations.poles(self.gains)
        worst = roots[np.real(roots).argmax()]
        if worst.real >= -1e-12 * abs(worst):
            raise UnstableError(
                f"The gains {show(self.gains)} are not Hurwitz: their polynomial has a root at "
                f"{show(worst, 3)}, and every root needs a negative real part. Leave gains out, "
                "or take them from np.poly(roots)[1:]."
            )
        if dt is not None and dt >= self.sampling_limit():
            raise UnstableError(
                f"theta = {theta:g} is past the sampling limit: with samples every {dt:g} s and "
                f"these gains, theta must stay below {theta * self.sampling_limit() / dt:.6g}. "
                f"Lower it, or sample more often than every {self.sampling_limit():.6g} s."
            )

    def domains(self, dt: float) -> dict[str, Domain]:
        radii = np.abs(equations.poles(self.gains))
        centre = np.exp(np.log(radii).mean())
        region = Poles((min(centre / 4, radii.min()), max(4 * centre, radii.max())), damping=0.5)
        # The continuous-output form is always stable, but gains nothing past Nyquist.
        theta_dt = self.sampling_limit() * np.max(self.theta) if self.predictor else np.pi / centre
        theta = Positive(upper=0.98 * theta_dt / dt, hard=self.predictor)
        return {"theta": theta, "gains": Polynomial(region, scaled_by="theta")}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return ("theta",)

    @property
    def limits(self) -> Float[Array, "2 estimates"] | None:
        return self._limits

    def sampling_limit(self) -> float:
        """The sample time at which the linear part (φ = 0) turns unstable."""
        if not self.predictor:
            return math.inf
        return equations.sampling_limit(tuple(map(float, self.gains))) / float(np.max(self.theta))

    def certified_sampling_period(
        self, lipschitz: float = 0.0, Q: ArrayLike | None = None
    ) -> float:
        """A sample time proved safe for any φ with this Lipschitz constant. Very conservative.

        `Q`, by default the identity, is the weight in the proof's Lyapunov equation.
        """
        size = len(self.gains)
        weight = np.eye(size) if Q is None else matrix(Q, "Q", size, size)
        if lipschitz < 0 or not np.allclose(weight, weight.T) or np.linalg.eigvalsh(weight)[0] <= 0:
            raise InputError("lipschitz must not be negative, and Q must be positive definite.")
        gains = np.asarray(self.gains)
        thetas = map(float, np.atleast_1d(self.theta))
        return min(equations.certified_period(gains, theta, lipschitz, weight) for theta in thetas)

    def error_bound(self, slope: float = 1.0, dt: float | None = None) -> Float[Array, " n+q"]:
        """The largest lasting error in each of x̂ and d̂ while |d'| ≤ `slope`. It leaves φ out.

        With `dt` and the predictor it is exact at the samples; otherwise it is the limit of fast
        sampling. For a polynomial model, `slope` bounds derivative `disturbance_degree + 1` of d.
        """
        self.check(dt)
        gains = np.asarray(self.gains)
        columns = [
            equations.peak_gains(gains, theta * dt if dt and self.predictor else None)
            / theta ** np.arange(len(gains), 0, -1)
            for theta in np.broadcast_to(self.theta, self.plant.outputs)
        ]
        *x, d = slope * np.stack(columns, axis=1)[: self._order + 1]
        return np.append(np.divide(x, self._model.as_load(np.ones(()))), d)

    def design(self, sampling: Sampling) -> Design:
        theta = jnp.broadcast_to(self.theta, self.plant.outputs)
        # Repeated poles magnify a solver's error, so their sum k₁ counts as well as the largest.
        radius = spectral_radius_bound(equations.error_matrix(self.gains))
        injection = equations.injection(self.gains, theta)
        transient = equations.transient(self.gains, theta)
        fastest = theta.max() * jnp.maximum(radius, self.gains[0] / 2)
        linear = None
        if not self.predictor:
            linear = LinearFlow(*equations.driven_by_output(self.gains, theta), sampling)
        return Design(injection, transient, fastest, linear)

    def start(self, design: Design, x0: Float[Array, " n"]) -> Carry:
        zero = jnp.zeros(self.plant.outputs)
        chain = self._model.blocks(x0) + [zero] * (self.disturbance_degree + 1)
        if self.predictor:
            return WithPredictor(chain, zero)
        last = LastMeasurement.absent(len(chain) * len(zero), len(zero))
        return ContinuousOutput(chain, chain[0], last)

    def flow(self, design: Design, carry: Carry, sample: Sample) -> Carry:
        return carry.flow(self._model, design, sample)

    def predict(self, design: Design, carry: Carry, sample: Sample) -> Float[Array, " p"]:
        return carry.predict()

    def jump(self, design: Design, carry: Carry, sample: Sample) -> Carry:
        return carry.jump(sample)

    def readout(self, design: Design, carry: Carry, sample: Sample) -> Estimate:
        *x, d = self._model.saturated(carry.chain)
        d, *derivatives = map(self._model.as_load, (d, *carry.chain[self._order + 1 :]))
        extra = {"d_derivatives": jnp.concatenate(derivatives)} if derivatives else {}
        return Estimate(x=jnp.concatenate(x), d=d, extra=extra)

    def _forecast(self, design: Design, carry: Carry, row: Estimate, future: Future) -> Estimate:
        chain = list(map(self._model.as_load, carry.chain[self._order :]))
        if len(chain) == 1:
            return super()._forecast(design, carry, row, future)

        def ahead(seconds: Array, derivative: int = 0) -> Array:
            """A derivative of d, by its Taylor series."""
            *lower, total = (jnp.asarray(row.d), *chain[1:])[derivative:]
            for k in reversed(range(len(lower))):
                total = lower[k] + total * seconds / (k + 1)
            return jnp.asarray(total)

        d, *rates = (ahead(future.horizon.seconds, k) for k in range(len(chain)))
        extra = row.extra | {"d_derivatives": jnp.concatenate(rates)}
        return dataclasses.replace(row, x=future.state(jnp.asarray(row.x), ahead), d=d, extra=extra)

    def _kicked(self, design: Design, carry: Carry, kicks: Float[Array, "n k"]) -> Carry:
        shifts = self._model.blocks(kicks.sum(axis=1))
        moved = [block + shift for block, shift in zip(carry.chain, shifts, strict=False)]
        return carry._replace(chain=moved + carry.chain[len(moved) :])

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(takes_kicks=True)

    @property
    def _model(self) -> ChainModel:
        return ChainModel.of(self.plant, self._limits)

    @property
    def _order(self) -> int:
        return self.plant.states // self.plant.outputs

    def _operating_limits(self, design: Design, sampling: Sampling, x0: Array) -> Limits:
        theta = jnp.asarray(self.theta)
        unit_rate = decay_rate(equations.error_matrix(self.gains))
        sound = (unit_rate > 0) & (theta > 0).all()
        if self.predictor:
            step = equations.period_map(self.gains, theta.max() * sampling.dt)
            sound &= decay_rate(step, dt=1.0) > -10 * epsilon()
        return Limits(sound, CoastingLimit.of(theta * unit_rate))

    def _continuous_system(self) -> tuple[Array, Array] | None:
        if self.predictor or self._model.plant.phi is not None or self._limits is not None:
            return None
        theta = np.broadcast_to(self.theta, self.plant.outputs)
        return equations.driven_by_output(self.gains, theta)


def _broadcast_limits(
    pair: Any, plant: TriangularPlant | DrivePlant
) -> Float[Array, "2 estimates"]:
    limits = limit_pair(pair, "limits")
    size = plant.states + plant.outputs
    if limits.shape not in ((2,), (2, size)):
        raise InputError(f"Each of the limits must be one number or {size}: the states, then d.")
    return limits.reshape(2, -1) * np.ones(size)
