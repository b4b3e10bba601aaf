"""The sinusoid observer's parameters, their defaults and checks, and the design that they give."""

import dataclasses
from typing import Any, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...data.estimates import Assumptions, Estimate
from ...design.observability import find_staircase
from ...design.poles import as_poles, check_conjugate
from ...errors import InputError, UnstableError, argument
from ...interface.observer import AbstractObserver
from ...interface.parameters import Domain, Poles, Polynomial, Positive
from ...interface.prediction import Future
from ...interface.samples import CoastingLimit, Limits, Sample, Sampling
from ...interface.system import Traits
from ...numerics.arrays import Array, ArrayLike, ComplexLike, concrete, is_traced
from ...numerics.checks import count, finite, matrix, positive, vector
from ...numerics.matrices import polynomial_from_roots
from ...numerics.printing import show
from ...plants.normal_forms import OutputFeedbackPlant
from ..parts.linear_dynamics import LinearFlow, decay_rate
from . import equations
from .frequency_locking import FrequencyLockedLoop
from .laws import GradientLaw, LeastSquaresLaw
from .narrow import DEFAULT_MEMORY, MEMORY_RANGE, Narrowband
from .wideband import TIME_CONSTANTS, Wideband

_PARAMETERS = ("memory", "filters", "k", "gamma", "F", "G")
_SAVED = ("plant", "tones", "bias", "band", *_PARAMETERS, "narrow", "unbiased")
# The default memory, in cycles of the band's low edge.
_MEMORY_CYCLES = 5.0
_Design = Wideband | Narrowband


