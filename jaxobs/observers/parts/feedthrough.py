"""Taking the input's direct effect out of a sample."""

from jaxtyping import Float

from ...interface.samples import Sample
from ...numerics.arrays import Array
from ...numerics.matrices import product
from ...plants.linear import LinearPlant


def less_feedthrough(plant: LinearPlant, sample: Sample) -> Float[Array, " p"]:
    """y − Du."""
    return sample.y - product(plant.D, sample.u_now)
