"""The Rauch-Tung-Striebel smoother, on the filter's own factored covariances.

Before sample k the state is x⁻ + L eₖ, with independent errors eₖ. The forward pass carries eₖ
beside the state, and so learns how it depends on the next ones:

    eₖ = shiftₖ + Gₖ eₖ₊₁ + a rest that no later sample sees

The backward pass runs that from the end. In these errors each step is a rotation, so it magnifies
no rounding, and needs no inverse of a covariance or of the plant's step.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.estimates import Estimate
from ...interface.samples import Sample, Sampling
from ...interface.system import AbstractHybridSystem, Traits
from ...numerics.arrays import Array
from ...numerics.loops import row_of, scan_first
from ...numerics.matrices import product
from ...plants.base import AbstractPlant
from . import filtering
from .equations import Belief, within
from .factored_covariance import FactoredCovariance, triangular
from .filtering import Carry, Design, estimate_of, is_unchanged, unless_settled
from .late_outputs import is_linear


class _Link(NamedTuple):
    """What the forward pass keeps of one sample."""

    # L and D of the joint covariance of the state and the errors of the sample before.
    lower: Float[Array, "2*n 2*n"]
    variances: Float[Array, " 2*n"]
    # The means of the state and then of its own errors, after the sample.
    means: Float[Array, "2*n columns"]
    # Whether L and D are as they were a sample earlier.
    is_settled: Bool[Array, ""]


class _Later(NamedTuple):
    """What the backward pass knows of the next sample."""

    link: _Link
    errors: Belief
    # The smoothed state's variances.
    variances: Float[Array, " n"]
    is_settled: Bool[Array, ""]


class RauchTungStriebel(AbstractHybridSystem):
    """The forward pass, which runs as any observer does, and the `backward` pass over its rows."""

    plant: AbstractPlant
    kalman: AbstractHybridSystem
    full_covariance: bool = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        return self.kalman._traits._replace(predicts=False)

    def design(self, sampling: Sampling) -> Design:
        return self.kalman.design(sampling)

    def start(self, design: Design, x0: Float[Array, " n"]) -> Carry:
        state = self.kalman.start(design, x0).prior
        n = design.model.size
        carry = Carry.of(_beside_its_errors(state, n), self.plant.outputs)
        P = jax.tree.map(lambda matrix: jnp.pad(matrix, (0, n)), state.covariance)
        return carry._replace(prior=Belief(carry.prior.means, P))

    def flow(self, design: Design, carry: Carry, sample: Sample) -> Carry:
        return filtering.predicted(design, carry, sample)

    def predict(self, design: Design, carry: Carry, sample: Sample) -> Float[Array, " p"]:
        return filtering.prediction(design, _renewed(carry), sample).value

    def jump(self, design: Design, carry: Carry, sample: Sample) -> Carry:
        return filtering.corrected(design, _renewed(carry), sample)._replace(prior=carry.prior)

    def _kicked(self, design: Design, carry: Carry, kicks: Float[Array, "n k"]) -> Carry:
        return filtering.kicked(carry, kicks)

    def readout(self, design: Design, carry: Carry, sample: Sample) -> Estimate:
        lower, variances = carry.prior.covariance
        means = carry.posterior.means
        link = _Link(lower, jnp.diagonal(variances), means, carry.is_settled)
        extra = carry.innovations._asdict() | {"link": link}
        return Estimate(x=means[: self.plant.states, 0], extra=extra)

    def backward(
        self,
        design: Design,
        rows: Estimate,
        u: Float[Array, "samples m"],
        samples: int | Int[Array, ""],
    ) -> Estimate:
        """The smoothed rows, from the forward pass's `rows`."""
        n = design.model.size
        extra = dict(rows.extra)
        links = extra.pop("link")
        last = row_of(links, samples)
        means = 0 * last.means[n:]
        unseen = Belief(means, FactoredCovariance(jnp.eye(n), jnp.diag(last.variances[:n])))
        start = _Later(last, unseen, jnp.zeros(n), jnp.asarray(False))
        back = functools.partial(self._back, design)
        _, rows = scan_first(samples, back, start, links, reverse=True)
        state = jnp.hstack([part for part in (rows.x, rows.d) if part is not None])
        u, extra = row_of((u, extra), slice(len(state)))
        y = jax.vmap(design.model.output)(state, u)
        return dataclasses.replace(rows, y=y, extra=extra | rows.extra)

    def _back(self, design: Design, later: _Later, link: _Link) -> tuple[_Later, Estimate]:
        """One step of the backward pass, and the smoothed row of `link`'s sample."""
        n = len(later.variances)
        lower, variances, _, is_repeated = later.link
        gain, L = lower[n:, :n], link.lower[:n, :n]

        def moved() -> tuple[FactoredCovariance, Array, Array]:
            rest = FactoredCovariance(lower[n:, n:], jnp.diag(variances[n:]))
            P = triangular(later.errors.covariance.transformed(gain).plus(rest))
            is_settled = is_repeated & is_unchanged(P, later.errors.covariance)
            return P, P.transformed(L).variances, is_settled

        skips = later.is_settled & is_repeated if is_linear(design.model) else False
        known = later.errors.covariance, later.variances, later.is_settled
        P, state_variances, is_settled = unless_settled(skips, moved, known)
        shift = product(gain, later.errors.means)
        state = Belief(link.means[:n] + product(L, shift), P.transformed(L))
        state = within(design.limits, state)
        row = estimate_of(design, state, state_variances, self.plant.states, self.full_covariance)
        errors = Belief(link.means[n:] + shift, P)
        return _Later(link, errors, state_variances, is_settled), row


def _renewed(carry: Carry) -> Carry:
    """The carry with the new sample's errors in place of the last one's."""
    return carry._replace(prior=_beside_its_errors(carry.prior, len(carry.prior.means) // 2))


def _beside_its_errors(belief: Belief, n: int) -> Belief:
    """The joint belief of the state x⁻ + L e, and of its errors e."""
    P = jax.tree.map(lambda matrix: matrix[:n, :n], belief.covariance)
    return Belief(jnp.pad(belief.means[:n], ((0, n), (0, 0))), P.with_rows(np.eye(n)))
