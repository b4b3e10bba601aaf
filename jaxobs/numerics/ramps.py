"""Switching from one thing to another without a jump in the gradient."""

from .arrays import Array


def smoothstep(share: Array) -> Array:
    """From 0 to 1 as `share` goes from 0 to 1, and level at both ends."""
    return share**2 * (3 - 2 * share)
