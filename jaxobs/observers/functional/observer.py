"""The functional observer's parameters, and its handling of samples."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from ...data.estimates import Estimate
from ...design.observability import equilibrated_rank
from ...design.placement import Placement, design_placement
from ...design.poles import as_poles, check_design
from ...errors import InputError
from ...interface.observer import AbstractObserver
from ...interface.parameters import Domain, Poles
from ...interface.prediction import Future
from ...interface.samples import Limits, Sample, Sampling
from ...interface.system import Traits
from ...numerics import arrays
from ...numerics.arrays import Array, ArrayLike, ComplexLike, concrete, namespace
from ...numerics.checks import finite, matrix, vector
from ...numerics.matrices import balancing, product, rescaled
from ...plants.base import check_sample_time
from ...plants.linear import LinearPlant
from ..parts.linear_dynamics import decay_rate, less_feedthrough
from . import classics, equations
from .equations import FunctionalPair, functional_pair
from .existence import FunctionalExistence, functional_existence
from .output_model import OutputModel
from .structure import Structure, as_in_version_1, in_sound_units


class Matrices(NamedTuple):
    """w[k + 1] = N w + J y + H u and v̂ = B w + E y, where y stands for y − Du."""

    N: Float[Array, "order order"]
    J: Float[Array, "order p"]
    H: Float[Array, "order m"]
    B: Float[Array, "order order"]
    E: Float[Array, "order p"]


class _Design(NamedTuple):
    # The next v̂ from (v̂, last y, u, y).
    update: Float[Array, "order order+p+m+p"]
    outputs: OutputModel


class _Carry(NamedTuple):
    v: Float[Array, " order"]
    y: Float[Array, " p"]
    # Whether the last sample had every channel, and whether v̂ came from the observer's update.
    complete: Bool[Array, ""]
    updated: Bool[Array, ""]
    # The state of the output model.
    modelled: Float[Array, " r"]


class FunctionalObserver(AbstractObserver):
    """Estimates a discrete plant's slow disturbances, and as little else as it can.

        w[k + 1] = N w + J y + H u,   (L₀x̂, d̂) = B w + E y,   N = F − Z M

    L₀x̂ comes back as `extra["functional"]`, and x̂ only if L₀x and y determine it.

    Args:
        plant: A discrete plant with disturbances.
        poles: Those of N that can move. One number serves for all; by default 0.5.
        functional: L₀, () for none, or "auto" to search from low order upward.
        Z: The free gain, in place of `poles`.
        B: An invertible matrix that only chooses the coordinates of w. It is fixed, and read as
            `matrices.B`: in `replace`, B is the plant's.
        form: "filter", or "predictor", which has E = 0 and passes less noise.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> mass = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0], G=[0, 1]).discretize(0.01)
        >>> t = np.arange(100) * 0.01
        >>> est = jo.estimate(jo.FunctionalObserver(mass), jo.Log(t, y=3 * t**2 / 2))
        >>> print(f"force {est.d[-1, 0]:.3f}")
        force 3.000

    References:
        J. Su and W.-H. Chen, "Further results on 'Reduced order disturbance observer for
        discrete-time linear systems'".
    """

    plant: LinearPlant
    _poles: Complex[Array, " movable"] | None
    _Z: Float[Array, "order seen"] | None
    _functional: Float[Array, "h n"]
    _B: Float[Array, "order order"]
    _rows: Float[Array, "independent seen"]
    _placement: Placement
    form: str = eqx.field(static=True)
    _structure: Structure = eqx.field(static=True)
    alternatives: ClassVar[tuple[str, ...]] = ("poles", "Z")
    _saved_arguments: ClassVar[tuple[str, ...]] = ("plant", "poles", "Z", "functional", "B", "form")

    def __init__(
        self,
        plant: LinearPlant,
        poles: ComplexLike | None = None,
        functional: ArrayLike | str = "auto",
        *,
        Z: ArrayLike | None = None,
        B: ArrayLike | None = None,
        form: str = "filter",
        _choices: dict[str, Any] | None = None,
    ) -> None:
        if poles is not None and Z is not None:
            raise InputError("Give either poles or Z.")
        self.plant, self.form = plant, form
        poles = 0.5 if poles is None and Z is None else poles
        if _choices is None or "ranks" not in _choices:
            report = functional_existence(plant, functional, form=form)
            values = cast(LinearPlant, concrete(plant))  # The report has refused a traced plant.
            # Choices with no ranks in them come from a version 1 file.
            found = None if _choices is None else as_in_version_1(values, report.functional, form)
            if found is None:
                if not report.exists:
                    raise InputError(f"The observer does not exist. {report}")
                found = in_sound_units(values, report.functional, form, has_Z=Z is not None)
            self._functional = report.functional
            self._structure, self._rows = found.structure, found.rows
            M = found.rows @ found.pair.M
            placement, self._poles = design_placement(found.pair.F, M, poles, True, found.noise)
        else:
            self._functional = np.reshape(finite(functional, "functional"), (-1, plant.states))
            self._structure = Structure.from_saved(_choices["ranks"])
            self._rows = np.array(_choices["rows"])
            placement = Placement.from_choices(_choices)
            self._poles = None if poles is None else as_poles(poles)
        assert placement is not None
        self._placement = placement
        order = len(self._functional) + plant.disturbances
        self._B = np.eye(order) if B is None else matrix(B, "B", order, order)
        if equilibrated_rank(self._B) < order:
            raise InputError("B must be invertible.")
        self._Z = None if Z is None else matrix(Z, "Z", order, self._rows.shape[1])

    @classmethod
    def chang(cls, plant: LinearPlant, L1: ArrayLike, L2: ArrayLike) -> "FunctionalObserver":
        """Chang's full-order observer, whose gains L1 and L2 correct x̂ and d̂ by y − Cx̂."""
        Z = classics.chang(plant, L1, L2)
        return cls(plant, functional=np.eye(plant.states), Z=Z, form="predictor")

    @classmethod
    def kim_rew(
        cls,
        plant: LinearPlant,
        K: ArrayLike,
        V: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> "FunctionalObserver":
        """Kim and Rew's reduced-order observer, from its gain K and its observer (Q, R) of Vᵀx.

        V, Q and R may be left out where K needs no unmeasured state. Their S follows from these.
        """
        functional, B, Z = classics.kim_rew(plant, K, V, Q, R)
        return cls(plant, functional=functional, Z=Z, B=B)

    @property
    def existence(self) -> FunctionalExistence:
        """The order, whether it is minimal, and the modes that are fixed."""
        return functional_existence(self.plant, self._functional, form=self.form)

    @property
    def functional(self) -> Float[Array, "h n"]:
        """L₀, as given or as found."""
        return self._functional

    @property
    def Z(self) -> Float[Array, "order seen"]:
        """The free gain, as given or as the poles need it."""
        if self._Z is not None:
            return self._Z
        pair, units = self._pair(), self._structure.units
        gain = self._gain(pair)
        if set(units.output) != {1.0}:
            # The outputs' units decide which part is free, but the whole serves as Z in any.
            gain = pair.exact + gain @ pair.free
        return namespace(self).linalg.solve(self._B, gain * units.of_gain(self.form))

    @property
    def poles(self) -> Complex[Array, " movable"]:
        """The poles of N that Z can move."""
        if self._poles is not None:
            return self._poles
        pair = self._pair()
        return self._placement.poles(pair.F, self._rows @ pair.M, self._gain(pair) @ self._rows.T)

    @property
    def matrices(self) -> Matrices:
        """The observer's N, J, H, B and E."""
        N, K, H, E = self._update()
        solve, B = namespace(self).linalg.solve, self._B
        return Matrices(solve(B, N @ B), solve(B, K + N @ E), solve(B, H), B, E)

    def error_bound(self, slope: ArrayLike = 1.0) -> Float[Array, " order"]:
        """The largest lasting error in each of L₀x̂ and d̂, while d moves by `slope` a second."""
        N, _, _, E = self._update()
        plant = self.plant
        steps = vector(slope, "slope", plant.disturbances, broadcast=True) * cast(float, plant.dt)
        responses = (np.eye(len(N))[:, -plant.disturbances :] - E @ plant.G2) * steps
        # Sum |impulse response|. With many steps side by side, slow decay takes few passes.
        for _ in range(12):
            responses, N = np.hstack([responses, N @ responses]), N @ N
        total = np.zeros(len(N))
        while ((part := np.abs(responses).sum(axis=1)) > 1e-14 * total).any():
            total, responses = total + part, N @ responses
        return total

    def noise_gain(self) -> Float[Array, " order"]:
        """The RMS error in each of L₀x̂ and d̂ per unit RMS of white noise on every output."""
        N, J, _, B, E = self.matrices
        scale = balancing(N)
        N, J, B = rescaled(N, scale), J / scale[:, None], B * scale[None]
        covariance = scipy.linalg.solve_discrete_lyapunov(N, J @ J.T)
        return np.sqrt(np.diagonal(B @ covariance @ B.T + E @ E.T))

    def check(self, dt: float | None = None) -> None:
        pair = self._pair()
        if not self._is_determined(pair):
            raise InputError("This plant no longer meets the rank condition for the observer's L₀.")
        check_design(pair.F - self._gain(pair) @ pair.M, self._poles, True, warn=dt is None)

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        check_sample_time(self.plant, intervals)

    def domains(self, dt: float) -> dict[str, Domain]:
        return {"poles": Poles.sampled_at(dt, discrete=True)}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return ("Z",) if self._poles is None else ("poles",)

    def design(self, sampling: Sampling) -> _Design:
        outputs = OutputModel.of(self.plant, self._functional, self._structure)
        return _Design(jnp.hstack(self._update()), outputs)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        n = self.plant.states
        no = jnp.asarray(False)
        state = jnp.pad(x0, (0, n + self.plant.disturbances - len(x0)))
        v = jnp.concatenate([self._functional @ state[:n], state[n:]])
        return _Carry(v, jnp.zeros(self.plant.outputs), no, no, design.outputs.enter @ state)

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        model = design.outputs
        modelled = product(model.A, carry.modelled) + product(model.B, sample.u)
        return carry._replace(modelled=modelled)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        expected = product(design.outputs.reads[: self.plant.outputs], carry.modelled)
        return expected + product(self.plant.D, sample.u_now)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        p = self.plant.outputs
        complete = jnp.all(sample.present)
        expected = product(design.outputs.reads, carry.modelled)
        y = jnp.where(sample.present, less_feedthrough(self.plant, sample), expected[:p])
        # An update from a guessed sample would book the whole hole's error on one step.
        updated = carry.complete & (complete | (self.form == "predictor"))
        v = product(design.update, jnp.concatenate([carry.v, carry.y, sample.u, y]))
        v = jnp.where(updated, v, expected[p:])
        modelled = design.outputs.corrected(carry.modelled, jnp.concatenate([y, v]))
        return _Carry(v, y, complete, updated, modelled)

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        n, h = self.plant.states, len(self._functional)
        x = None
        # x̂ is reported only if y and v determine all of it.
        if len(design.outputs.direct) == n + self.plant.disturbances:
            x = product(design.outputs.lift[:n], jnp.concatenate([carry.y, carry.v]))
        return Estimate(x=x, d=carry.v[h:], valid=carry.updated, extra={"functional": carry.v[:h]})

    def _forecast(self, design: _Design, carry: _Carry, row: Estimate, future: Future) -> Estimate:
        row = super()._forecast(design, carry, row, future)
        functional = product(self._functional, jnp.asarray(row.x))
        return dataclasses.replace(row, extra=row.extra | {"functional": functional})

    def _scaled(self) -> tuple[LinearPlant, Array]:
        """The plant and L₀ in the design's units, which `_pair` and `_gain` are in too."""
        return self._structure.units.applied(self.plant, self._functional)

    def _pair(self) -> FunctionalPair:
        return functional_pair(*self._scaled(), self.form, self._structure.cuts[0])

    def _gain(self, pair: FunctionalPair) -> Float[Array, "order seen"]:
        """Z in the coordinates of v."""
        if self._Z is not None:
            return self._B @ self._Z / self._structure.units.of_gain(self.form)
        return self._placement(pair.F, self._rows @ pair.M, self.poles) @ self._rows

    def _update(self) -> tuple[Array, Array, Array, Array]:
        """N, K, H and E, in the user's units."""
        pair, units = self._pair(), self._structure.units
        N, K, H, E = equations.update(self._scaled()[0], pair, self._gain(pair), self.form)
        v, y = units.per_functional, units.per_output
        return v.T * N / v, v.T * K / y, v.T * H, v.T * E / y

    def _is_determined(self, pair: FunctionalPair) -> Bool[Array, ""]:
        """Whether the rank condition holds for the plant's present values."""
        size = abs(pair.L).max() * namespace(self).maximum(abs(self._scaled()[0].A).max(), 1)
        rounding = 1e3 * arrays.epsilon() if arrays.is_traced(self) else 0.0
        return abs(pair.missing).max() <= max(1e-8, rounding) * size

    def _operating_limits(self, design: _Design, sampling: Sampling, x0: Array) -> Limits:
        N = design.update[:, : len(design.update)]
        return Limits((decay_rate(N, self.plant.dt) > 0) & self._is_determined(self._pair()))

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(starts_with_d=True, keeps_sample_time=True)

    def _structural_choices(self) -> dict[str, Any]:
        return {"ranks": self._structure, "rows": self._rows, **self._placement.as_choices()}
