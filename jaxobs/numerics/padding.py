"""Lengths that logs are padded to, so that one compilation serves many."""

import math

import numpy as np

from .arrays import Array

# From this many numbers on, a run outlasts its compilation, and padding must cost it little.
_LONG = 2**18


def padded_length(samples: int, least: int, runs: int = 1) -> int:
    """The next power of two; or, for much work, one of eight lengths between two of them."""
    step = 1 << (samples - 1).bit_length()
    if step * runs > _LONG:
        step = max(step // 16, 1)
    return max(-(-samples // step) * step, least)


def padded(signal: Array, length: int) -> np.ndarray:
    """With rows of zeros after its own. JAX takes over so aligned an array without a copy."""
    shape = (length, *signal.shape[1:])
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // memory.itemsize
    result = memory[start : start + math.prod(shape)].reshape(shape)
    result[: len(signal)] = signal
    return result