class SinusoidObserver(AbstractObserver):
    """Estimates a disturbance made of sinusoids of unknown frequency, and perhaps a bias.

    With a plant it returns x and d. Without, it tracks the tones in y itself and returns their
    sum as `output_disturbance`. `extra` holds the "frequencies" (rad/s, ascending), "amplitudes"
    and "phases", each tone being amplitude · sin(phase), and the "bias".

    Args:
        plant: An `OutputFeedbackPlant`, or None for a bare signal.
        tones: The number of sinusoids.
        bias: Whether there is a constant too.
        band: `(low, high)`, the range of their frequencies in rad/s. It sets the next three.
        memory: The seconds over which the least-squares fit forgets.
        filters: The poles of the regressor's filters: two for each tone, and one for a bias.
        k: The gain of the plant's filter.
        gamma: Selects the gradient law, with this gain, in place of least squares. Its parameters
            come back as `extra["psi"]`.
        F: For the gradient law, the filters' matrix, in place of `filters`.
        G: The filters' input vector, which goes with `F`.
        narrow: For faint tones under a strong signal, with no plant. The observer then hears only
            the band and stays in it, and `memory` alone sets how fast it follows.
        unbiased: False leaves least squares plain: noise then pulls its frequencies, and ringing
            `filters` fall short of theirs.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(2000) * 0.001
        >>> observer = jo.SinusoidObserver(None, tones=1, band=(200, 400))
        >>> est = jo.estimate(observer, jo.Log(t, y=np.sin(314 * t)))
        >>> print(f"{est.extra['frequencies'][-1, 0]:.1f} rad/s")
        314.0 rad/s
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
    narrow: bool = eqx.field(static=True)
    unbiased: bool = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = _SAVED

    def __init__(
        self,
        plant: OutputFeedbackPlant | None,
        tones: int = 1,
        bias: bool = False,
        band: tuple[float, float] | None = None,
        *,
        memory: ArrayLike | None = None,
        filters: ComplexLike | None = None,
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        F: ArrayLike | None = None,
        G: ArrayLike | None = None,
        narrow: bool = False,
        unbiased: bool = True,
    ) -> None:
        if narrow and (bias or any(given is not None for given in (plant, filters, gamma))):
            raise InputError(
                argument("narrow", True) + " is for a bare signal, and has its own filter, which "
                "ignores any offset. Leave out plant, bias, filters and gamma."
            )
        self.narrow, self.unbiased = bool(narrow), bool(unbiased)
        if plant is not None and not isinstance(plant, OutputFeedbackPlant):
            raise InputError(f"plant must be an OutputFeedbackPlant or None, not {plant!r:.60}.")
        if (F is None) != (G is None) or (F is not None and (gamma is None or filters is not None)):
            raise InputError("F and G go together, with gamma and in place of filters.")
        if gamma is not None and memory is not None:
            raise InputError("Give memory for least squares or gamma for the gradient law.")
        if plant is None and k is not None:
            raise InputError("k is the gain of the plant's filter, and there is no plant.")
        self.plant = plant
        self.tones, self.bias = count(tones, "tones"), bool(bias)
        size = 2 * self.tones + int(self.bias)
        self.gamma = None if gamma is None else _checked_gamma(gamma, size)
        self.F = None if F is None else matrix(F, "F", size, size)
        self.G = None if G is None else vector(G, "G", size)
        if band is None and concrete(self.F) is not None:
            poles = np.linalg.eigvals(cast(Array, concrete(self.F)))
            _check_hurwitz(poles, "F")
            band = np.abs(poles).min() / 2, np.abs(poles).max()
        if band is None:
            raise InputError("Give band=(low, high), the range of the tones' frequencies in rad/s.")
        self.band = _checked_band(band)
        has_filters = F is None and not narrow
        self.filters = _checked_filters(filters, self.band, size) if has_filters else None
        if memory is None and narrow:
            memory = DEFAULT_MEMORY * self._cycle_of_width
        elif memory is None:
            memory = _MEMORY_CYCLES * 2 * np.pi / self.band[0]
        self.memory = positive(memory, "memory") if gamma is None else None
        self.k = None
        if plant is not None:
            if k is None:
                k = -polynomial_from_roots(np.full(plant.states, -equations.unit_of(self.band)))
            self.k = vector(k, "k", plant.states)

    def check(self, dt: float | None = None) -> None:
        if self.plant is not None:
            _check_zeros(self.plant.b)
            _check_hurwitz(np.roots([1, *-np.asarray(self.k)]), "The filter given by k")
        if self.filters is not None:
            check_conjugate(self.filters)
            _check_hurwitz(self.filters, "filters")
        if self.F is not None and self.G is not None:
            _check_hurwitz(np.linalg.eigvals(self.F), "F")
            if find_staircase(self.F.T, self.G[None]).order < len(self.F):
                raise InputError("(F, G) must be controllable. Change G, or leave both out.")
        if self.gamma is not None and self.gamma.ndim < 2:
            positive(self.gamma, "gamma", scalar=False)
        elif self.gamma is not None and np.linalg.eigvalsh(self.gamma + self.gamma.T)[0] <= 0:
            raise InputError("gamma must be positive definite.")
        if self.memory is not None:
            positive(self.memory, "memory")
        if dt is not None and self.band[1] * dt > np.pi * (1 + 1e-9):
            raise InputError(
                f"The band reaches {self.band[1]:g} rad/s, past the Nyquist frequency of "
                f"{np.pi / dt:g} rad/s for samples {dt:g} s apart. Narrow it, or sample faster."
            )

    def domains(self, dt: float) -> dict[str, Domain]:
        if self.narrow:
            shortest, longest = np.multiply(MEMORY_RANGE, self._cycle_of_width)
            return {"memory": Positive(shortest, longest, basins=True)}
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
        if self.narrow:
            return ("memory",)
        return ("memory", "filters") if self.gamma is None else ("gamma",)

    def design(self, sampling: Sampling) -> _Design:
        if self.narrow:
            return Narrowband(self.band, self.tones, cast(Array, self.memory), sampling.dt)
        law, slowest = self._law(sampling.dt)
        plant_filter = None
        if self.k is not None:
            A = equations.filter_matrix(self.k)
            plant_filter = LinearFlow(A, jnp.eye(len(A)), sampling)
            # The ratio of the last two coefficients is the sum of the time constants.
            coefficients = jnp.append(-1.0, self.k)
            slowest = jnp.hypot(slowest, 0.7 * coefficients[-2] / coefficients[-1])
        return Wideband(law, self.k, plant_filter, TIME_CONSTANTS * slowest, sampling.dt, self.band)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> Any:
        return design.start(x0)

    def flow(self, design: _Design, carry: Any, sample: Sample) -> Any:
        return design.flow(carry, sample, self.plant)

    def predict(self, design: _Design, carry: Any, sample: Sample) -> Float[Array, " 1"]:
        return design.predict(carry)[None]

    def jump(self, design: _Design, carry: Any, sample: Sample) -> Any:
        return design.jump(carry, sample)

    def readout(self, design: _Design, carry: Any, sample: Sample) -> Estimate:
        return design.readout(carry, self.plant)

    def finish(self, design: _Design, row: Estimate) -> Estimate:
        row, phasors = design.tones(row)
        if "_ahead" in row.extra:
            phasors = phasors * jnp.exp(1j * row.extra["frequencies"] * row.extra.pop("_ahead"))
        polar = {"amplitudes": jnp.abs(phasors), "phases": jnp.angle(phasors)}
        return dataclasses.replace(row, extra=row.extra | polar)

    def _forecast(self, design: _Design, carry: Any, row: Estimate, future: Future) -> Estimate:
        with_tones, phasors = design.tones(row)

        def ahead(seconds: Array) -> Array:
            turned = jnp.exp(1j * with_tones.extra["frequencies"] * seconds) - 1
            # Until the model has settled, two tones may coincide and have enormous phasors.
            change = jnp.where(row.valid, jnp.imag(phasors * turned).sum(), 0.0)
            return jnp.asarray(row.d) + change

        seconds = future.horizon.seconds
        x, extra = future.state(jnp.asarray(row.x), ahead), row.extra | {"_ahead": seconds}
        return dataclasses.replace(row, x=x, d=ahead(seconds), extra=extra)

    def _law(self, dt: Array) -> tuple[LeastSquaresLaw | GradientLaw, Array]:
        """The adaptive law, and the time constant of its filters' transient."""
        unit = equations.unit_of(self.band)
        if self.filters is None:
            assert self.F is not None and self.G is not None and self.gamma is not None
            law = GradientLaw(self.F, self.G, self.gamma, unit)
            return law, law.poly[1] / law.poly[0] / unit
        is_warped = self.unbiased and self.gamma is None
        poles = equations.prewarped(self.filters, dt) if is_warped else self.filters
        poly = polynomial_from_roots(poles / unit)[::-1]
        # The more the filters attenuate the band, the longer their transient outweighs it.
        attenuation = jnp.log1p((self.band[1] / jnp.abs(self.filters)) ** 2).sum() / 2
        slowest = (jnp.real(self.filters) ** -4).sum() ** 0.25 * (8 + attenuation) / TIME_CONSTANTS
        if self.gamma is not None:
            F = unit * jnp.eye(len(poly), k=1).at[-1].set(-poly)
            return GradientLaw(F, unit * jnp.eye(len(poly))[-1], self.gamma, unit), slowest
        memory = cast(Array, self.memory)
        loop = FrequencyLockedLoop.of(self.band, self.tones, memory, dt) if self.unbiased else None
        return LeastSquaresLaw(poly, self.band, memory, loop), slowest

    @property
    def _cycle_of_width(self) -> float:
        return 2 * np.pi / (self.band[1] - self.band[0])

    @property
    def _traits(self) -> Traits:
        usual = super()._traits
        return usual._replace(
            assumes=Assumptions(band=np.array(self.band), narrow=np.array(self.narrow)),
            # A missing sample is filled from the model, so each step would wait for the last fit.
            is_faster_if_regular=not self.narrow and self.gamma is None,
            band_error=(lambda rows: rows.extra["band_error"]) if self.narrow else None,
        )

    def _operating_limits(self, design: Any, sampling: Sampling, x0: Array) -> Limits:
        is_sampled = self.band[1] * sampling.dt <= np.pi * (1 + 1e-6)
        if isinstance(design, Narrowband):
            return Limits(is_sampled & (design.memory > 0), CoastingLimit.of(1 / design.memory))
        poles = self.filters
        rate = decay_rate(cast(Array, self.F)) if poles is None else -jnp.real(poles).max()
        if self.k is not None:
            rate = jnp.minimum(rate, decay_rate(equations.filter_matrix(self.k)))
        law = design.law
        speed = jnp.diagonal(law.gamma).min() if isinstance(law, GradientLaw) else law.memory
        return Limits((rate > 0) & (speed > 0) & is_sampled, CoastingLimit.of(rate))


