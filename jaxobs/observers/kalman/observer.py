"""The Kalman filter's parameters, and its handling of samples."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...data.estimates import Estimate, log_likelihood
from ...design.observability import observability
from ...errors import InputError, warn
from ...interface.observer import AbstractObserver
from ...interface.parameters import Covariance, Domain
from ...interface.prediction import Future
from ...interface.samples import Limits, Sample, Sampling
from ...interface.system import Smoother, Traits
from ...numerics.arrays import Array, ArrayLike, concrete, is_single_precision, namespace
from ...numerics.checks import as_matrix, covariance, is_covariance, limit_pair, real
from ...plants.base import AbstractPlant, check_sample_time
from ...plants.linear import as_linear
from . import equations, filtering
from .filtering import Carry, Design, coasting_limit, corrected, estimate_of, predicted, prediction
from .late_outputs import WithPast, forecast, step_ahead
from .models import METHODS, LinearModel, NonlinearModel
from .smoother import RauchTungStriebel

_SAVED = ("plant", "Q", "R", "P0", "method", "full_covariance")
# Variances in float32, with room for the products that they enter.
_SINGLE_RANGE = 1e-35, 1e30
_REMEDY = (
    "Check x0 and P0, and that the model and its slopes are finite there; those of a root or a "
    "norm are not, at zero. A stiff model needs solver=diffrax.Kvaerno5(). If R is singular, "
    "Q and P0 must leave every sample some uncertainty: otherwise raise R."
)


class KalmanObserver(AbstractObserver):
    """A Kalman filter: the best estimate for a model with white noises, and its uncertainty.

        x' = f(x, u, d) + w,   d' = w_d,   y = h(x, u, d) + v

    It is exact for a linear plant. `Q`, `R` and `P0` are each one number, a diagonal or a matrix.
    They may be singular, as long as no sample is predicted without any error. `tune` fits them,
    and the plant's own numbers, by likelihood.

    Args:
        plant: Any plant. Its disturbances are estimated too, as random walks.
        Q: The covariance of the process noise, on the states and then on the disturbances: per
            step for a discrete plant, and per second for a continuous one.
        R: The covariance of the noise on one sample.
        P0: The covariance of the error just before the first sample, ordered as `Q` is. For a
            linear plant None assumes nothing, and an infinite variance nothing about that state.
            Rows are then not `valid` until the samples have fixed the state.
        method: For a nonlinear plant, "extended" or "unscented".
        full_covariance: Whether to report the whole covariance, as `extra["covariance"]`.
        limits: `(lower, upper)`, between which the estimate is kept. Each is one number for every
            state, or one for each, followed by any for d. Use ±inf where there is no limit.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(500) * 0.01
        >>> y = 3 * t + np.random.default_rng(0).normal(0, 0.1, 500)
        >>> cart = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0])
        >>> est = jo.estimate(jo.KalmanObserver(cart, Q=(0, 1e-3), R=0.01), jo.Log(t, y))
        >>> print(f"speed {est.x[-1, 1]:.2f} +/- {est.x_std[-1, 1]:.2f}")
        speed 2.99 +/- 0.03
    """

    plant: AbstractPlant
    Q: Float[Array, "*n"]
    R: Float[Array, "*p"]
    P0: Float[Array, "*n"] | None
    method: str = eqx.field(static=True)
    full_covariance: bool = eqx.field(static=True)
    limits: Float[Array, "2 n"] | None
    _is_diffuse: bool = eqx.field(static=True)
    _is_wholly_diffuse: bool = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = _SAVED

    def __init__(
        self,
        plant: AbstractPlant,
        Q: ArrayLike,
        R: ArrayLike,
        P0: ArrayLike | None = None,
        method: str = "extended",
        *,
        full_covariance: bool = False,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if not isinstance(plant, AbstractPlant):
            raise InputError(
                f"KalmanObserver needs a jaxobs plant, not {type(plant).__name__}. With no model, "
                "use jaxobs.differentiate; LinearPlant.from_system converts other tools' systems."
            )
        if method not in METHODS:
            raise InputError(f"method must be 'extended' or 'unscented', not {method!r}.")
        self.plant, self.method = plant, method
        self.full_covariance = bool(full_covariance)
        for name, value in (("Q", Q), ("P0", P0)):
            if value is None or not plant.disturbances:
                continue
            if real(value, name).shape[:1] not in ((), (self._size,)):
                raise InputError(
                    f"{name} must hold {self._size} variances, or just one: for the "
                    f"{plant.states} state(s), and then the {plant.disturbances} disturbance(s)."
                )
        self.Q, self.R = covariance(Q, "Q", self._size), covariance(R, "R", plant.outputs)
        self.P0 = None if P0 is None else _checked_P0(P0, self._size)
        self.limits = None if limits is None else _checked_limits(limits, plant)
        self._is_diffuse = _is_diffuse(self.P0)
        self._is_wholly_diffuse = self.P0 is None or (
            self._is_diffuse and bool(np.isinf(np.diag(as_matrix(self.P0, self._size))).all())
        )
        if self._is_diffuse and as_linear(plant) is None:
            raise InputError(
                "A nonlinear plant needs a finite P0, since it is linearised about the estimate. "
                "Give the variance of the error in x0, and then that of any disturbance."
            )

    def check(self, dt: float | None = None) -> None:
        covariance(self.Q, "Q", self._size)
        covariance(self.R, "R", self.plant.outputs)
        if self.limits is not None:
            limit_pair(self.limits, "limits")
        if dt is not None and is_single_precision():
            per_sample = self.Q * (1.0 if self.plant.dt else dt)
            P0 = [] if self.P0 is None else [self.P0]
            _check_float32_range(self.Q, per_sample, self.R, *P0)
        if self.P0 is not None:
            _checked_P0(self.P0, self._size)
            return
        linear = as_linear(self.plant) if dt is None else None
        if linear is not None:
            hidden = observability(linear.augmented())
            if not hidden.observable:
                warn(f"{hidden} No row will be valid while the start still counts. Give P0.")

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        check_sample_time(self.plant, intervals)

    def domains(self, dt: float) -> dict[str, Domain]:
        return dict.fromkeys(("Q", "R") if self.P0 is None else ("Q", "R", "P0"), Covariance())

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return tuple(name for name in ("Q", "R") if np.any(getattr(self, name)))

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        """A copy with these parameters. A number or a diagonal may stand for a covariance."""
        given = dict(parameters)
        if "P0" in given and (
            self.P0 is None or (not self._is_diffuse and _is_diffuse(given["P0"]))
        ):
            raise InputError(
                "Whether a start is diffuse is fixed when the observer is built. Build a new "
                "KalmanObserver with the P0 that you want."
            )
        for name in set(given) & {"Q", "R", "P0"}:
            old = getattr(self, name)
            if np.ndim(old) == 2 and np.ndim(given[name]) < 2:
                given[name] = as_matrix(covariance(given[name], name, len(old)), len(old))
        return super().with_parameters(given)

    def design(self, sampling: Sampling) -> Design:
        Q, R = as_matrix(self.Q, self._size), as_matrix(self.R, self.plant.outputs)
        linear, units, ahead = as_linear(self.plant), None, None
        if linear is None:
            model = NonlinearModel(self.plant, Q, R, self.method)
        else:
            model = LinearModel(linear, Q, R, sampling)
            if self._is_diffuse:
                units = equations.resolvable_variances(*model.nominal(np.zeros(0), sampling.dt), R)
            if sampling._horizon is not None:
                ahead = step_ahead(model, sampling._horizon)
        return Design(WithPast.if_needed(model, sampling._room), units, ahead, self.limits)

    def start(self, design: Design, x0: Float[Array, " n"]) -> Carry:
        P0 = as_matrix(np.asarray(np.inf) if self.P0 is None else self.P0, self._size)
        mean = self._with_disturbance(x0)
        mean = mean if self.limits is None else equations.clipped(self.limits, mean)
        belief = equations.first_belief(mean, P0, design.units)
        if isinstance(design.model, WithPast):
            belief = design.model.extended(belief)
        return Carry.of(belief, self.plant.outputs)

    def flow(self, design: Design, carry: Carry, sample: Sample) -> Carry:
        return predicted(design, carry, sample)

    def predict(self, design: Design, carry: Carry, sample: Sample) -> Float[Array, " p"]:
        return prediction(design, carry, sample).value

    def jump(self, design: Design, carry: Carry, sample: Sample) -> Carry:
        return corrected(design, carry, sample)

    def readout(self, design: Design, carry: Carry, sample: Sample) -> Estimate:
        states = self.plant.states
        row = estimate_of(design, carry.posterior, carry.variances, states, self.full_covariance)
        return dataclasses.replace(row, extra=carry.innovations._asdict() | row.extra)

    def _forecast(self, design: Design, carry: Carry, row: Estimate, future: Future) -> Estimate:
        belief = forecast(design.model, design.ahead, carry.posterior, future)
        belief = equations.within(design.limits, belief)
        variances = belief.covariance.variances if design.ahead is None else carry.variances
        now = estimate_of(design, belief, variances, self.plant.states, self.full_covariance)
        return dataclasses.replace(now, extra=row.extra | now.extra)

    def _kicked(self, design: Design, carry: Carry, kicks: Float[Array, "n k"]) -> Carry:
        return filtering.kicked(carry, kicks)

    def _given_optional(self) -> dict[str, Any]:
        return {} if self.limits is None else {"limits": self.limits}

    def finish(self, design: Design, row: Estimate) -> Estimate:
        return dataclasses.replace(row, extra=row.extra | {"log_likelihood": log_likelihood(row)})

    @property
    def _size(self) -> int:
        return self.plant.states + self.plant.disturbances

    @property
    def _traits(self) -> Traits:
        usual = super()._traits
        return usual._replace(
            has_likelihood=True,
            takes_y_std=True,
            ignores_start=self._is_wholly_diffuse,
            takes_kicks=True,
            starts_with_d=True,
            keeps_sample_time=True,
            is_faster_if_regular=True,
            holds_the_past=True,
            remedy=_REMEDY,
        )

    def _with_disturbance(self, x0: Array) -> Array:
        return jnp.pad(x0, (0, self._size - len(x0)))

    def _smoother(self) -> Smoother:
        passes = RauchTungStriebel(self.plant, self, self.full_covariance)
        return Smoother(passes, passes.backward)

    def _operating_limits(self, design: Design, sampling: Sampling, x0: Array) -> Limits:
        given = [self.Q, self.R, *([] if self.P0 is None else [_finite_part(self.P0)])]
        nominal = design.model.nominal(self._with_disturbance(x0), sampling.dt)
        sound = jnp.stack([is_covariance(value) for value in given]).all()
        return Limits(sound, coasting_limit(*nominal, design.model.R, sampling.dt))


def _is_diffuse(P0: ArrayLike | None) -> bool:
    """Whether `P0` is known to assume nothing about some state."""
    values = np.inf if P0 is None else concrete(real(P0, "P0"))
    return values is not None and bool(np.isinf(values).any())


def _checked_limits(pair: Any, plant: AbstractPlant) -> Float[Array, "2 n"]:
    """The limits of x, or of x and d."""
    limits, n, q = limit_pair(pair, "limits"), plant.states, plant.disturbances
    if limits.shape not in ((2,), (2, n), (2, n + q)):
        then = f", or {n + q} with those of d" if q else ""
        raise InputError(f"Each of the limits must be one number, or {n} for the states{then}.")
    return limits if limits.ndim == 2 else limits[:, None] * np.ones(n)


def _check_float32_range(*covariances: Array) -> None:
    variances = np.hstack([np.diagonal(c) if c.ndim == 2 else c for c in covariances])
    sizes = variances[(variances > 0) & np.isfinite(variances)]
    outside = sizes[sizes != np.clip(sizes, *_SINGLE_RANGE)]
    if len(outside):
        raise InputError(
            f"This filter has a variance of {outside[0]:.1g}, which float32 cannot work with. Call "
            "jaxobs.configure() for float64, or give time and y units nearer their sizes."
        )


def _checked_P0(P0: ArrayLike, size: int) -> Array:
    given = real(P0, "P0")
    return given.reshape(covariance(_finite_part(given), "P0", size).shape)


def _finite_part(P0: Array) -> Array:
    """`P0` with zero in place of each infinite variance."""
    is_variance = np.eye(*P0.shape, dtype=bool) if P0.ndim == 2 else True
    return namespace(P0).where(is_variance & (np.inf == P0), 0.0, P0)
