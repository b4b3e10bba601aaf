"""What `smooth` needs of an observer."""

import abc

from jaxtyping import Float, PyTree

from ..data.estimates import Estimate
from ..numerics.arrays import Array
from .observer import AbstractObserver


class AbstractSmoother(AbstractObserver):
    """A forward pass, which is run as any observer is, and a backward pass over what it kept."""

    @abc.abstractmethod
    def backward(self, design: PyTree, rows: Estimate, u: Float[Array, "samples m"]) -> Estimate:
        """`rows` go one step past the log's end. What was sampled there must not be used."""
