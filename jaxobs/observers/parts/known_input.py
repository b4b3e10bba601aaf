"""Taking the known input out of samples: its feedthrough Du, and the forced response z."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant
from ...solvers.fixed_step import Transition
from .linear_dynamics import LinearFlow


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