def _checked_band(band: ArrayLike) -> tuple[float, float]:
    edges = vector(band, "band", 2)
    if is_traced(edges) or not 0 < edges[0] < edges[1]:
        raise InputError(f"band must be (low, high) in rad/s, with 0 < low < high, not {band}.")
    return float(edges[0]), float(edges[1])


def _checked_filters(filters: ComplexLike | None, band: tuple[float, float], size: int) -> Array:
    """The filters' poles, by default spread over the band."""
    poles = as_poles(-equations.spread_over(band, size) if filters is None else filters, "filters")
    if poles.shape not in ((), (size,)):
        raise InputError(f"filters must be {size} poles: two per tone, one for a bias.")
    return poles * np.ones(size)


def _checked_gamma(gamma: ArrayLike, size: int) -> Array:
    """`gamma` as one number or a diagonal, or as a full matrix only where it is not diagonal."""
    gamma = finite(gamma, "gamma")
    if gamma.shape not in ((), (size,), (size, size)):
        raise InputError(f"gamma must be one number, {size} of them, or a {size} × {size} matrix.")
    if gamma.ndim == 2 and not is_traced(gamma) and not (gamma - np.diag(np.diag(gamma))).any():
        return np.diag(gamma).copy()
    return gamma


def _check_hurwitz(poles: Array, name: str) -> None:
    if np.real(poles).max() >= -1e-12 * np.abs(poles).max():
        raise UnstableError(
            f"{name} is not Hurwitz: it has a pole at {show(poles[np.real(poles).argmax()])}. "
            "Every pole needs a negative real part; leave it out to have it chosen from the band."
        )


def _check_zeros(b: Array) -> None:
    if not b.any():
        raise InputError("b is zero, so the disturbance does not reach the plant.")
    for zero in np.roots(b):
        # The value on the axis is tested, since rounding pushes a repeated zero off it.
        s = 1j * abs(zero.imag)
        if abs(np.polyval(b, s)) <= 1e-9 * np.polyval(np.abs(b), abs(s)):
            raise InputError(
                f"The plant has a zero at {show(s)}, on the imaginary axis, so a disturbance of "
                "that frequency never shows in y. Measure another output, or model the damping."
            )
