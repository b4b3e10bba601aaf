"""W's rank, what the operators do to noise and model error, and closed forms for an oscillator."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ...design.observability import observability
from ...errors import InputError
from ...interface.samples import buffer_slots
from ...numerics.arrays import Array, ArrayLike
from ...numerics.checks import count, finite, matrix, positive, vector
from ...numerics.matrices import balancing, expm_with
from ...numerics.printing import show
from ...plants.linear import LinearPlant, require_linear
from .equations import SampledStack, continuous_stack, is_square, left_inverse, sampled_stack
from .operators import AbstractOperator, Operators, as_operators, longest_memory

# W counts as singular below this, once each row and column is on its natural scale.
RANK_TOLERANCE = 1e-12
# Shares of the window at which the outputs' size is read. No round period lands on the middle one.
_PROBES = np.array([0, 0.37, 1])


class LeastSquaresAnalysis:
    """What a choice of least-squares operators does to noise and to model error.

    It can be made whether or not the observer exists.

    Args:
        plant: A continuous plant.
        operator: As for `LeastSquaresObserver`.
        dt: A sample time, to describe the operators' taps and not their continuous form.

    Attributes:
        W: The stacked rows C p(A).
        rank: Its rank.
        exists: Whether that is the number of states.
    """

    def __init__(
        self, plant: LinearPlant, operator: AbstractOperator | Operators, dt: float | None = None
    ) -> None:
        self._plant = require_linear(plant, "LeastSquaresAnalysis", discrete=False)
        self._operators = operators = as_operators(operator)
        self._dt = None if dt is None else float(positive(dt, "dt"))
        self._divided = is_square(plant, operators)
        stack = None
        if dt is not None:
            stack = sampled_stack(plant, operators, dt, self._slots, self._divided)
        self.W: Float[Array, "stacked n"] = self._stacked(plant)
        self.rank = int((singular_values(plant, operators, stack) > RANK_TOLERANCE).sum())
        self.exists = self.rank == plant.states

    def balanced(self) -> tuple[LinearPlant, Float[Array, "n n"]]:
        """The plant in the coordinates T x in which WᵀW = I, and T."""
        plant, T = self._plant, self._polar()[1]
        inverse = np.linalg.inv(T)
        A, B, C = T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse
        return LinearPlant(A, B, C, plant.D, G=T @ plant.G, G2=plant.G2), T

    def norms(self) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """‖p‖₂ and ‖p‖∞ of each operator."""
        if self._dt is None:
            two, infinity = zip(*(operator.norms() for operator in self._operators), strict=True)
            return np.concatenate(two), np.concatenate(infinity)
        taps = self._taps(divided=False)
        response = np.abs(np.fft.rfft(taps, 64 * taps.shape[1]))
        return np.sqrt((taps**2).sum(axis=1) / self._dt), response.max(axis=1)

    def energy_gain(self) -> float:
        """A bound on ‖e‖₂ / ‖v‖₂ for a disturbance v on y, in the balanced coordinates."""
        return float(np.linalg.norm(self.norms()[1]))

    def peak_gain(self) -> float:
        """A bound on ‖e‖∞ / ‖v‖₂, in the balanced coordinates."""
        return float(np.abs(self._polar()[0]).sum(axis=0).max() * self.norms()[0].max())

    def taps(self) -> Float[Array, "lags n p"]:
        """The observer as an FIR filter: without an input, x̂[k] = Σ taps[j] y[k − j]."""
        inverse, taps = self._inverse(), self._taps(self._divided)
        by_output = inverse.reshape(len(inverse), len(taps), -1)
        fir = np.einsum("nrp,rj->jnp", by_output, taps)
        return fir[: np.flatnonzero(fir.any(axis=(1, 2)))[-1] + 1]

    def noise_gain(self) -> Float[Array, " n"]:
        """Each state's RMS error per unit RMS of white noise on the samples."""
        return np.sqrt((self.taps() ** 2).sum(axis=(0, 2)))

    def symbol_sensitivity(self, dA: ArrayLike) -> Float[Array, "rows n n"]:
        """The derivative of each continuous symbol p(A), as A moves along `dA`."""
        n = self._plant.states
        doubled = self._doubled(dA, None).A
        symbols = np.concatenate([operator.symbols(doubled) for operator in self._operators])
        return symbols[:, :n, n:]

    def sensitivity(self, dA: ArrayLike, dC: ArrayLike | None = None) -> Float[Array, "n n"]:
        """S such that x̂ − x ≈ ε S x when the true plant has A + ε dA and C + ε dC."""
        moved = self._stacked(self._doubled(dA, dC), self._divided)
        return self._inverse() @ moved[:, self._plant.states :]

    def mismatch_error(self, true_plant: LinearPlant, x0: ArrayLike | None = None) -> float:
        """The lasting RMS‖x̂ − x‖ / RMS‖x‖ as `true_plant` oscillates freely from `x0`.

        `x0` matters only where there are several undamped oscillations.
        """
        n = self._plant.states
        require_linear(true_plant, "mismatch_error", discrete=False)
        if true_plant.C.shape != self._plant.C.shape:
            raise InputError("true_plant must have the plant's numbers of states and outputs.")
        modes, shapes = np.linalg.eig(true_plant.A)
        margin = 1e-9 * np.abs(modes).max()
        if abs(np.real(modes).max()) > margin or np.linalg.cond(shapes) > 1e12:
            raise InputError("true_plant must keep oscillating, neither growing nor dying away.")
        start = np.ones(n) if x0 is None else vector(x0, "x0", n)
        motion = (shapes * np.linalg.solve(shapes, start))[:, np.real(modes) >= -margin]
        error = self._inverse() @ self._stacked(true_plant, self._divided) @ motion - motion
        return float(np.linalg.norm(error) / np.linalg.norm(motion))

    @property
    def _slots(self) -> int:
        if self._dt is None:
            raise InputError("This depends on the taps, so give the analysis a sample time dt.")
        return buffer_slots(float(longest_memory(self._operators)), self._dt)

    def _stacked(self, plant: LinearPlant, divided: bool = False) -> Array:
        if self._dt is None:
            return continuous_stack(plant, self._operators, divided)
        return sampled_stack(plant, self._operators, self._dt, self._slots, divided).W

    def _taps(self, divided: bool) -> Float[Array, "rows slots"]:
        lags, dt = np.arange(self._slots)[None], np.asarray(self._dt)
        return np.concatenate([op.taps(lags, lags, dt, divided) for op in self._operators])

    def _inverse(self) -> Array:
        self._require_existence()
        return left_inverse(self._stacked(self._plant, self._divided))

    def _polar(self) -> tuple[Array, Array]:
        self._require_existence()
        return scipy.linalg.polar(self.W)

    def _require_existence(self) -> None:
        if not self.exists:
            raise InputError(f"The observer does not exist: W has rank {self.rank} only.")

    def _doubled(self, dA: ArrayLike, dC: ArrayLike | None) -> LinearPlant:
        """The plant [[A, dA], [0, A]]. A function of it has its derivative in the corner."""
        A, C = self._plant.A, self._plant.C
        moved = np.zeros(C.shape) if dC is None else matrix(dC, "dC", *C.shape)
        doubled = np.block([[A, matrix(dA, "dA", *A.shape)], [np.zeros(A.shape), A]])
        return LinearPlant(doubled, None, np.hstack([C, moved]))


