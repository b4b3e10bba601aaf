"""The Luenberger observer."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Complex, Float

from ...data.estimates import Estimate
from ...design.placement import Placement, design_placement, error_pair
from ...design.poles import check_design
from ...interface.domains import Domain, Poles
from ...interface.observer import AbstractObserver
from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import matrix
from ...numerics.matrices import product
from ...plants.linear import LinearPlant, check_sample_time, require_linear
from ..parts.injection import LinearInjection, Reading


class _Design(NamedTuple):
    model: LinearPlant
    gain: Float[Array, "n p"]
    injection: LinearInjection | None


class _Carry(NamedTuple):
    x: Float[Array, " n"]
    # Where the model alone would have taken x.
    prior: Float[Array, " n"]
    # In continuous time y − Du, in discrete time the innovation.
    last: Reading


class LuenbergerObserver(AbstractObserver):
    """A copy of a `LinearPlant`, corrected by its output error.

        x̂' = Ax̂ + Bu + L (y − Cx̂ − Du)

    Give either the error's `poles` (one number serves for all) or the `gain` L, such as a
    `kalman_gain`. If the plant has disturbances they are estimated too, as constants, and each
    adds a pole. In discrete time the "filter" `form` corrects x̂ with the present sample, and
    the "predictor" form uses past samples only.
    """

    plant: LinearPlant
    _poles: Complex[Array, " movable"] | None
    _gain: Float[Array, "n p"] | None
    _placement: Placement | None
    form: str = eqx.field(static=True)
    alternatives: ClassVar[tuple[str, ...]] = ("poles", "gain")

    def __init__(
        self,
        plant: LinearPlant,
        poles: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        *,
        form: str = "filter",
    ) -> None:
        self.plant, self.form = require_linear(plant, "LuenbergerObserver"), form
        if (poles is None) == (gain is None):
            raise ValueError("Give either poles or gain.")
        A, C = error_pair(plant, form)
        self._gain = None if gain is None else matrix(gain, "gain", len(A), len(C))
        self._placement, self._poles = design_placement(A, C, poles, plant.dt is not None)

    @property
    def gain(self) -> Float[Array, "n p"]:
        if self._gain is not None or self._placement is None:
            return self._gain
        return self._placement(*error_pair(self.plant, self.form), self._poles)

    @property
    def poles(self) -> Complex[Array, " movable"]:
        """The poles of the error that a gain can move."""
        if self._poles is not None or self._placement is None:
            return self._poles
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
        return _Design(model, gain, LinearInjection(model.A, model.B, model.C, gain, sampling.dt))

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        x = jnp.pad(x0, (0, self.plant.disturbances))
        return _Carry(x, x, Reading.absent(len(x), self.plant.outputs))

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if design.injection is not None:
            prior = design.injection.coast(sample, carry.x)
            now = self._measured(sample), sample.present
            x, last = design.injection.correct(sample, carry.x, prior, carry.last, now)
            return _Carry(x, prior, last)
        x = product(design.model.A, carry.x) + product(design.model.B, sample.u)
        if self.form == "predictor":
            x = x + product(design.gain, carry.last.value)
        return _Carry(x, x, carry.last)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        return design.model.output(carry.prior, sample.u_now, jnp.zeros(0))

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        if design.injection is not None:
            return carry._replace(
                last=carry.last._replace(value=self._measured(sample), present=sample.present)
            )
        innovation = jnp.where(sample.present, sample.y - self.predict(design, carry, sample), 0.0)
        if self.form == "predictor":
            return carry._replace(last=carry.last._replace(value=innovation))
        return carry._replace(x=carry.x + product(design.gain, innovation))

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        n = self.plant.states
        return Estimate(x=carry.x[:n], d=carry.x[n:] if self.plant.disturbances else None)

    def _measured(self, sample: Sample) -> Float[Array, " p"]:
        return sample.y - product(self.plant.D, sample.u_now)
