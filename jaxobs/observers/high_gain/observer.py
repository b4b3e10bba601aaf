"""The high-gain observer's flow, jump and readout."""

import functools
import math
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...data.estimates import Estimate
from ...errors import UnstableError
from ...interface.domains import Domain, Poles, Polynomial, Positive
from ...interface.observer import AbstractObserver
from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import count, matrix, positive, real, vector
from ...numerics.matrices import spectral_radius_bound
from ...numerics.printing import show
from ...numerics.tracing import frozen
from ...plants.nonlinear import TriangularPlant
from ..parts.injection import Reading, inject
from ..parts.linear_flow import LinearFlow
from . import linear_part

# The state x, then d and its derivatives. Separate arrays, not the rows of one, let a batch of
# runs use the processor's vector units.
Chain = list[Float[Array, " channels"]]


class _Design(NamedTuple):
    injection: Chain
    transient: Chain
    fastest: Float[Array, ""]
    # The continuous-output form's linear part, driven by y.
    linear: LinearFlow | None


class _Carry(NamedTuple):
    chain: Chain
    # x̂₁ less the predictor w; in the continuous-output form, where the model alone took x̂₁.
    lead: Float[Array, " channels"]
    last: Reading | None


class HighGainObserver(AbstractObserver):
    """Estimates the state and the disturbance of a `TriangularPlant` from its first state.

        x̂ᵢ' = x̂ᵢ₊₁ + φᵢ(x̂, u) − θⁱ kᵢ (x̂₁ − w)      w' = x̂₂ + φ₁(x̂, u),  w(tₖ) = y(tₖ)

    Choose it for a nonlinear plant, or one you have no model of. A larger `theta` (one, or one
    per channel) follows `d` faster and passes more noise. The default `gains` put every pole
    at −θ. `disturbance_degree=1` models `d` as a ramp, 2 as a parabola. `limits=(lower, upper)`
    saturates x̂ and d̂, as reported and as φ sees them. `predictor=False` is the
    continuous-output form: w is a straight line between samples.
    """

    plant: TriangularPlant
    theta: Float[Array, "*channels"]
    gains: Float[Array, " k"]
    _limits: Float[Array, "2 estimates"] | None
    disturbance_degree: int = eqx.field(static=True)
    predictor: bool = eqx.field(static=True)

    def __init__(
        self,
        plant: TriangularPlant,
        theta: ArrayLike = 10.0,
        gains: ArrayLike | None = None,
        *,
        disturbance_degree: int = 0,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        predictor: bool = True,
    ) -> None:
        if not isinstance(plant, TriangularPlant):
            raise ValueError(
                f"HighGainObserver needs a TriangularPlant, not {type(plant).__name__}."
            )
        self.plant = plant
        self.disturbance_degree = count(disturbance_degree, "disturbance_degree", least=0)
        self.predictor = bool(predictor)
        theta = positive(theta, "theta", scalar=False)
        self.theta = (
            vector(theta, "theta (one per channel)", plant.channels) if theta.ndim else theta
        )
        size = plant.order + 1 + disturbance_degree
        if gains is None:
            gains = [math.comb(size, k + 1) for k in range(size)]
        self.gains = vector(gains, "gains (order + 1 + disturbance_degree)", size)
        self._limits = None if limits is None else _checked_limits(limits, plant)

    def check(self, dt: float | None = None) -> None:
        theta = positive(self.theta, "theta", scalar=False).max()
        roots = linear_part.poles(self.gains)
        if (worst := roots[roots.real.argmax()]).real >= -1e-12 * abs(worst):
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
        radii = np.abs(linear_part.poles(self.gains))
        centre = np.exp(np.log(radii).mean())
        region = Poles((min(centre / 4, radii.min()), max(4 * centre, radii.max())), damping=0.5)
        # The continuous-output form is always stable, but gains nothing past Nyquist.
        product = self.sampling_limit() * np.max(self.theta) if self.predictor else np.pi / centre
        return {
            "theta": Positive(upper=0.98 * product / dt, hard=self.predictor),
            "gains": Polynomial(region, scaled_by="theta"),
        }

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
        return linear_part.sampling_limit(tuple(map(float, self.gains))) / float(np.max(self.theta))

    def certified_sampling_period(
        self, lipschitz: float = 0.0, Q: ArrayLike | None = None
    ) -> float:
        """A sample time proved safe for any φ with this Lipschitz constant. Very conservative.

        `Q`, by default the identity, is the weight in the proof's Lyapunov equation.
        """
        size = len(self.gains)
        weight = np.eye(size) if Q is None else matrix(Q, "Q", size, size)
        if lipschitz < 0 or not np.allclose(weight, weight.T) or np.linalg.eigvalsh(weight)[0] <= 0:
            raise ValueError("lipschitz must not be negative, and Q must be positive definite.")
        return min(
            linear_part.certified_period(np.asarray(self.gains), float(theta), lipschitz, weight)
            for theta in np.atleast_1d(self.theta)
        )

    def error_bound(
        self, slope: float = 1.0, dt: float | None = None
    ) -> Float[Array, " estimates"]:
        """The largest lasting error in each of x̂ and d̂ while |d'| ≤ `slope`. It leaves φ out.

        With `dt` it is exact at the samples; without, it is the limit of fast sampling. For a
        polynomial model, `slope` bounds derivative number `disturbance_degree + 1` of d.
        """
        self.check(dt)
        gains, rows = np.asarray(self.gains), self.plant.order + 1
        columns = [
            linear_part.peak_gains(gains, theta * dt if dt and self.predictor else None)
            / theta ** np.arange(len(gains), 0, -1)
            for theta in np.broadcast_to(self.theta, self.plant.channels)
        ]
        return slope * np.stack(columns, axis=1)[:rows].ravel()

    def design(self, sampling: Sampling) -> _Design:
        theta = jnp.broadcast_to(self.theta, self.plant.channels)
        # Repeated poles magnify a solver's error, so their sum k₁ counts as well as the largest.
        radius = spectral_radius_bound(linear_part.error_matrix(self.gains))
        return _Design(
            injection=[gain * theta ** (k + 1) for k, gain in enumerate(self.gains)],
            transient=[c * theta**k for k, c in enumerate(linear_part.transient_shape(self.gains))],
            fastest=theta.max() * jnp.maximum(radius, self.gains[0] / 2),
            linear=None
            if self.predictor
            else LinearFlow(*linear_part.driven_by_output(self.gains, theta), sampling.dt),
        )

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        zero = jnp.zeros(self.plant.channels)
        chain = self._blocks(x0) + [zero] * (self.disturbance_degree + 1)
        return _Carry(
            chain,
            zero,
            None if self.predictor else Reading.absent(len(chain) * len(zero), len(zero)),
        )

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if carry.last is not None:
            rate = self._stiffness(carry.chain, sample.u)
            return self._continuous_flow(design, carry, carry.last, sample, rate)

        # The lead decays exponentially whatever φ does. Taking its closed form out of the
        # estimate leaves a flow with no fast mode, so no θ can destabilise the integrator.
        def lead(t: Array) -> Array:
            return carry.lead * jnp.exp(-design.injection[0] * t)

        def field(t: Array, slow: Chain, _: None) -> Chain:
            return self._drift(slow, _moved(slow, design.transient, lead(t)), sample.input(t))

        slow = _moved(carry.chain, design.transient, -carry.lead)
        # At the first stage's very point, so that the two share their evaluation of φ.
        rate = self._stiffness(_moved(slow, design.transient, lead(0.0)), sample.u)
        slow = sample.solve(diffrax.ODETerm(field), slow, rate=rate)
        return _Carry(_moved(slow, design.transient, lead(sample.dt)), lead(sample.dt), None)

    def _continuous_flow(
        self, design: _Design, carry: _Carry, last: Reading, sample: Sample, rate: Array | None
    ) -> _Carry:
        def model(t: Array, chain: Chain, _: None) -> Chain:
            return self._drift(chain, chain, sample.input(t))

        def correct(y_start: Array, y_end: Array) -> Chain:
            def field(t: Array, chain: Chain, _: None) -> Chain:
                y = y_start + (y_end - y_start) * (t / sample.dt)
                return _moved(model(t, chain, None), design.injection, y - chain[0])

            fastest = design.fastest if rate is None else jnp.maximum(design.fastest, rate)
            # The result is discarded after a gap, so it need not be resolved.
            span = sample.shortened_after_gap()
            return span.solve(diffrax.ODETerm(field), carry.chain, rate=fastest)

        coasted = sample.solve(diffrax.ODETerm(model), carry.chain, rate=rate)
        assert design.linear is not None
        now, response = (sample.y, sample.present), design.linear.transition_for(sample)
        chain, made_up, last = inject(
            correct, lambda c: c[0], (carry.chain, coasted), last, now, sample, response
        )
        chain = [block + more for block, more in zip(chain, self._blocks(made_up), strict=True)]
        return _Carry(chain, coasted[0], last)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        # Not w, which carries the last sample's noise whatever θ is, and so cannot guide tuning.
        if self.predictor:
            return carry.chain[0]
        return jnp.where(sample.first, carry.chain[0], carry.lead)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if carry.last is not None:
            return carry._replace(last=carry.last._replace(value=sample.y, present=sample.present))
        return carry._replace(lead=jnp.where(sample.present, carry.chain[0] - sample.y, carry.lead))

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        (*x, d), derivatives = self._saturated(carry.chain), carry.chain[self.plant.order + 1 :]
        extra = {"d_derivatives": jnp.concatenate(derivatives)} if derivatives else {}
        return Estimate(x=jnp.concatenate(x), d=d, extra=extra)

    def _blocks(self, values: Array) -> Chain:
        channels = self.plant.channels
        return [values[k : k + channels] for k in range(0, len(values), channels)]

    def _saturated(self, chain: Chain) -> Chain:
        """x̂ and d̂ within their limits."""
        blocks = chain[: self.plant.order + 1]
        if self._limits is None:
            return blocks
        return [
            jnp.clip(*item) for item in zip(blocks, *map(self._blocks, self._limits), strict=True)
        ]

    def _drift(self, chain: Chain, estimate: Chain, u: Float[Array, " m"]) -> Chain:
        """The shift of `chain`, plus φ at `estimate`."""
        drift = [*chain[1:], jnp.zeros_like(chain[0])]
        if self.plant.phi is not None:
            phi = self.plant.known_part(jnp.concatenate(self._saturated(estimate)[:-1]), u)
            for k, block in enumerate(self._blocks(phi)):
                drift[k] = drift[k] + block
        return drift

    def _stiffness(self, chain: Chain, u: Float[Array, " m"]) -> Float[Array, ""] | None:
        """The fastest mode that φ gives the chain here, to within a factor of two."""
        if self.plant.phi is None:
            return None
        plant, x, u = frozen((self.plant, jnp.concatenate(self._saturated(chain)[:-1]), u))
        along = jax.linearize(lambda x: plant.known_part(x, u), x)[1]
        # The steepest slope of φ on each diagonal, from the main one down.
        steepest = [jnp.zeros(())] * plant.order
        for state, direction in enumerate(np.eye(plant.states)):
            for row, slopes in enumerate(self._blocks(jnp.abs(along(direction)))):
                # A kink such as √|x| has an infinite slope but no fast mode.
                slope = jnp.where(slopes < jnp.inf, slopes, 0.0).max()
                depth = max(row - state // plant.channels, 0)
                steepest[depth] = jnp.maximum(steepest[depth], slope)
        # A square root is several times cheaper than a general power.
        rates = [jnp.sqrt(s) if k == 2 else s ** (1 / k) for k, s in enumerate(steepest, 1)]
        return functools.reduce(jnp.maximum, rates)


def _moved(chain: Chain, direction: Chain, distance: Float[Array, " channels"]) -> Chain:
    return [block + step * distance for block, step in zip(chain, direction, strict=True)]


def _checked_limits(pair: tuple[ArrayLike, ArrayLike], plant: TriangularPlant) -> Array:
    size = plant.states + plant.channels
    sides = [real(side, "limits") for side in pair] if np.iterable(pair) else []
    if len(sides) != 2 or any(side.shape not in ((), (size,)) for side in sides):
        raise ValueError(
            f"limits must be (lower, upper), each one number or {size}: the states, then d. "
            "Use ±inf where there is no limit."
        )
    lower, upper = (np.broadcast_to(side, size) for side in sides)
    if not (lower < upper).all():
        raise ValueError("Each lower limit must be below its upper limit.")
    return np.stack([lower, upper])
