"""Lists of poles: reading them, pairing them, and checking that a design reached them."""

import numpy as np
import scipy.optimize
from jaxtyping import Complex

from ..errors import InputError, UnstableError, warn
from ..numerics.arrays import Array, ComplexLike, is_traced, namespace
from ..numerics.printing import show
from .observability import growth

# A pole that is missed by more than this, relatively, is reported.
POLE_TOLERANCE = 1e-6


def as_poles(poles: ComplexLike, name: str = "poles") -> Array:
    try:
        array = namespace(poles).asarray(poles)
        array = array.astype(complex if np.iscomplexobj(array) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {poles!r}.") from None
    if array.ndim > 1 or not (is_traced(array) or np.isfinite(array).all()):
        raise InputError(f"{name} must be one finite number or a flat list of them, not {poles}.")
    return array


def check_conjugate(poles: Array) -> None:
    if not len(poles):
        return
    _, distances = match_poles(poles, np.conj(poles))
    if distances.max() > 1e-6:
        raise InputError(
            f"The pole {show(poles[distances.argmax()])} has no conjugate, so no real gain gives "
            "it. List complex poles in pairs."
        )


def check_design(error_matrix: Array, poles: Array | None, discrete: bool, warn: bool) -> None:
    """Refuse unstable error dynamics and, if `warn`, warn of any `poles` that they miss."""
    if poles is not None:
        check_conjugate(poles)
        _check_stable(np.diag(poles), discrete)
        if warn:
            warn_of_missed_poles(error_matrix, poles, discrete)
    _check_stable(error_matrix, discrete)


def _check_stable(error_matrix: Array, discrete: bool) -> None:
    finite = np.isfinite(error_matrix).all()
    modes = np.linalg.eigvals(error_matrix) if finite else np.array([np.inf])
    if len(modes) and growth(modes, discrete).max() >= 0:
        region = "inside the unit circle" if discrete else "in the left half-plane"
        raise UnstableError(
            f"The observer's error would not decay: it has a pole at "
            f"{show(modes[growth(modes, discrete).argmax()])}. Every pole must lie {region}; "
            "kalman_gain gives a stable gain where placement is too sensitive."
        )


def warn_of_missed_poles(error_matrix: Array, poles: Array, discrete: bool) -> None:
    if not len(poles):
        return
    excess = pole_errors(error_matrix, poles, discrete, POLE_TOLERANCE)
    if excess.max() > 1:
        worst = excess.argmax()
        modes = np.linalg.eigvals(np.nan_to_num(error_matrix))
        reached = modes[match_poles(poles, modes)[0][worst]]
        warn(
            f"{(excess > 1).sum()} pole(s) were not achieved: {show(poles[worst])} came out as "
            f"{show(reached, 9)}. They are too sensitive to rounding. Move the plant's poles "
            "less, measure more outputs, or use kalman_gain."
        )


def in_conjugate_pairs(poles: Array) -> Complex[Array, " order"]:
    """The poles, ordered in pairs that are both real or conjugate. An odd one out comes last."""
    xp = namespace(poles)
    even = len(poles) // 2 * 2
    poles = poles + 0j
    a, b, odd = poles[0:even:2], poles[1:even:2], poles[even:]
    conjugate = xp.abs(a - xp.conj(b)) <= 1e-6 * xp.abs(a)
    paired = xp.all(conjugate | (xp.isreal(a) & xp.isreal(b))) & xp.all(xp.isreal(odd))
    # Sorting by imaginary part puts each pole opposite its conjugate, and real ones between.
    by_height = xp.lexsort((xp.real(poles) * xp.sign(xp.imag(poles)), xp.imag(poles)))
    # The last, the first, the last but one, the second, and so on.
    folded = np.ravel(np.stack([np.arange(len(poles))[::-1], np.arange(len(poles))], 1))
    return xp.where(paired, poles, poles[by_height[folded[: len(poles)]]])


def match_poles(wanted: Array, found: Array) -> tuple[Array, Array]:
    """Pair poles one to one: the index in `found` of each wanted one, and its relative distance."""
    distance = np.abs(wanted[:, None] - found[None])
    rows, partners = scipy.optimize.linear_sum_assignment(distance)
    return partners, distance[rows, partners] / (np.abs(found).max() or 1.0)


def pole_errors(error_matrix: Array, poles: Array, discrete: bool, tolerance: float) -> Array:
    """How far each pole is from its eigenvalue, as a multiple of the distance that is tolerated."""
    if not np.isfinite(error_matrix).all():
        return np.full(len(poles), np.inf)
    modes = np.linalg.eigvals(error_matrix)
    sizes = np.abs(poles - 1 if discrete else poles)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    # A rounding error splits an m-fold pole by its m-th root.
    repeats = (np.abs(poles[:, None] - poles[None]) <= 0.01 * sizes[:, None]).sum(axis=1)
    allowed = np.where(repeats > 1, (1e-4 * tolerance) ** (1 / repeats), tolerance)
    return np.abs(modes[match_poles(poles, modes)[0]] - poles) / sizes / allowed


def reaches(modes: Array, poles: Array, discrete: bool) -> bool:
    """Whether each of the `poles` is among the `modes`."""
    if not 0 < len(poles) <= len(modes):
        return False
    return bool(pole_errors(np.diag(modes), poles, discrete, POLE_TOLERANCE).max() <= 1)
