"""Pole placement for A − LC that takes repeated poles and several outputs, and has gradients.

Each independent output heads a chain of staircase levels, and each chain gets its own share of
the poles: Ackermann's formula in product form, once per chain. Decoupled axes stay decoupled.
Where that proves too ill conditioned, the gain comes from eigenvector assignment instead, with the
eigenvectors of SciPy's robust `place_poles` (the method of Tits and Yang).
"""

import warnings
from typing import Any

import equinox as eqx
import numpy as np
import scipy.optimize
from jaxtyping import Complex, Float

from ..errors import InputError
from ..numerics.arrays import Array, ComplexLike, concrete, namespace
from ..numerics.matrices import least_squares
from ..plants.linear import LinearPlant, require_linear
from .observability import Observability, StaircaseForm, find_staircase, hidden_modes
from .poles import (
    POLE_TOLERANCE,
    as_poles,
    check_conjugate,
    in_conjugate_pairs,
    match_poles,
    pole_errors,
    warn_of_missed_poles,
)

# The relative miss above which the robust method is tried.
_RETRY = 1e-10


def place(plant: LinearPlant, poles: ComplexLike, *, form: str = "filter") -> Float[Array, "n p"]:
    """Find the observer gain that gives the error chosen poles.

    With several outputs many gains do, and which one comes back can depend on the plant's units.
    Poles that rounding keeps from being reached raise an `AccuracyWarning`.

    Args:
        plant: The plant. Each of its disturbances adds a pole, after those of its states.
        poles: Real or in conjugate pairs, repeated or not. One number serves for all.
        form: In discrete time, "filter" or "predictor", as for `LuenbergerObserver`.

    Returns:
        The gain L, which is differentiable in the poles and the plant.

    Examples:
        >>> import jaxobs as jo
        >>> mass = jo.LinearPlant([[0, 1], [0, 0]], None, [1, 0])
        >>> jo.place(mass, poles=(-1, -2)).round(9).ravel().tolist()
        [3.0, 2.0]
    """
    A, C = error_pair(require_linear(plant, "place"), form)
    placement, movable = design_placement(A, C, poles, plant.dt is not None)
    if placement is None or movable is None:
        raise InputError("Give the poles to place.")
    gain = placement(A, C, movable)
    values = concrete((A - gain @ C, movable))
    if values is not None:
        warn_of_missed_poles(*values, plant.dt is not None)
    return gain


def error_pair(plant: LinearPlant, form: str) -> tuple[Array, Array]:
    """The pair for which the observer's error matrix is A − LC."""
    check_form(form)
    plant = plant.augmented()
    if plant.dt is not None and form == "filter":
        return plant.A, plant.C @ plant.A
    return plant.A, plant.C


def check_form(form: str) -> None:
    if form not in ("filter", "predictor"):
        raise InputError(f"form must be 'filter' or 'predictor', not {form!r}.")


class Placement(eqx.Module):
    """A smooth map from (A, C, poles) to the gain, for pairs of one structure."""

    stairs: StaircaseForm = eqx.field(static=True)
    # Left eigenvectors to stay close to; a conjugate pair as its real and imaginary parts.
    eigenvectors: Float[Array, "order order"] | None = None

    def as_choices(self) -> dict[str, Any]:
        """The structure as `save` writes it, and as `from_choices` reads it."""
        return {"stairs": self.stairs, "eigenvectors": self.eigenvectors}

    @staticmethod
    def from_choices(saved: dict[str, Any]) -> "Placement":
        vectors = saved["eigenvectors"]
        stairs = StaircaseForm.from_saved(saved["stairs"])
        return Placement(stairs, None if vectors is None else np.array(vectors))

    def __call__(self, A: Array, C: Array, poles: Array) -> Float[Array, "n p"]:
        stairs = self.stairs
        if not stairs.order:
            return namespace(A, C, poles, self).zeros(C.T.shape)
        basis, H, C0 = stairs.reduced(A, C)
        if self.eigenvectors is None:
            gain = _by_chains(H, stairs.picks, in_conjugate_pairs(poles))
        else:
            gain = _by_eigenvectors(H, C0.shape[1], in_conjugate_pairs(poles), self.eigenvectors)
        gain = basis.T @ gain @ least_squares(C0, np.eye(len(C0)))
        return gain * np.outer(stairs.state_scale, stairs.output_weight)

    def poles(self, A: Array, C: Array, gain: Array) -> Complex[Array, " order"]:
        """The poles that `gain` gives the observable part."""
        error = self.movable(A, C, A - gain @ C)
        return in_conjugate_pairs(namespace(error).linalg.eigvals(error))

    def movable(self, A: Array, C: Array, error: Array) -> Float[Array, "order order"]:
        """The observable part of an `error` matrix."""
        basis = self.stairs.basis(*self.stairs.balanced(A, C))
        return basis @ self.stairs.balanced(error, C)[0] @ basis.T