def singular_values(plant: LinearPlant, operators: Operators, stack: SampledStack | None) -> Array:
    """W's singular values on natural scales, where a row or column of mere rounding stays tiny."""
    if stack is None:
        W = continuous_stack(plant, operators, is_square(plant, operators))
        gains = np.concatenate([operator.norms()[1] for operator in operators])
    else:
        W = stack.W
        gains = np.concatenate([np.abs(tap).sum(axis=1) for tap in stack.taps])
    if not np.isfinite(W).all():
        return np.zeros(plant.states)
    memory = float(longest_memory(operators))
    scale = balancing(plant.A)
    seen = np.abs([plant.C @ expm_with(-plant.A * a, scale) for a in memory * _PROBES])
    gains = np.repeat(gains, plant.outputs)[:, None]
    # The size that each entry of W would have if nothing cancelled in it.
    natural = np.tile(seen.max(axis=0), (len(W) // plant.outputs, 1))
    natural = np.maximum(np.abs(W), np.where(np.isfinite(gains), gains, 0.0) * natural)
    for axis in (1, 0):
        size = natural.max(axis=axis, keepdims=True)
        W, natural = (M / np.where(size > 0, size, 1.0) for M in (W, natural))
    return np.pad(scipy.linalg.svdvals(W), (0, max(plant.states - len(W), 0)))


def why_singular(plant: LinearPlant, operators: Operators) -> str:
    """The likely reason that W lacks full rank, with a remedy."""
    hidden = observability(plant)
    if not hidden.observable:
        return f"{hidden} Add a sensor that does."
    if sum(operator.rows for operator in operators) * plant.outputs < plant.states:
        return f"Give at least {math.ceil(plant.states / plant.outputs)} operators in all."
    modes = np.linalg.eigvals(plant.A)
    if np.abs(modes.real).max() * longest_memory(operators) > 15:
        fastest = show(modes[np.abs(modes.real).argmax()])
        return f"The mode {fastest} swamps the others over the window. Shorten it."
    return (
        "Add an operator or move one: they may be too close together, or like delays half a "
        "period apart they may all see the same mix of two modes."
    )


@dataclass(frozen=True)
class HarmonicOscillator:
    """Closed forms for least squares on the plant x' = [[0, ω²], [−1, 0]] x, y = x₁ + x₂.

    Args:
        omega: The frequency ω in rad/s.
    """

    omega: float

    def __post_init__(self) -> None:
        positive(self.omega, "omega")

    @property
    def plant(self) -> LinearPlant:
        return LinearPlant([[0, self.omega**2], [-1, 0]], None, [1, 1])

    def exists(self, operator: AbstractOperator | Operators) -> bool:
        """Whether an observer exists: unless p(jω) / p(−jω) is the same for every operator."""
        p = self._responses(operator)
        return bool(np.linalg.matrix_rank(np.stack([np.real(p), np.imag(p)]), rtol=1e-12) == 2)

    def gain(self, operator: AbstractOperator | Operators) -> Float[Array, "2 rows"]:
        """The matrix that takes the operators' outputs to x̂, from p(±jω) alone."""
        if not self.exists(operator):
            raise InputError("No observer exists for these operators. Add one, or move one.")
        p = self._responses(operator)
        s = 1j * self.omega
        modal = np.stack([p, p.conj()])
        shapes = np.array([[-s / (1 - s), s / (1 + s)], [1 / (1 - s), 1 / (1 + s)]])
        return (shapes @ np.linalg.solve(modal @ modal.T, modal)).real

    def rows(self, delays: ArrayLike) -> Float[Array, "rows 2"]:
        """W for these delays."""
        angles = self.omega * finite(delays, "delays").reshape(-1) + np.arctan(self.omega)
        return np.hypot(1, self.omega) * np.stack([np.sin(angles) / self.omega, np.cos(angles)], 1)

    def gramian(self, delays: ArrayLike) -> Float[Array, "2 2"]:
        """WᵀW for these delays."""
        doubled = 2 * (self.omega * finite(delays, "delays") + np.arctan(self.omega))
        return self._gramian(doubled.size, np.exp(1j * doubled).sum())

    def commensurate_gramian(self, spacing: float, delays: int) -> Float[Array, "2 2"]:
        """WᵀW for the delays `spacing`, 2 `spacing`, … in closed form, however many they are."""
        k = count(delays, "delays")
        turn = self.omega * spacing
        # The sum repeats every half turn; reducing to that avoids 0 / 0.
        turn -= np.pi * round(turn / np.pi)
        size = k * np.sinc(k * turn / np.pi) / np.sinc(turn / np.pi)
        return self._gramian(k, size * np.exp(1j * ((k + 1) * turn + 2 * np.arctan(self.omega))))

    def sensitivity(self, delays: ArrayLike) -> Float[Array, "*rows"]:
        """‖∂e^{−Aλ}/∂ω‖∞ for each delay λ. Small values tolerate a wrong frequency."""
        delay = finite(delays, "delays")
        turn = self.omega * delay
        upper = np.abs(turn * np.cos(turn) + np.sin(turn))
        lower = np.abs(turn * np.cos(turn) - np.sin(turn)) / self.omega**2
        return np.abs(delay * np.sin(turn)) + np.maximum(upper, lower)

    def _gramian(self, k: int, phasors: complex) -> Float[Array, "2 2"]:
        w, cross = self.omega, phasors.imag / self.omega
        entries = [[(k - phasors.real) / w**2, cross], [cross, k + phasors.real]]
        return (1 + w**2) / 2 * np.array(entries)

    def _responses(self, operator: AbstractOperator | Operators) -> Complex[Array, " rows"]:
        """p(jω) for each operator, read off its symbol of a rotation."""
        rotation = np.array([[0, -self.omega], [self.omega, 0]])
        symbols = np.concatenate([item.symbols(rotation) for item in as_operators(operator)])
        return symbols[:, 0, 0] + 1j * symbols[:, 1, 0]
