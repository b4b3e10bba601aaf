"""A filter whose gain has settled, run many samples at a time by matrix products."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

State = Float[np.ndarray, " states"]
Samples = Float[np.ndarray, " samples"]
# A power of two, which must divide the number of samples.
_STRIDE = 128


def settled_innovations(
    F: Float[np.ndarray, "states states"], H: State, gain: State, x: State, y: Samples
) -> tuple[State, Samples]:
    """Those of x ← F x + gain (y − H F x), after the last x."""
    power, seen, driven = F - np.outer(gain, H @ F), (H @ F)[None], gain[None]
    while len(seen) < _STRIDE:
        seen, driven = np.vstack([seen, seen @ power]), np.vstack([driven @ power.T, driven])
        power = power @ power
    strides, states = y.reshape(-1, _STRIDE), [x]
    for push in strides @ driven:
        states.append(power @ states[-1] + push)
    within = scipy.linalg.toeplitz(np.zeros(_STRIDE), np.append(0.0, seen[:-1] @ gain))
    return states[-1], (strides - strides @ within - states[:-1] @ seen.T).ravel()
