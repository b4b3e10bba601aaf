"""The sinusoid observer's default filters, and the checks on those that users give."""

import numpy as np
from jaxtyping import Float

from ...design.observability import find_staircase
from ...errors import InputError, UnstableError
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import finite, positive, vector
from ...numerics.printing import show
from ...numerics.tracing import is_traced

# The default memory, in cycles of the band's low edge.
MEMORY_CYCLES = 5.0


def checked_band(band: ArrayLike) -> tuple[float, float]:
    edges = vector(band, "band", 2)
    if is_traced(edges) or not 0 < edges[0] < edges[1]:
        raise InputError(f"band must be (low, high) in rad/s, with 0 < low < high, not {band}.")
    return float(edges[0]), float(edges[1])


def unit_of(band: tuple[float, float]) -> float:
    """The frequency that counts as one, so that the time scale does not matter."""
    return float(np.sqrt(band[0] * band[1]))


def spread_over(band: tuple[float, float], points: int) -> Float[Array, " points"]:
    """The middles of equal parts of the band, on a log scale."""
    return np.geomspace(*band, 2 * points + 1)[1::2]


def checked_gamma(gamma: ArrayLike, size: int) -> Array:
    """One number, a diagonal, or a full matrix only where it is not diagonal."""
    gamma = finite(gamma, "gamma")
    if gamma.shape not in ((), (size,), (size, size)):
        raise InputError(f"gamma must be one number, {size} of them, or a {size} × {size} matrix.")
    if gamma.ndim == 2 and not is_traced(gamma) and not (gamma - np.diag(np.diag(gamma))).any():
        return np.diag(gamma).copy()
    return gamma


def check_gamma(gamma: Array) -> None:
    if gamma.ndim < 2:
        positive(gamma, "gamma", scalar=False)
    elif np.linalg.eigvalsh(gamma + gamma.T)[0] <= 0:
        raise InputError("gamma must be positive definite.")


def check_hurwitz(poles: Array, name: str) -> None:
    if np.real(poles).max() >= -1e-12 * np.abs(poles).max():
        raise UnstableError(
            f"{name} is not Hurwitz: it has a pole at {show(poles[np.real(poles).argmax()])}. "
            "Every pole needs a negative real part; leave it out to have it chosen from the band."
        )


def check_controllable(F: Array, G: Array) -> None:
    if find_staircase(F.T, G[None]).order < len(F):
        raise InputError("(F, G) must be controllable. Change G, or leave both out.")


def check_zeros(b: Array) -> None:
    if not b.any():
        raise InputError("b is zero, so the disturbance does not reach the plant.")
    for zero in np.roots(b):
        # The value on the axis is tested, since rounding pushes a repeated zero off it.
        s = 1j * abs(zero.imag)
        if abs(np.polyval(b, s)) <= 1e-9 * np.polyval(np.abs(b), abs(s)):
            raise InputError(
                f"The plant has a zero at {show(s)}, on the imaginary axis, so a disturbance of "
                "that frequency never shows in y. Measure another output, or model the damping."
            )
