"""The models of one channel among which `differentiate` chooses. Time is counted in samples.

    signal:   s⁽ᵐ⁾ = −resonance² s⁽ᵐ⁻²⁾ + white noise of intensity bandwidth²ᵐ
    sensor:   y = s + white noise + noise through a second-order low-pass

The two noises on the sensor have a variance of one together: its true size scales everything, and
drops out of the likelihood.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

HIGHEST_ORDER = 5
Matrix = Float[np.ndarray, "n n"]


class SignalModel(NamedTuple):
    order: int
    bandwidth: float
    # Each of these is zero in a model without that part.
    resonance: float = 0.0
    cutoff: float = 0.0
    damping: float = 0.0
    # The filtered noise's variance over the white one's.
    colour: float = 0.0

    @property
    def white_share(self) -> float:
        return 1 / (1 + self.colour)

    @property
    def noise_decay(self) -> float:
        """The decay rate of the noise filter's slower pole."""
        return self.cutoff * (self.damping - max(self.damping**2 - 1, 0) ** 0.5)

    def signal(self) -> tuple[Matrix, Matrix]:
        """The continuous A and Q of the signal, whose states are its value and derivatives."""
        A, Q = np.eye(self.order, k=1), np.zeros((self.order, self.order))
        A[-1, -2:-1] = -(self.resonance**2)  # A slice, which is empty for the first order.
        Q[-1, -1] = self.bandwidth ** (2 * self.order)
        return A, Q

    def noise(self) -> tuple[Matrix, Matrix]:
        """A and Q of the filtered noise and its slope. Both have the variance 1 − `white_share`."""
        A = self.cutoff * np.array([[0, 1], [-1, -2 * self.damping]])
        return A, np.diag([0, 4 * self.damping * self.cutoff * (1 - self.white_share)])


def discretised(A: Matrix, Q: Matrix) -> tuple[Matrix, Matrix]:
    """The transition matrix and the process noise over one sample, by Van Loan's method."""
    n = len(A)
    size = Q.max() or 1.0
    exponential = scipy.linalg.expm(np.block([[-A, Q / size], [np.zeros_like(A), A.T]]))
    F = exponential[n:, n:].T
    noise = size * F @ exponential[:n, n:]
    return F, (noise + noise.T) / 2
