"""What `smooth` needs of an observer."""

import abc

from jaxtyping import Float, Int, PyTree

from ..data.estimates import Estimate
from ..numerics.arrays import Array
from .observer import AbstractObserver


class AbstractSmoother(AbstractObserver):
    """A forward pass, which is run as any observer is, and a backward pass over what it kept."""

    @abc.abstractmethod
    def backward(
        self,
        design: PyTree,
        rows: Estimate,
        u: Float[Array, "samples m"],
        count: Int[Array, ""] | None = None,
    ) -> Estimate:
        """`rows` go one step past the log's end. What was sampled there must not be used.

        With a `count`, the log ends after so many of the `rows`, and the rest is padding.
        """