def design_placement(
    A: Array,
    C: Array,
    poles: ComplexLike | None,
    discrete: bool,
    noise: Array | float = 0.0,
    saved: dict[str, Any] | None = None,
) -> tuple[Placement | None, Array | None]:
    """The placement for (A, C), and the poles with one for each mode that a gain can move.

    The structure is decided on the host, unless it is `saved`. `noise` is as in `find_staircase`.
    """
    n = len(A)
    pair = concrete((A, C))
    if saved is not None:
        return Placement.from_choices(saved), None if poles is None else as_poles(poles)
    if pair is None:
        if poles is None:
            return None, None
        if len(C) > 1:
            raise InputError(
                "Placing poles with several outputs needs the plant's structure, which is hidden "
                "under jit and vmap. Build the observer outside, and call its replace() inside."
            )
        # An observable plant with one output can only be a single chain.
        chain = StaircaseForm(state_scale=(1.0,) * n, output_weight=(1.0,), picks=((0,),) * n)
        return Placement(chain), _broadcast_poles(poles, n, n)
    stairs = find_staircase(*pair, noise)
    hidden = hidden_modes(*pair, stairs, discrete)
    if not hidden.detectable:
        raise InputError(f"No gain makes the error decay. {hidden} Add a sensor that does.")
    if poles is None:
        return Placement(stairs), None
    moved = _broadcast_poles(poles, stairs.order, n)
    if len(moved) > stairs.order:
        moved = _without_hidden_modes(moved, hidden)
    placement = Placement(stairs)
    wanted = concrete(moved)
    if wanted is not None:
        check_conjugate(wanted)
        if stairs.order and len(stairs.picks[0]) > 1:
            placement = _more_exact(placement, *pair, wanted, discrete)
    return placement, moved


def _without_hidden_modes(poles: Array, hidden: Observability) -> Array:
    """The poles that are left to place, from a list that must include the hidden modes."""
    values = concrete(poles)
    if values is not None:
        partners, distances = match_poles(hidden.modes, values)
        if distances.max() <= POLE_TOLERANCE:
            return poles[np.delete(np.arange(len(poles)), partners)]
    raise InputError(
        f"{hidden} No gain moves such a mode. Add a sensor, or give only the "
        f"{len(poles) - len(hidden.modes)} pole(s) that can move."
    )


def _by_chains(H: Array, picks: tuple[tuple[int, ...], ...], poles: Array) -> Array:
    """The gain on level 0 of the staircase H, by Ackermann's formula for each chain.

    From a chain's far end, each factor (H − pole) moves a vector one level nearer the outputs.
    All factors but the last give `vectors`, and all of them `images`: gain · vector = image.
    """
    xp = namespace(H, poles)
    sizes = [len(picked) for picked in picks]
    starts = np.cumsum([0, *sizes])
    vectors: list[Any] = []
    left = []  # How many poles each chain has yet to get.
    for level in reversed(range(len(sizes))):
        for row in range(sizes[level]):
            # A row that no row of the next level continues is the far end of a chain.
            if level + 1 == len(sizes) or row not in picks[level + 1]:
                vectors.append(np.eye(len(H))[starts[level] + row])
                left.append(level + 1)
    chains = range(len(vectors))
    images = {}
    pairs = iter([(poles[k], poles[k + 1]) for k in range(0, len(poles) - 1, 2)])
    # Dealing the pairs out in turn keeps neighbouring poles in different chains.
    while max(left) > 1:
        for chain in (c for c in chains if left[c] > 1):
            # (H − a)(H − b) = (H − centre)² − (a − b)²/4, which is real.
            a, b = next(pairs)
            centre = (a + b).real / 2
            once = H @ vectors[chain] - centre * vectors[chain]
            twice = H @ once - centre * once - ((a - b) ** 2).real / 4 * vectors[chain]
            left[chain] -= 2
            if left[chain]:
                vectors[chain] = twice / xp.linalg.norm(twice)
            else:
                vectors[chain], images[chain] = once, twice
    # Chains of odd length lack one pole each, so two of them share a pair.
    odd = [chain for chain in chains if left[chain]]
    for chain in odd:
        vectors[chain] = vectors[chain] / xp.linalg.norm(vectors[chain][: sizes[0]])
    for first, second, (a, b) in zip(odd[0::2], odd[1::2], pairs, strict=False):
        v, w = vectors[first], vectors[second]
        images[first] = H @ v - a.real * v + a.imag * w
        images[second] = H @ w - b.real * w + b.imag * v
    if len(odd) % 2:
        images[odd[-1]] = H @ vectors[odd[-1]] - poles[-1].real * vectors[odd[-1]]
    seen = xp.stack([vector[: sizes[0]] for vector in vectors])
    return xp.linalg.solve(seen, xp.stack([images[chain] for chain in chains])).T


