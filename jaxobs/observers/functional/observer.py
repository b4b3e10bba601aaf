"""The functional observer's design and update."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from ...data.estimates import Estimate
from ...design.observability import Staircase, find_staircase
from ...design.placement import Placement, design_placement
from ...design.poles import check_design
from ...interface.domains import Domain, Poles
from ...interface.observer import AbstractObserver
from ...interface.samples import Sample, Sampling
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import matrix, vector
from ...numerics.matrices import product
from ...numerics.tracing import known, namespace
from ...plants.linear import LinearPlant, check_sample_time
from . import classics
from .existence import (
    FunctionalExistence,
    Pair,
    functional_existence,
    functional_pair,
    independent_rows,
    observed,
    rank_cut,
)
from .shadow import Shadow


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
    shadow: Shadow


class _Carry(NamedTuple):
    v: Float[Array, " order"]
    y: Float[Array, " p"]
    complete: Bool[Array, ""]
    updated: Bool[Array, ""]
    shadow: Float[Array, " r"]


class FunctionalObserver(AbstractObserver):
    """Estimates the slow disturbances of a discrete `LinearPlant`, and as little else as it can.

        w[k + 1] = N w + J y + H u,   (L₀x̂, d̂) = B w + E y

    `functional` is L₀, () for none, or "auto" to search from low order upward. L₀x̂ comes back
    as `extra["functional"]`, and x̂ only if L₀x and y determine it. Give the `poles` that can
    move (one number serves for all; by default 0.5), or the free gain `Z` in N = F − ZM. `B`
    only chooses the coordinates of w. The "predictor" `form` has E = 0, and passes less noise.
    """

    plant: LinearPlant
    _poles: Complex[Array, " movable"] | None
    _Z: Float[Array, "order seen"] | None
    _functional: Float[Array, "h n"]
    _B: Float[Array, "order order"]
    _rows: Float[Array, "independent seen"]
    _placement: Placement
    form: str = eqx.field(static=True)
    _cuts: tuple[float, float] = eqx.field(static=True)
    _stairs: Staircase = eqx.field(static=True)
    alternatives: ClassVar[tuple[str, ...]] = ("poles", "Z")

    def __init__(
        self,
        plant: LinearPlant,
        poles: ArrayLike | None = None,
        functional: ArrayLike | str = "auto",
        *,
        Z: ArrayLike | None = None,
        B: ArrayLike | None = None,
        form: str = "filter",
    ) -> None:
        report = functional_existence(plant, functional, form=form)
        if not report.exists:
            raise ValueError(f"The observer does not exist. {report}")
        if poles is not None and Z is not None:
            raise ValueError("Give either poles or Z.")
        self.plant, self.form, self._functional = plant, form, report.functional
        values, order = known(plant) or plant, report.order
        pair, self._rows, noise = independent_rows(values, report.functional, form)
        self._B = np.eye(order) if B is None else matrix(B, "B", order, order)
        if np.linalg.matrix_rank(self._B) < order:
            raise ValueError("B must be invertible.")
        self._Z = None if Z is None else matrix(Z, "Z", order, len(pair.M))
        poles = 0.5 if poles is None and Z is None else poles
        placement, self._poles = design_placement(pair.F, self._rows @ pair.M, poles, True, noise)
        assert placement is not None
        self._placement, model = placement, values.augmented()
        self._cuts = rank_cut(observed(values, form), pair.L), rank_cut(model.C, pair.L)
        self._stairs = find_staircase(model.A, np.vstack([model.C, pair.L]))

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
        return self._functional

    @property
    def Z(self) -> Float[Array, "order seen"]:
        if self._Z is not None:
            return self._Z
        return namespace(self).linalg.solve(self._B, self._gain(self._pair()))

    @property
    def poles(self) -> Complex[Array, " movable"]:
        if self._poles is not None:
            return self._poles
        pair = self._pair()
        return self._placement.poles(pair.F, self._rows @ pair.M, self._gain(pair) @ self._rows.T)

    @property
    def matrices(self) -> Matrices:
        solve, B, (N, K, H, E) = namespace(self).linalg.solve, self._B, self._update()
        return Matrices(solve(B, N @ B), solve(B, K + N @ E), solve(B, H), B, E)

    def error_bound(self, slope: ArrayLike = 1.0) -> Float[Array, " order"]:
        """The largest lasting error in each of L₀x̂ and d̂, while d moves by `slope` a second."""
        (N, _, _, E), plant = self._update(), self.plant
        steps = vector(slope, "slope", plant.disturbances, broadcast=True) * plant.dt
        responses = (np.eye(len(N))[:, -plant.disturbances :] - E @ plant.G2) * steps
        for _ in range(12):
            responses, N = np.hstack([responses, N @ responses]), N @ N
        total = np.zeros(len(N))
        while ((part := np.abs(responses).sum(axis=1)) > 1e-14 * total).any():
            total, responses = total + part, N @ responses
        return total

    def noise_gain(self) -> Float[Array, " order"]:
        """The RMS error in each of L₀x̂ and d̂ per unit RMS of white noise on every output."""
        N, J, _, B, E = self.matrices
        spread = scipy.linalg.solve_discrete_lyapunov(N, J @ J.T)
        return np.sqrt(np.diagonal(B @ spread @ B.T + E @ E.T))

    def check(self, dt: float | None = None) -> None:
        pair = self._pair()
        if np.abs(pair.missing).max() > 1e-8 * np.abs(pair.L).max() * max(
            np.abs(self.plant.A).max(), 1
        ):
            raise ValueError("This plant no longer meets the rank condition for the observer's L₀.")
        check_design(pair.F - self._gain(pair) @ pair.M, self._poles, True, warn=dt is None)

    def check_intervals(self, intervals: Float[Array, " samples"]) -> None:
        check_sample_time(self.plant, intervals)

    def domains(self, dt: float) -> dict[str, Domain]:
        return {"poles": Poles.sampled_at(dt, discrete=True)}

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return ("Z",) if self._poles is None else ("poles",)

    def design(self, sampling: Sampling) -> _Design:
        shadow = Shadow.of(self.plant, self._pair().L, self._stairs, self._cuts[1])
        return _Design(jnp.hstack(self._update()), shadow)

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        state, no = jnp.pad(x0, (0, self.plant.disturbances)), jnp.asarray(False)
        v = jnp.concatenate([self._functional @ x0, state[len(x0) :]])
        return _Carry(v, jnp.zeros(self.plant.outputs), no, no, design.shadow.enter @ state)

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        shadow = product(design.shadow.A, carry.shadow) + product(design.shadow.B, sample.u)
        return carry._replace(shadow=shadow)

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        expected = product(design.shadow.reads[: self.plant.outputs], carry.shadow)
        return expected + product(self.plant.D, sample.u_now)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        p, complete = self.plant.outputs, sample.present.all()
        expected = product(design.shadow.reads, carry.shadow)
        y = jnp.where(sample.present, sample.y - product(self.plant.D, sample.u_now), expected[:p])
        # An update from a guessed sample would book the whole hole's error on one step.
        updated = carry.complete & (complete | (self.form == "predictor"))
        v = product(design.update, jnp.concatenate([carry.v, carry.y, sample.u, y]))
        v = jnp.where(updated, v, expected[p:])
        shadow = design.shadow.corrected(carry.shadow, jnp.concatenate([y, v]))
        return _Carry(v, y, complete, updated, shadow)

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        n, h, x = self.plant.states, len(self._functional), None
        if len(design.shadow.direct) == n + self.plant.disturbances:
            x = product(design.shadow.lift[:n], jnp.concatenate([carry.y, carry.v]))
        return Estimate(x=x, d=carry.v[h:], valid=carry.updated, extra={"functional": carry.v[:h]})

    def _pair(self) -> Pair:
        return functional_pair(self.plant, self._functional, self.form, self._cuts[0])

    def _gain(self, pair: Pair) -> Float[Array, "order seen"]:
        """Z in the coordinates of v."""
        if self._Z is not None:
            return self._B @ self._Z
        return self._placement(pair.F, self._rows @ pair.M, self._poles) @ self._rows

    def _update(self) -> tuple[Array, Array, Array, Array]:
        """(N, K, H, E) in v̂[k + 1] = N v̂[k] + K y[k] + H u[k] + E y[k + 1]."""
        pair, model, p = self._pair(), self.plant.augmented(), self.plant.outputs
        gain = self._gain(pair)
        on_y = pair.exact + gain @ pair.free
        E = on_y[:, :p] * (self.form == "filter")
        return pair.F - gain @ pair.M, on_y[:, -p:], (pair.L - E @ model.C) @ model.B, E
