"""The values that a tunable parameter may take. Observers declare them; tuning obeys them."""

import math
from dataclasses import dataclass

from ..numerics.arrays import ArrayLike


@dataclass(frozen=True)
class Real:
    """Any value between the bounds, searched on a linear scale.

    `scale` is a typical size for each entry. `basins` says that the loss has several minima
    along this parameter, so that tuning should try several starts. A user's bounds replace
    these, but cannot pass an `upper` that is `hard`.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    scale: ArrayLike | None = None
    basins: bool = False
    hard: bool = False


@dataclass(frozen=True)
class Positive:
    """Positive values between the bounds, searched on a logarithmic scale."""

    lower: ArrayLike = 0.0
    upper: ArrayLike = math.inf
    basins: bool = False
    hard: bool = False


@dataclass(frozen=True)
class Poles:
    """Stable poles, real or in conjugate pairs, bounded in radius and damping ratio.

    The lower radius also bounds the decay rate of a complex pair.
    Discrete poles z are bounded through s = ln z, in radians per sample.
    """

    radius: tuple[float, float] = (0.0, math.inf)
    damping: float = 0.3
    discrete: bool = False
    basins: bool = False

    @staticmethod
    def sampled_at(dt: float, discrete: bool = False) -> "Poles":
        """Every pole that samples `dt` apart can resolve, down to all but deadbeat."""
        if discrete:
            return Poles((0.0, 8.0), discrete=True)
        return Poles((0.0, math.pi / dt))


@dataclass(frozen=True)
class Polynomial:
    """Coefficients c for which sⁿ + sign·(c₁sⁿ⁻¹ + … + cₙ) has its roots among `poles`.

    If the parameter named `scaled_by` is tuned too, cₙ stays fixed: the two are redundant.
    """

    poles: Poles
    sign: int = 1
    scaled_by: str | None = None


Domain = Real | Positive | Poles | Polynomial
