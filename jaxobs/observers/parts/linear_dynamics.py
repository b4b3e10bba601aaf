"""Linear dynamics in JAX: their exact step, how fast they decay, and the part of y due to u."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...design.placement import Placement
from ...interface.samples import CoastingLimit, Limits, Sample, Sampling
from ...numerics import matrices
from ...numerics.arrays import Array
from ...numerics.matrices import TaylorSeries, product
from ...plants.linear import LinearPlant
from ...solvers.fixed_step import ExactLinear, Transition
from ...solvers.integration import integrate

# An output is spare if the error decays at least this share as fast without it.
SPARE_DECAY = 1 / 3


class LinearFlow(eqx.Module):
    """x' = Ax + Bv, with its transition over the nominal interval computed once."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    scale: Float[Array, " n"]
    nominal: Transition
    # For uneven intervals, the responses as a series in the interval's length: those to x, to a
    # held v, and to a v that rises by one in a nominal interval.
    series: TaylorSeries | None
    rate: Float[Array, ""]

    def __init__(self, A: Float[Array, "n n"], B: Float[Array, "n m"], sampling: Sampling) -> None:
        self.A, self.B = A, B
        self.scale = matrices.balancing(A)
        self.nominal = Transition.of(A, B, sampling.dt, self.scale)
        self.series = None
        self.rate = matrices.spectral_radius_bound(A)
        if sampling._stamps != "even":
            n, m = B.shape
            state, start, end = self.nominal
            generator = jnp.hstack([A, B]) * sampling.dt

            def differentiate(responses: Array) -> Array:
                return jnp.hstack([product(responses[:, :n], generator), responses[:, n : n + m]])

            responses = jnp.hstack([state, start + end, end])
            slope = differentiate(responses)
            self.series = TaylorSeries.of(responses, slope, differentiate, self.rate * sampling.dt)

    def transition(self, sample: Sample) -> Transition:
        """The transition over the interval that leads up to `sample`."""
        if sample.nominal:
            return self.nominal
        n, m = self.B.shape
        samples = sample.samples

        def exact() -> Array:
            state, held, rising = matrices.input_responses(self.A, self.B, sample.dt, self.scale)
            return jnp.hstack([state, held, rising * samples])

        responses = exact() if self.series is None else self.series.at(samples - 1, exact)
        rising = responses[:, n + m :] / samples
        return Transition(responses[:, :n], responses[:, n : n + m] - rising, rising)

    def across(
        self, sample: Sample, x: Array, v_start: Array, v_end: Array, step: Transition | None = None
    ) -> Float[Array, " n"]:
        """x at `sample`, from x at the sample before. `step` is its transition, if known."""

        def field(t: Any, x: Array, ends: tuple[Array, Array]) -> Array:
            v = ends[0] + (ends[1] - ends[0]) * (t / sample.dt)
            return product(self.A, x) + product(self.B, v)

        term, ends = diffrax.ODETerm(field), (v_start, v_end)
        if sample.sampling.solver is not None:
            return sample.solve(term, x, ends, rate=self.rate)
        solver = ExactLinear(self.transition(sample) if step is None else step)
        return integrate(term, solver, x, ends, sample.dt)


def decay_rate(error_matrix: Float[Array, "*batch n n"], dt: float | None = None) -> Array:
    """The slowest mode's decay rate, in 1/s. `dt` is the sample time of a discrete error."""
    return decay_rates(error_matrix, dt).min(axis=-1)


def decay_rates(error_matrix: Float[Array, "*batch n n"], dt: float | None) -> Array:
    """Each mode's decay rate, which is negative for a mode that grows."""
    matrix = jnp.asarray(error_matrix)
    is_finite = jnp.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    # Discrete modes crowd near one, and keep their digits only as distances from it.
    is_discrete = dt is not None
    shift = jnp.broadcast_to(jnp.eye(matrix.shape[-1]) * is_discrete, matrix.shape)
    modes = jnp.linalg.eigvals(jnp.where(is_finite, matrix - shift, 0.0))
    if dt is None:
        return -modes.real
    return -jnp.log1p(jnp.maximum(2 * modes.real + jnp.abs(modes) ** 2, -1)) / (2 * dt)


def linear_limits(
    A: Array, L: Array, C: Array, plant: LinearPlant, placement: Placement | None
) -> Limits:
    """Whether A − LC is stable, how long the observer may coast, and which outputs it can spare.

    Row k of C comes from output k modulo their number.
    """
    outputs = plant.outputs
    # The first mask keeps every row of C, and each further one leaves out an output.
    masks = np.ones((1, len(C)))
    if outputs > 1:
        masks = np.vstack([masks, np.arange(len(C)) % outputs != np.arange(outputs)[:, None]])
    errors = [A - (L * mask[None]) @ C for mask in masks]
    rates = decay_rate(jnp.stack(errors), plant.dt)
    sound = rates[0] > 0
    if placement is not None and 0 < placement.stairs.order < len(A):
        # A mode that no sample corrects says nothing of how long samples may stay away.
        rates = decay_rate(jnp.stack([placement.movable(A, C, e) for e in errors]), plant.dt)
    spare = rates[1:] > SPARE_DECAY * rates[0] if outputs > 1 else None
    return Limits(sound, CoastingLimit.of(rates[0], spare))


def less_feedthrough(plant: LinearPlant, sample: Sample) -> Float[Array, " p"]:
    """y − Du."""
    return sample.y - product(plant.D, sample.u_now)


class ForcedResponse(NamedTuple):
    """Copies of z' = Az + Bu. Between two resets of a copy, x − z moves as if there were no input.

    Two copies are reset in turn, so one has always run for a whole buffer. The schedule does not
    depend on any delay, which keeps the buffers out of the gradient.
    """

    copies: tuple[Float[Array, " n"], ...]
    # Nominal samples since each copy's reset.
    ages: Float[Array, " copies"]

    @staticmethod
    def of(z0: Float[Array, " n"], copies: int) -> "ForcedResponse":
        return ForcedResponse((z0,) * copies, jnp.zeros(copies))

    def across(self, flow: LinearFlow, sample: Sample, step: Transition | None = None) -> Self:
        """The copies after `sample`'s interval. `step` is its transition, if that is known."""
        step = flow.transition(sample) if step is None else step
        moved = tuple(flow.across(sample, z, sample.u, sample.u_end, step) for z in self.copies)
        return self._replace(copies=moved, ages=self.ages + sample.samples)

    def oldest(self, values: Sequence[Array]) -> Array:
        """The entry of `values`, one for each copy, that belongs to the copy that ran longest."""
        return jnp.where(self.ages[0] >= self.ages[-1], values[0], values[-1])

    @property
    def age(self) -> Float[Array, ""]:
        """The nominal samples for which the oldest copy has run."""
        return jnp.maximum(self.ages[0], self.ages[-1])

    def renewed(self, span: Array, restarts: Sequence[Array]) -> "ForcedResponse":
        """Reset the older copy to its entry in `restarts`, once the younger has run for `span`."""
        if len(self.copies) == 1:
            return self._replace(ages=jnp.minimum(self.ages, 2 * span))
        first_is_older = self.ages[0] >= self.ages[1]
        due = jnp.stack([first_is_older, ~first_is_older]) & (self.ages.min() >= span)
        copies = tuple(jnp.where(due[k], restarts[k], self.copies[k]) for k in (0, 1))
        return ForcedResponse(copies, jnp.where(due, 0.0, self.ages))
