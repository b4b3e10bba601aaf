"""Switching from one thing to another without a jump in the gradient."""

from .arrays import Array


def smoothstep(share: Array) -> Array:
    """A cubic that rises from 0 to 1 with `share`, and has no slope at either end."""
    return share**2 * (3 - 2 * share)