def _by_eigenvectors(H: Array, outputs: int, poles: Array, reference: Array) -> Array:
    """The gain on level 0 of H, whose left eigenvectors are the nearest possible to `reference`."""
    xp = namespace(H, poles, reference)
    size = len(H)
    # A conjugate pair's vectors are put together from its two rows of `reference`.
    first = np.arange(size) // 2 * 2
    imaginary = reference[np.minimum(first + 1, size - 1)] * xp.sign(xp.imag(poles))[:, None]
    mixed = reference[first] + 1j * imaginary
    wanted = xp.where((xp.imag(poles) == 0)[:, None], reference, mixed)[:, None, :]
    shifted = H[None] - poles[:, None, None] * np.eye(size)[None]
    # A left eigenvector must annul every column that the gain cannot change.
    fixed = xp.linalg.qr(shifted[:, :, outputs:])[0]
    rows = wanted - wanted @ fixed @ xp.conj(xp.swapaxes(fixed, 1, 2))
    return xp.linalg.solve(rows[:, 0], (rows @ shifted[:, :, :outputs])[:, 0]).real


def _more_exact(chains: Placement, A: Array, C: Array, poles: Array, discrete: bool) -> Placement:
    """`chains`, or eigenvector assignment where that reaches the poles better."""

    def excess(placement: Placement) -> float:
        try:
            return float(pole_errors(A - placement(A, C, poles) @ C, poles, discrete, _RETRY).max())
        except np.linalg.LinAlgError:
            return np.inf

    if excess(chains) <= 1:
        return chains
    _, H, C0 = chains.stairs.reduced(A, C)
    paired = in_conjugate_pairs(poles)
    outputs = np.eye(len(H), C0.shape[1])
    # A sweep costs n⁵, and the first few do most of the good.
    sweeps = int(np.clip(4000 / len(H) ** 2, 1, 30))
    try:
        with warnings.catch_warnings(action="ignore"):
            # SciPy imports this part on first use, which spares most runs a second.
            robust: Any = scipy.signal.place_poles(H.T, outputs, paired, maxiter=sweeps)
    except ValueError:  # It refuses poles repeated more often than there are outputs.
        return chains
    vectors = robust.X.T[match_poles(paired, robust.requested_poles)[0]]
    # Each pair keeps its upper pole's vector: the real part, and then the imaginary.
    vectors = np.where((np.imag(paired) < 0)[:, None], np.conj(vectors), vectors)
    second = (np.arange(len(H)) % 2 == 1) & (np.imag(paired) != 0)
    reference = np.where(second[:, None], np.roll(vectors, 1, axis=0).imag, vectors.real)
    return min(chains, Placement(chains.stairs, reference), key=excess)


def _broadcast_poles(poles: ComplexLike, movable: int, total: int) -> Array:
    poles = as_poles(poles)
    if poles.ndim == 0:
        return poles * np.ones(movable)
    if len(poles) not in (movable, total):
        raise InputError(
            f"Give {movable} pole(s), one for each state or disturbance that is estimated, or one "
            f"number for all; there are {len(poles)}."
        )
    return poles
