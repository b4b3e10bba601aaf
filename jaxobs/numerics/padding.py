"""Lengths that logs are padded to, so that one compilation serves many."""

import math

import numpy as np

from .arrays import Array

# From this many numbers on, a run outlasts its compilation, and padding must cost it little.
_LONG = 2**18


def padded_length(samples: int, least: int, runs: int = 1) -> int:
    """`samples` rounded up to a power of two, or for much work to one of eight steps an octave."""
    step = 1 << (samples - 1).bit_length()
    if step * runs > _LONG:
        step = max(step // 16, 1)
    return max(math.ceil(samples / step) * step, least)


def padded(signal: Array, length: int) -> np.ndarray:
    """`signal` followed by rows of zeros, up to `length`."""
    shape = (length, *signal.shape[1:])
    # JAX takes over an array without a copy if it starts on a multiple of 64 bytes.
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // memory.itemsize
    result = memory[start : start + math.prod(shape)].reshape(shape)
    result[: len(signal)] = signal
    return result
