"""The Kalman filter behind late sensors.

The filter runs at the time that its promptest sensor sees, and its belief is predicted from there
to the present. An output that is later still has its recent values appended to the state, so each
sample corrects the very time that it saw, and through their covariance the present too.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...interface.prediction import Future, Horizon
from ...interface.samples import DelayRoom, Sample
from ...numerics.arrays import Array
from ...numerics.loops import repeated
from ...numerics.matrices import discretised_noise, expm_with, product
from . import equations
from .equations import Affine, Belief
from .factored_covariance import FactoredCovariance, triangular
from .models import LinearModel, NonlinearModel


class WithPast(eqx.Module):
    """A model whose state is followed by the `late` outputs one sample ago, two ago, and so on."""

    present: LinearModel | NonlinearModel
    late: int = eqx.field(static=True)
    past: int = eqx.field(static=True)

    @staticmethod
    def if_needed(model: LinearModel | NonlinearModel, room: DelayRoom | None) -> "Model":
        is_needed = room is not None and room.late_outputs
        return WithPast(model, room.late_outputs, room.past) if room and is_needed else model

    @property
    def Q(self) -> Float[Array, "n n"]:
        return self.present.Q

    @property
    def R(self) -> Float[Array, "p p"]:
        return self.present.R

    @property
    def size(self) -> int:
        return self.present.size + self.late * self.past

    def extended(self, belief: Belief) -> Belief:
        """The first belief, with a past of zeros that no sample will be compared with."""
        added = self.late * self.past
        P = FactoredCovariance(*(jnp.pad(matrix, (0, added)) for matrix in belief.covariance))
        return Belief(jnp.pad(belief.means, ((0, added), (0, 0))), P)

    def motion(self, mean: Float[Array, " size"], P: FactoredCovariance, sample: Sample) -> Affine:
        assert sample._past is not None
        n, kept, older = self.present.size, sample._past.kept, self.late * (self.past - 1)
        state = mean[:n], P.marginal(n)
        step = self.present.motion(*state, sample)
        seen = self.present.sensor(*state, dataclasses.replace(sample, u_now=sample.u))
        value = jnp.concatenate([step.value, product(kept, seen.value), mean[n : n + older]])
        top = jnp.vstack([step.matrix, product(kept, seen.matrix)])
        top = jnp.pad(top, ((0, 0), (0, self.size - n)))
        return Affine(value, jnp.vstack([top, np.eye(older, self.size, k=n)]), step.noise)

    def sensor(self, mean: Float[Array, " size"], P: FactoredCovariance, sample: Sample) -> Affine:
        assert sample._past is not None
        n, (kept, weights) = self.present.size, sample._past
        now = self.present.sensor(mean[:n], P.marginal(n), sample)
        of_past = (weights[:, 1:, None] * kept.T[:, None]).reshape(len(weights), -1)
        value = weights[:, 0] * now.value + product(of_past, mean[n:])
        return Affine(value, jnp.hstack([weights[:, :1] * now.matrix, of_past]), now.noise)

    def output(self, state: Float[Array, " n"], u: Array) -> Float[Array, " p"]:
        return self.present.output(state, u)

    def nominal(self, mean: Float[Array, " n"], dt: Array) -> tuple[Array, Array, Array]:
        return self.present.nominal(mean, dt)


Model = LinearModel | NonlinearModel | WithPast


def _without_past(model: Model) -> LinearModel | NonlinearModel:
    return model.present if isinstance(model, WithPast) else model


def is_linear(model: Model) -> bool:
    return isinstance(_without_past(model), LinearModel)


def step_ahead(model: LinearModel, horizon: Horizon) -> Affine:
    """What the horizon does to the error of a linear plant's estimate."""
    A, zero = model.plant.A, jnp.zeros(model.size)
    if model.flow is not None:
        noise = discretised_noise(A, model.Q, horizon.seconds, model.flow.scale)
        return Affine(zero, expm_with(A * horizon.seconds, model.flow.scale), noise)

    def chained(first: Affine, then: Affine) -> Affine:
        noise = then.matrix @ first.noise @ then.matrix.T + then.noise
        return Affine(zero, then.matrix @ first.matrix, noise)

    none = Affine(zero, jnp.eye(model.size), 0 * model.Q)
    return repeated(chained, none, Affine(zero, A, model.Q), horizon.whole, horizon.most)


def forecast(model: Model, ahead: Affine | None, belief: Belief, future: Future) -> Belief:
    """The belief about the state now. `ahead` is the `step_ahead` of a linear plant."""
    model, states = _without_past(model), future.plant.states
    means, P = belief.means[: model.size], belief.covariance.marginal(model.size)
    if ahead is not None:
        x, d = means[:states, 0], means[states:, 0]
        ahead = ahead._replace(value=jnp.concatenate([future.state(x, d), d]))
        return Belief(equations.predicted_means(means, ahead), equations.moved(P, ahead))

    def predicted(belief: Belief, sample: Sample, _: Array) -> Belief:
        motion = model.motion(belief.means[:, 0], belief.covariance, sample)
        P = equations.predicted_covariance(belief.covariance, motion)
        return Belief(equations.predicted_means(belief.means, motion), P)

    return future.stepped(predicted, Belief(means, triangular(P)))
