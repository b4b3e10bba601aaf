"""Lists of poles: reading them, pairing them, and checking that a design reached them."""

import numpy as np
import scipy.optimize
from jaxtyping import Complex

from ..errors import InputError, UnstableError, warn
from ..numerics.arrays import Array, ComplexLike
from ..numerics.printing import show
from ..numerics.tracing import is_traced, namespace
from .observability import growth

# A pole that is missed by more than this, relatively, is reported.
TOLERANCE = 1e-6


def as_poles(poles: ComplexLike, name: str = "poles") -> Array:
    try:
        array = namespace(poles).asarray(poles)
        array = array.astype(complex if np.iscomplexobj(array) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {poles!r}.") from None
    if array.ndim > 1 or not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} must be one finite number or a flat list of them, not {poles}.")
    return array


def check_conjugate(poles: Array) -> None:
    if len(poles) and (distances := match(poles, np.conj(poles))[1]).max() > 1e-6:
        raise InputError(
            f"The pole {show(poles[distances.argmax()])} has no conjugate, so no real gain gives "
            "it. List complex poles in pairs."
        )


def check_design(error_matrix: Array, poles: Array | None, discrete: bool, warn: bool) -> None:
    """Refuse an unstable error and, if `warn`, report the `poles` that it was meant to have."""
    if poles is not None:
        check_conjugate(poles)
        _check_stable(np.diag(poles), discrete)
        if warn:
            report_missed(error_matrix, poles, discrete)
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


def report_missed(error_matrix: Array, poles: Array, discrete: bool) -> None:
    if len(poles) and (excess := misses(error_matrix, poles, discrete, TOLERANCE)).max() > 1:
        worst, modes = poles[excess.argmax()], np.linalg.eigvals(np.nan_to_num(error_matrix))
        reached = modes[match(poles, modes)[0][excess.argmax()]]
        warn(
            f"{(excess > 1).sum()} pole(s) were not achieved: {show(worst)} came out as "
            f"{show(reached, 9)}. They are too sensitive to rounding. Move the plant's poles "
            "less, measure more outputs, or use kalman_gain."
        )


def in_pairs(poles: Array) -> Complex[Array, " order"]:
    """Ordered so that neighbours are both real or conjugate; an odd one out comes last."""
    xp, even = namespace(poles), len(poles) // 2 * 2
    poles = poles + 0j
    a, b, odd = poles[0:even:2], poles[1:even:2], poles[even:]
    conjugate = xp.abs(a - xp.conj(b)) <= 1e-6 * xp.abs(a)
    paired = xp.all(conjugate | xp.isreal(a) & xp.isreal(b)) & xp.all(xp.isreal(odd))
    # Sorting by imaginary part puts each pole opposite its conjugate, and real ones between.
    by_height = xp.lexsort((xp.real(poles) * xp.sign(xp.imag(poles)), xp.imag(poles)))
    folded = np.ravel(np.stack([np.arange(len(poles))[::-1], np.arange(len(poles))], 1))
    return xp.where(paired, poles, poles[by_height[folded[: len(poles)]]])


def match(wanted: Array, found: Array) -> tuple[Array, Array]:
    """For each wanted value, the index of its own partner in `found`, and how far off that is."""
    distance = np.abs(wanted[:, None] - found[None])
    rows, partners = scipy.optimize.linear_sum_assignment(distance)
    return partners, distance[rows, partners] / (np.abs(found).max() or 1.0)


def misses(error_matrix: Array, poles: Array, discrete: bool, tolerance: float) -> Array:
    """Each pole's miss, over what is tolerated. Rounding splits an m-fold pole by its m-th root."""
    if not np.isfinite(error_matrix).all():
        return np.full(len(poles), np.inf)
    modes = np.linalg.eigvals(error_matrix)
    sizes = np.abs(poles - discrete)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    repeats = (np.abs(poles[:, None] - poles[None]) <= 0.01 * sizes[:, None]).sum(axis=1)
    allowed = np.where(repeats > 1, (1e-4 * tolerance) ** (1 / repeats), tolerance)
    return np.abs(modes[match(poles, modes)[0]] - poles) / sizes / allowed


def reaches(modes: Array, poles: Array, discrete: bool) -> bool:
    """Whether each of the `poles` is among the `modes`."""
    if not 0 < len(poles) <= len(modes):
        return False
    return bool(misses(np.diag(modes), poles, discrete, TOLERANCE).max() <= 1)
