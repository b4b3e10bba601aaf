"""A matrix that depends on the interval, as a Taylor series about the nominal one.

On jittered stamps it takes the place of a matrix exponential for each sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array
from .loops import in_any_run, replaced_if
from .precision import epsilon

_DEGREE = 7
# The truncation error that is allowed, in machine epsilons.
_TOLERANCE = 16
# An interval that is much shorter would be the small difference of large terms.
_LEAST_STRETCH = -0.75
# The terms may underflow, or hide a fast mode that their derivatives still have. So whatever they
# say, the series reaches no further than one lost row, or this share of that mode's time constant.
_MOST_STRETCH, _MOST_OF_A_MODE = 1.25, 0.1


class TaylorSeries(NamedTuple):
    """A series in powers of the stretch, which is interval / nominal interval − 1."""

    coefficients: Float[Array, "terms rows columns"]
    # Within this stretch, every entry is as good as exact.
    radius: Float[Array, ""]

    @staticmethod
    def of(
        value: Array, slope: Array, differentiate: Callable[[Array], Array], rate: Array
    ) -> "TaylorSeries":
        """The series of a matrix that has this `value` and `slope` at the nominal interval.

        `differentiate` is the linear map from each derivative to the next, and `rate` is that
        map's fastest mode, per nominal interval.
        """

        def step(term: Array, k: Array) -> tuple[Array, Array]:
            return differentiate(term) / k, term

        later = jax.lax.scan(step, slope, np.arange(2.0, _DEGREE + 4))[1]
        terms = jnp.concatenate([value[None], later])
        coefficients = terms[: _DEGREE + 1]
        terms, rate = jax.lax.stop_gradient((terms, rate))
        most = jnp.minimum(_MOST_STRETCH, _MOST_OF_A_MODE / rate)
        return TaylorSeries(coefficients, jnp.minimum(_radius(terms), most))

    def at(self, stretch: Float[Array, ""], exact: Callable[[], Array]) -> Array:
        """The matrix at `stretch`: by Horner's rule within the radius, else from `exact()`."""
        is_near = (jnp.abs(stretch) <= self.radius) & (stretch > _LEAST_STRETCH)
        # A discarded power could overflow, and turn the gradient to NaN.
        stretch = jnp.where(is_near, stretch, 0.0)
        total = self.coefficients[-1]
        for k in reversed(range(_DEGREE)):
            total = self.coefficients[k] + stretch * total
        return replaced_if(in_any_run(~is_near), lambda _: exact(), total)


def _radius(terms: Float[Array, "terms rows columns"]) -> Float[Array, ""]:
    """The largest stretch at which the two terms left out are negligible beside a kept one."""
    # Each entry is judged on its own, so the units do not matter.
    sizes = jnp.log(jnp.abs(terms)).reshape(len(terms), -1)
    kept, left_out = sizes[: _DEGREE + 1, None], sizes[None, _DEGREE + 1 :]
    powers = np.arange(_DEGREE + 1, len(terms))[None] - np.arange(_DEGREE + 1)[:, None]
    reach = (np.log(_TOLERANCE * epsilon()) + kept - left_out) / powers[:, :, None]
    # Where all that are left out vanish, as for integrators, the series is exact.
    return jnp.exp(jnp.where(left_out == -jnp.inf, jnp.inf, reach).max(axis=0).min())
