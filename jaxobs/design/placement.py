"""Pole placement for A − LC that takes repeated poles and several outputs, and has gradients.

Each independent output heads a chain of staircase levels, and each chain gets its own share of
the poles: Ackermann's formula in product form, once per chain. Decoupled axes stay decoupled.
Where that proves too ill conditioned, the gain is built on SciPy's robust eigenvectors instead.
"""

import warnings
from typing import Any

import equinox as eqx
import numpy as np
import scipy.optimize
from jaxtyping import Complex, Float

from ..errors import InputError
from ..numerics.arrays import Array, ComplexLike
from ..numerics.matrices import least_squares
from ..numerics.tracing import known, namespace
from ..plants.linear import LinearPlant, require_linear
from .observability import StaircaseForm, find_staircase, hidden_modes
from .poles import TOLERANCE, as_poles, check_conjugate, in_pairs, match, misses, report_missed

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
    if (values := known((A - gain @ C, movable))) is not None:
        report_missed(*values, plant.dt is not None)
    return gain


def error_pair(plant: LinearPlant, form: str) -> tuple[Array, Array]:
    """The pair for which the observer's error matrix is A − LC."""
    check_form(form)
    plant = plant.augmented()
    return plant.A, plant.C @ plant.A if plant.dt is not None and form == "filter" else plant.C


def check_form(form: str) -> None:
    if form not in ("filter", "predictor"):
        raise InputError(f"form must be 'filter' or 'predictor', not {form!r}.")


class Placement(eqx.Module):
    """A smooth map from (A, C, poles) to the gain, for pairs of one structure."""

    stairs: StaircaseForm = eqx.field(static=True)
    # Left eigenvectors to stay close to; a conjugate pair as its real and imaginary parts.
    eigenvectors: Float[Array, "order order"] | None = None

    def as_choices(self) -> dict[str, Any]:
        return {"stairs": self.stairs, "eigenvectors": self.eigenvectors}

    @staticmethod
    def from_choices(saved: dict[str, Any]) -> "Placement":
        vectors = saved["eigenvectors"]
        stairs = StaircaseForm.from_saved(saved["stairs"])
        return Placement(stairs, None if vectors is None else np.array(vectors))

    def __call__(self, A: Array, C: Array, poles: Array) -> Float[Array, "n p"]:
        stairs, xp = self.stairs, namespace(A, C, poles, self)
        if not stairs.order:
            return xp.zeros(C.T.shape)
        basis, H, C0 = stairs.reduced(A, C)
        if self.eigenvectors is None:
            gain = _by_chains(H, stairs.picks, in_pairs(poles))
        else:
            gain = _by_eigenvectors(H, C0.shape[1], in_pairs(poles), self.eigenvectors)
        gain = basis.T @ gain @ least_squares(C0, np.eye(len(C0)))
        return gain * np.outer(stairs.state_scale, stairs.output_weight)

    def poles(self, A: Array, C: Array, gain: Array) -> Complex[Array, " order"]:
        """The poles that `gain` gives the observable part."""
        error = self.movable(A, C, A - gain @ C)
        return in_pairs(namespace(error).linalg.eigvals(error))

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
    """Decide the structure on the host, or take the `saved` one.

    Also returns the poles, one for each movable mode.
    """
    pair, n = known((A, C)), len(A)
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
        return Placement(StaircaseForm((1.0,) * n, (1.0,), ((0,),) * n)), _sized(poles, n, n)
    stairs = find_staircase(*pair, noise)
    hidden = hidden_modes(*pair, stairs, discrete)
    if not hidden.detectable:
        raise InputError(f"No gain makes the error decay. {hidden} Add a sensor that does.")
    if poles is None:
        return Placement(stairs), None
    moved = _sized(poles, stairs.order, n)
    if len(moved) > stairs.order:
        wanted = known(moved)
        if wanted is None or (found := match(hidden.modes, wanted))[1].max() > TOLERANCE:
            raise InputError(
                f"{hidden} No gain moves such a mode. Add a sensor, or give only the "
                f"{stairs.order} pole(s) that can move."
            )
        moved = moved[np.delete(np.arange(n), found[0])]
    placement, wanted = Placement(stairs), known(moved)
    if wanted is not None:
        check_conjugate(wanted)
        if stairs.order and len(stairs.picks[0]) > 1:
            placement = _more_accurate(placement, *pair, wanted, discrete)
    return placement, moved


