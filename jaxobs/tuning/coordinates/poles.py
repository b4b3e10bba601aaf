"""Coordinates in which poles are always stable and paired.

A pair is s = −exp(c ± √q). It is real for q > 0 and conjugate for q < 0, and its polynomial
is smooth in q, so descent can turn two real poles into a complex pair and back.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...interface.parameters import Poles, Polynomial
from ...numerics.arrays import Array
from ...numerics.matrices import polynomial_from_roots

# Equal poles start this far apart (in q), and a deadbeat pole this far from zero, since the loss
# has no slope at either point.
_LEAST_SPLIT = 0.01
_DEADBEAT = 0.02


class PoleCoordinates(eqx.Module):
    """Every pair's c, then every pair's q, then the log radius of an odd pole."""

    given: Array
    start: Float[Array, " coordinates"]
    box: Float[Array, "2 coordinates"]
    # The least, the greatest and the starting mean of the log radii.
    _least: Float[Array, ""]
    _most: Float[Array, ""]
    _mean: Float[Array, ""]
    basins: bool = eqx.field(static=True)
    _pairs: int = eqx.field(static=True)
    _discrete: bool = eqx.field(static=True)
    # For a polynomial, the sign of its coefficients, and whether the last of them stays fixed.
    _sign: int | None = eqx.field(static=True)
    _fixed_scale: bool = eqx.field(static=True)

    def __init__(self, value: Array, domain: Poles | Polynomial) -> None:
        is_polynomial = isinstance(domain, Polynomial)
        region = domain.poles if is_polynomial else domain
        self.given = value if is_polynomial else value.astype(complex)
        self._sign = domain.sign if is_polynomial else None
        self._fixed_scale = is_polynomial and domain.scaled_by is not None
        self.basins, self._discrete = region.basins, region.discrete
        if not 0 < region.damping <= 1 or not 0 <= region.radius[0] < region.radius[1]:
            raise InputError(f"Poles need 0 < damping ≤ 1 and 0 ≤ radius[0] < radius[1]: {region}.")
        poles = _continuous_poles(value, domain)
        upper_half = np.imag(poles) > 1e-4 * np.abs(poles)
        complex_logs = np.log(-poles[upper_half])
        real_logs = np.log(np.abs(poles[np.abs(np.imag(poles)) <= 1e-4 * np.abs(poles)]))
        pairs = real_logs[: len(real_logs) // 2 * 2].reshape(-1, 2)
        with np.errstate(divide="ignore"):
            self._least, self._most = map(np.asarray, np.log(region.radius))
        # These are c and q.
        centres = np.concatenate([np.real(complex_logs), pairs.mean(axis=1)])
        shapes = np.concatenate([-(np.imag(complex_logs) ** 2), (np.diff(pairs)[:, 0] / 2) ** 2])
        room = np.clip(np.minimum(centres - self._least, self._most - centres), 0, None) ** 2
        shapes = np.where(np.abs(shapes) < 1e-6, np.minimum(_LEAST_SPLIT, room), shapes)
        odd = real_logs[pairs.size :]
        self._pairs = len(centres)
        self._mean = np.asarray(np.log(np.abs(poles)).mean())
        self.start = np.concatenate([centres, shapes, odd])
        is_shape = np.repeat([False, True, False], [len(centres), len(shapes), len(odd)])
        lower = np.where(is_shape, -(np.arccos(region.damping) ** 2), self._least)
        upper = np.where(is_shape, (self._most - self._least) ** 2 / 4, self._most)
        self.box = np.stack([lower, upper])

    def decode(self, z: Array) -> Array:
        logs, angles = self._polar(z)
        logs = self._within_bounds(logs)
        decay = jnp.maximum(jnp.exp(logs) * jnp.cos(angles), jnp.exp(self._least) * (1 - 1e-12))
        poles = -decay + 1j * jnp.exp(logs) * jnp.sin(angles)
        if self._sign is not None:
            return self._sign * polynomial_from_roots(poles)
        return jnp.exp(poles) if self._discrete else poles

    def clips(self, z: Array) -> bool:
        logs, angles = self._polar(z)
        slowest = (logs + jnp.log(jnp.cos(angles))).min()
        return bool(logs.max() > self._most + 1e-9 or slowest < self._least - 1e-9)

    def _polar(self, z: Array) -> tuple[Array, Array]:
        """Each pole's log radius, and its angle from the negative real axis."""
        centres, shapes, odd = jnp.split(jnp.asarray(z), [self._pairs, 2 * self._pairs])
        # The root of zero would have an infinite slope.
        root = jnp.sqrt(jnp.abs(jnp.where(jnp.abs(shapes) < 1e-10, shapes + 2e-10, shapes)))
        offsets = root[:, None] * np.array([[1.0, -1.0]])
        is_real = shapes[:, None] > -1e-10
        logs = jnp.concatenate([(centres[:, None] + jnp.where(is_real, offsets, 0)).ravel(), odd])
        angles = jnp.concatenate([jnp.where(is_real, 0, offsets).ravel(), jnp.zeros_like(odd)])
        if self._fixed_scale:
            logs = logs - logs.mean() + self._mean
        return logs, angles

    def _within_bounds(self, logs: Array) -> Array:
        """The log radii brought inside their bounds."""
        if not self._fixed_scale:
            # On a bound, `clip` would halve the gradient.
            raised = jnp.where(logs < self._least, self._least, logs)
            return jnp.where(logs > self._most, self._most, raised)
        # Shrinking towards the mean keeps the product of the poles, where a clip would not.
        offsets = logs - self._mean
        room = jnp.maximum(jnp.stack([self._most - self._mean, self._mean - self._least]), 1e-9)
        excess = jnp.maximum(offsets.max() / room[0], -offsets.min() / room[1])
        return self._mean + offsets / jnp.maximum(excess, 1.0)


def _continuous_poles(value: Array, domain: Poles | Polynomial) -> Array:
    if isinstance(domain, Polynomial):
        return np.roots([1, *domain.sign * np.ravel(value)]).astype(complex)
    poles: Array = np.ravel(value).astype(complex)
    if not domain.discrete:
        return poles
    poles = np.where(np.imag(poles) == 0, np.abs(poles), poles)
    return np.log(np.where(np.abs(poles) < _DEADBEAT, _DEADBEAT, poles).astype(complex))
