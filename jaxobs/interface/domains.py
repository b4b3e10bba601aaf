"""The values that a tunable parameter may take. Observers declare them; tuning obeys them."""

import math
from dataclasses import dataclass

from ..numerics.arrays import ArrayLike


@dataclass(frozen=True)
class Real:
    """The domain of a parameter that is searched on a linear scale.

    Observers declare domains in `domains`, and `tune` takes them in `bounds`.

    Args:
        lower: The least value: one number, or one for each entry.
        upper: The greatest.
        scale: A typical size for each entry. By default it is found from the value and the loss.
        basins: Whether the loss has several minima along it, so that tuning tries several starts.
        hard: Whether `upper` is a limit that a user's bounds cannot pass.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    scale: ArrayLike | None = None
    basins: bool = False
    hard: bool = False


@dataclass(frozen=True)
class Positive:
    """The domain of a positive parameter, which is searched on a logarithmic scale.

    Args:
        lower: The least value: one number, or one for each entry.
        upper: The greatest.
        basins: Whether the loss has several minima along it, so that tuning tries several starts.
        hard: Whether `upper` is a limit that a user's bounds cannot pass.
    """

    lower: ArrayLike = 0.0
    upper: ArrayLike = math.inf
    basins: bool = False
    hard: bool = False


@dataclass(frozen=True)
class Poles:
    """The domain of stable poles, which are real or come in conjugate pairs.

    Args:
        radius: The least and greatest |s| in rad/s. The least also bounds a pair's decay rate.
        damping: The least damping ratio.
        discrete: Whether the poles are z, and bounded through s = ln z, in radians a sample.
        basins: Whether the loss has several minima, so that tuning tries several starts.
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
    """The domain of coefficients c, by the roots of sⁿ + sign·(c₁sⁿ⁻¹ + … + cₙ).

    Args:
        poles: Where those roots may lie.
        sign: 1 or −1.
        scaled_by: The name of a parameter that scales all the roots. If it is tuned too, cₙ stays
            fixed, since the two are redundant.
    """

    poles: Poles
    sign: int = 1
    scaled_by: str | None = None


@dataclass(frozen=True)
class Covariance:
    """The domain of a covariance, which keeps its form and its zeros. Its variances are bounded."""

    lower: ArrayLike = 0.0
    upper: ArrayLike = math.inf
    hard: bool = False


Domain = Real | Positive | Poles | Polynomial | Covariance
