"""The Luenberger observer, in three forms. Its model is the plant with d appended to the state.

continuous:   x̂' = Ax̂ + Bu + L (y − Cx̂ − Du)
filter:       x⁻ = Ax̂ + Bu,    x̂ = x⁻ + L (y − Cx⁻ − Du)
predictor:    x̂[k + 1] = Ax̂ + Bu + L (y − Cx̂ − Du)
"""

from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ...data.estimates import Assumptions, Estimate
from ...design.placement import Placement, design_placement, error_pair
from ...design.poles import check_design
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...interface.parameters import Domain, Poles
from ...interface.samples import Limits, Sample, Sampling
from ...interface.system import Traits
from ...numerics.arrays import Array, ArrayLike, ComplexLike
from ...numerics.checks import matrix
from ...numerics.matrices import product
from ...plants.base import check_sample_time
from ...plants.linear import LinearPlant, require_linear
from ..parts.injection import LastMeasurement, LinearInjection
from ..parts.linear_dynamics import less_feedthrough, linear_limits


class _Design(NamedTuple):
    model: LinearPlant
    gain: Float[Array, "n p"]
    injection: LinearInjection | None


class _Carry(NamedTuple):
    x: Float[Array, " n"]
    # Where the model alone would have taken x.
    prior: Float[Array, " n"]
    # In continuous time, the last y − Du.
    last: LastMeasurement | None
    # In the predictor form, the innovation that the next step applies.
    innovation: Float[Array, " p"] | None


class LuenbergerObserver(AbstractObserver):
    """A copy of a linear plant, corrected by its output error.

        x̂' = Ax̂ + Bu + L (y − Cx̂ − Du)

    Give either `poles` or `gain`. Each can be read back, since the other follows from it.

    Args:
        plant: A continuous or discrete plant. Its disturbances are estimated too, as constants,
            and each adds a pole.
        poles: The poles of the error. One number serves for all.
        gain: L, such as a `kalman_gain`.
        form: In discrete time, "filter" corrects x̂ with the present sample, and "predictor" uses
            past samples only.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> motor = jo.LinearPlant([[0, 1], [0, -1]], None, [1, 0], G=[0, 1])
        >>> t = np.arange(500) * 0.01
        >>> est = jo.estimate(jo.LuenbergerObserver(motor, poles=-5), jo.Log(t, y=2 * t))
        >>> print(f"load {est.d[-1, 0]:.2f}")
        load 2.00
    """

    plant: LinearPlant
    _poles: Complex[Array, " movable"] | None
    _gain: Float[Array, "n p"] | None
    _placement: Placement | None
    form: str = eqx.field(static=True)
    alternatives: ClassVar[tuple[str, ...]] = ("poles", "gain")
    _saved_arguments: ClassVar[tuple[str, ...]] = ("plant", "poles", "gain", "form")

    def __init__(
        self,
        plant: LinearPlant,
        poles: ComplexLike | None = None,
        gain: ArrayLike | None = None,
        *,
        form: str = "filter",
        _choices: dict[str, Any] | None = None,
    ) -> None:
        self.plant = require_linear(plant, "LuenbergerObserver")
        self.form = form
        if (poles is None) == (gain is None):
            raise InputError("Give either poles or gain.")
        A, C = error_pair(plant, form)
        self._gain = None if gain is None else matrix(gain, "gain", len(A), len(C))
        discrete = plant.dt is not None
        self._placement, self._poles = design_placement(A, C, poles, discrete, saved=_choices)

    @property
    def gain(self) -> Float[Array, "n p"]:
        """L, as given or as the poles need it."""
        if self._poles is None or self._placement is None:
            return cast(Array, self._gain)
        return self._placement(*error_pair(self.plant, self.form), self._poles)

    @property
    def poles(self) -> Complex[Array, " movable"]:
        """The poles of the error that a gain can move."""
        if self._gain is None or self._placement is None:
            return cast(Array, self._poles)
        return self._placement.poles(*error_pair(self.plant, self.form), self._gain)

    def check(self, dt: float | None = None) -> None:
        A, C = error_pair(self.plant, self.form)
        check_design(A - self.gain @ C, self._poles, self.plant.dt is not None, warn=dt is None)

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        check_sample_time(self.plant, intervals)

    def domains(self, dt: float) -> dict[str, Domain]:
        return {"poles": Poles.sampled_at(dt, discrete=self.plant.dt is not None)}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        # With one output the poles reach every stable gain, and are better scaled.
        return ("poles",) if self._poles is not None and self.plant.outputs == 1 else ("gain",)

    def design(self, sampling: Sampling) -> _Design:
        model, gain = self.plant.augmented(), self.gain
        if model.dt is not None:
            return _Design(model, gain, None)
        return _Design(model, gain, LinearInjection(model.A, model.B, model.C, gain, sampling))

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        x = jnp.pad(x0, (0, design.model.states - len(x0)))
        p = self.plant.outputs
        if design.injection is not None:
            return _Carry(x, x, LastMeasurement.absent(len(x), p), None)
        return _Carry(x, x, None, jnp.zeros(p) if self.form == "predictor" else None)

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if design.injection is not None and carry.last is not None:
            prior = design.injection.coast(sample, carry.x)
            now = less_feedthrough(self.plant, sample), sample.present
            x, last = design.injection.correct(sample, carry.x, prior, carry.last, now)
            return _Carry(x, prior, last, None)
        x = product(design.model.A, carry.x) + product(design.model.B, sample.u)
        if carry.innovation is not None:
            x = x + product(design.gain, carry.innovation)
        return carry._replace(x=x, prior=x)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        return product(design.model.C, carry.prior) + product(design.model.D, sample.u_now)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if carry.last is not None:
            value = less_feedthrough(self.plant, sample)
            return carry._replace(last=carry.last._replace(value=value, present=sample.present))
        innovation = jnp.where(sample.present, sample.y - self.predict(design, carry, sample), 0.0)
        if carry.innovation is not None:
            return carry._replace(innovation=innovation)
        return carry._replace(x=carry.x + product(design.gain, innovation))

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        n = self.plant.states
        return Estimate(x=carry.x[:n], d=carry.x[n:] if self.plant.disturbances else None)

    def _kicked(self, design: _Design, carry: _Carry, kicks: Float[Array, "n k"]) -> _Carry:
        return carry._replace(
            x=carry.x + jnp.pad(kicks.sum(axis=1), (0, len(carry.x) - len(kicks)))
        )

    @property
    def _traits(self) -> Traits:
        # In continuous time it makes up for the samples that it has missed.
        assumes = Assumptions(fixed_gain=None if self.plant.dt is None else np.array(True))
        usual = super()._traits
        return usual._replace(
            assumes=assumes, starts_with_d=True, keeps_sample_time=True, takes_kicks=True
        )

    def _operating_limits(self, design: _Design, sampling: Sampling, x0: Array) -> Limits:
        A, C = error_pair(self.plant, self.form)
        return linear_limits(A, design.gain, C, self.plant, self._placement)

    def _continuous_system(self) -> tuple[Array, Array]:
        model, L = self.plant.augmented(), self.gain
        return model.A - L @ model.C, np.hstack([L, model.B - L @ model.D])

    def _structural_choices(self) -> dict[str, Any] | None:
        return None if self._placement is None else self._placement.as_choices()
