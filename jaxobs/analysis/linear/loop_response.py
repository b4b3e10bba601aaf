"""A linear loop's poles and frequency response, and the classical margins that follow from them.

Broken at one input with the others closed, the loop has the sensitivity S = 1 + C (zI − A)⁻¹ B and
the gain L = 1 / S − 1. Angles are in radians a sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from .closed_loop import LinearLoop

Angles = Float[np.ndarray, " angles"]
# A pole this little outside the unit circle is an integrator's, moved by rounding.
_ON_THE_CIRCLE = 1e-7
_LOWEST_ANGLE = 1e-6
# Beyond this factor either way, a gain margin is rounding and counts as unlimited.
_WIDEST_GAIN = 1e7
# A bracket is cut into so many parts, so many times.
_PARTS, _ROUNDS = 16, 5


class InputMargins(NamedTuple):
    """The margins at one input. The delay is in samples."""

    lowest_gain: float
    highest_gain: float
    phase: float
    delay: float
    peak_sensitivity: float


class LoopResponse:
    """The loop in Schur form, in which a frequency costs one back substitution."""

    def __init__(self, loop: LinearLoop) -> None:
        with np.errstate(invalid="ignore"):  # SciPy casts the scales to whole numbers too.
            A, (scale, _) = scipy.linalg.matrix_balance(loop.A, permute=False, separate=True)
        triangle, basis, *_ = scipy.linalg.schur(A)
        self._triangle, basis = scipy.linalg.rsf2csf(triangle, basis)
        self._B, self._C = basis.conj().T @ (loop.B / scale[:, None]), (loop.C * scale) @ basis
        self.poles = np.diag(self._triangle)
        self.radius = float(np.abs(self.poles).max(initial=0.0))
        self.is_stable = self.radius <= 1 + _ON_THE_CIRCLE
        self.jumps = loop.jumps
        # The inputs from which some path leads back to the same input.
        self.closed = [k for k in range(len(loop.C)) if _returns(loop, k)]

    def angles(self) -> Angles:
        """A grid that follows a long delay's turning, and resolves each lightly damped pole."""
        poles = self.poles[(np.imag(self.poles) > 0) & (np.abs(self.poles) > 0.9)]
        widths = np.abs(1 - np.abs(poles))[:, None] * np.array([-3, -1, -0.3, 0.3, 1, 3])
        near = (np.angle(poles)[:, None] + widths).ravel()
        steady = np.linspace(0, np.pi, 100 + 2 * len(self.poles))
        rates = np.abs(1 - self.poles)
        lowest = min(_LOWEST_ANGLE, rates[rates > _ON_THE_CIRCLE].min(initial=1.0) / 100)
        every = np.concatenate([np.geomspace(lowest, np.pi, 600), steady, near])
        return np.unique(np.clip(every, lowest, np.pi))

    def sensitivity(self, k: int, angles: np.ndarray) -> Complex[np.ndarray, " *angles"]:
        z, T = np.exp(1j * angles.ravel()), self._triangle
        state = np.zeros((len(T), len(z)), complex)
        for i in reversed(range(len(T))):
            state[i] = (self._B[i, k] + T[i, i + 1 :] @ state[i + 1 :]) / (z - T[i, i])
        return (1 + self._C[k] @ state).reshape(angles.shape)

    def gain(self, k: int, angles: np.ndarray) -> Complex[np.ndarray, " *angles"]:
        return _loop_gain(self.sensitivity(k, angles))

    def margins(self, k: int) -> InputMargins:
        """The margins of a stable loop at input `k`."""
        angles = self.angles()
        S = self.sensitivity(k, angles)
        L = _loop_gain(S)
        # The loop is on the edge wherever a factor takes L to −1. At both ends L may be real.
        turns = _zeros(lambda a: np.imag(self.gain(k, a)), angles[:-1], np.imag(L[:-1]))
        found = np.concatenate([self.gain(k, turns), L[[0, -1]]])
        sizes = np.abs(found[np.abs(np.angle(-found)) < 0.1])
        factors = 1 / sizes[(sizes > 1 / _WIDEST_GAIN) & (sizes < _WIDEST_GAIN)]
        crossovers = _zeros(lambda a: np.abs(self.gain(k, a)) - 1, angles, np.abs(L) - 1)
        lags = np.angle(-self.gain(k, crossovers))
        delays = lags % (2 * np.pi) / crossovers
        if np.abs(L[-1]) >= 1:
            delays = np.append(delays, 1.0)  # A sample turns the Nyquist frequency right round.
        return InputMargins(
            float(factors[factors < 1].max(initial=0.0)),
            float(factors[factors > 1].min(initial=np.inf)),
            float(np.degrees(np.abs(lags)).min(initial=np.inf)),
            float(delays.min(initial=np.inf)),
            _peak(lambda a: np.abs(self.sensitivity(k, a)), angles, np.abs(S)),
        )


def _returns(loop: LinearLoop, k: int) -> bool:
    reached, feeds = loop.B[:, k] != 0, loop.A != 0
    while (more := feeds[:, reached].any(axis=1) & ~reached).any():
        reached |= more
    return bool(loop.C[k, reached].any())


def _loop_gain(S: np.ndarray) -> np.ndarray:
    return 1 / np.where(S == 0, np.finfo(float).eps, S) - 1


def _zeros(
    function: Callable[[np.ndarray], np.ndarray], grid: Angles, values: np.ndarray
) -> Angles:
    """Where `function` changes sign, from its `values` on a `grid`. All are narrowed at once."""
    starts = np.flatnonzero(np.diff(values > 0))
    low, high, rows = grid[starts], grid[starts + 1], np.arange(len(starts))
    for _ in range(_ROUNDS if len(starts) else 0):
        points = np.linspace(low, high, _PARTS + 1, axis=1)
        first = np.diff(function(points) > 0, axis=1).argmax(axis=1)
        low, high = points[rows, first], points[rows, first + 1]
    return (low + high) / 2


def _peak(function: Callable[[np.ndarray], np.ndarray], grid: Angles, values: np.ndarray) -> float:
    for _ in range(_ROUNDS // 2 + 1):
        best = int(values.argmax())
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], _PARTS + 1)
        values = function(grid)
    return float(values.max())