def _by_chains(H: Array, picks: tuple[tuple[int, ...], ...], poles: Array) -> Array:
    """The gain on level 0 of a staircase."""
    xp, sizes = namespace(H, poles), [len(picked) for picked in picks]
    starts, identity = np.cumsum([0, *sizes]), np.eye(len(H))
    # A row that no row of the next level continues is the far end of a chain.
    ends = [
        (identity[starts[k] + row], k + 1)
        for k in reversed(range(len(sizes)))
        for row in range(sizes[k])
        if k + 1 == len(sizes) or row not in picks[k + 1]
    ]
    vectors: list[Any] = [vector for vector, _ in ends]
    left, images = [length for _, length in ends], {}
    pairs = iter([(poles[k], poles[k + 1]) for k in range(0, len(poles) - 1, 2)])
    # Dealing the pairs out in turn keeps neighbouring poles in different chains.
    while max(left) > 1:
        for chain in (c for c in range(len(ends)) if left[c] > 1):
            a, b = next(pairs)
            centre, vector = (a + b).real / 2, vectors[chain]
            once = H @ vector - centre * vector
            twice = H @ once - centre * once - ((a - b) ** 2).real / 4 * vector
            left[chain] -= 2
            if left[chain]:
                vectors[chain] = twice / xp.linalg.norm(twice)
            else:
                vectors[chain], images[chain] = once, twice
    odd = [chain for chain in range(len(ends)) if left[chain]]
    for chain in odd:
        vectors[chain] = vectors[chain] / xp.linalg.norm(vectors[chain][: sizes[0]])
    for first, second, (a, b) in zip(odd[0::2], odd[1::2], pairs, strict=False):
        v, w = vectors[first], vectors[second]
        images[first] = H @ v - a.real * v + a.imag * w
        images[second] = H @ w - b.real * w + b.imag * v
    if len(odd) % 2:
        images[odd[-1]] = H @ vectors[odd[-1]] - poles[-1].real * vectors[odd[-1]]
    seen = xp.stack([vector[: sizes[0]] for vector in vectors])
    return xp.linalg.solve(seen, xp.stack([images[chain] for chain in range(len(ends))])).T


def _by_eigenvectors(H: Array, outputs: int, poles: Array, reference: Array) -> Array:
    xp, size = namespace(H, poles, reference), len(H)
    first = np.arange(size) // 2 * 2
    imaginary = reference[np.minimum(first + 1, size - 1)] * xp.sign(xp.imag(poles))[:, None]
    mixed = reference[first] + 1j * imaginary
    wanted = xp.where((xp.imag(poles) == 0)[:, None], reference, mixed)[:, None, :]
    shifted = H[None] - poles[:, None, None] * np.eye(size)[None]
    # A left eigenvector must annul every column that the gain cannot change.
    fixed = xp.linalg.qr(shifted[:, :, outputs:])[0]
    rows = wanted - wanted @ fixed @ xp.conj(xp.swapaxes(fixed, 1, 2))
    return xp.linalg.solve(rows[:, 0], (rows @ shifted[:, :, :outputs])[:, 0]).real


def _more_accurate(
    chains: Placement, A: Array, C: Array, poles: Array, discrete: bool
) -> Placement:
    def excess(placement: Placement) -> float:
        try:
            return float(misses(A - placement(A, C, poles) @ C, poles, discrete, _RETRY).max())
        except np.linalg.LinAlgError:
            return np.inf

    if excess(chains) <= 1:
        return chains
    (_, H, C0), paired = chains.stairs.reduced(A, C), in_pairs(poles)
    try:
        with warnings.catch_warnings(action="ignore"):
            # A sweep costs n⁵, and the first few do most of the good.
            sweeps, outputs = int(np.clip(4000 / len(H) ** 2, 1, 30)), np.eye(len(H), C0.shape[1])
            # SciPy imports this part on first use, which spares most runs a second.
            robust: Any = scipy.signal.place_poles(H.T, outputs, paired, maxiter=sweeps)
    except ValueError:  # It refuses poles repeated more often than there are outputs.
        return chains
    upper = np.where(np.imag(paired) < 0, np.conj(paired), paired)
    vectors = robust.X.T[match(paired, robust.requested_poles)[0]]
    vectors = np.where((upper == paired)[:, None], vectors, np.conj(vectors))
    second = (np.arange(len(H)) % 2 == 1) & (np.imag(paired) != 0)
    reference = np.where(second[:, None], np.roll(vectors, 1, axis=0).imag, vectors.real)
    return min(chains, Placement(chains.stairs, reference), key=excess)


def _sized(poles: ComplexLike, movable: int, total: int) -> Array:
    poles = as_poles(poles)
    if poles.ndim == 0:
        return poles * np.ones(movable)
    if len(poles) not in (movable, total):
        raise InputError(
            f"Give {movable} pole(s), one for each state or disturbance that is estimated, or one "
            f"number for all; there are {len(poles)}."
        )
    return poles
