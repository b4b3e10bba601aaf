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
# In rounding units, what the terms that are left out may add up to.
_TOLERANCE = 16
# An interval that is much shorter would be the small difference of large terms.
_LEAST_STRETCH = -0.75
# The terms may underflow, or hide a fast mode that their derivatives still have. So whatever they
# say, the series reaches no further than one lost row, or this share of that mode's time constant.
_MOST_STRETCH, _MOST_OF_A_MODE = 1.25, 0.1


class TaylorSeries(NamedTuple):
    """In the stretch: the interval over the nominal one, less one."""

    coefficients: Float[Array, "terms rows columns"]
    # Within this stretch, every entry is as good as exact.
    radius: Float[Array, ""]

    @staticmethod
    def of(
        value: Array, slope: Array, differentiate: Callable[[Array], Array], rate: Array
    ) -> "TaylorSeries":
        """`differentiate` is the linear map from each derivative to the next, from `slope` on.

        `rate` is its fastest mode, per nominal interval.
        """

        def step(term: Array, k: Array) -> tuple[Array, Array]:
            return differentiate(term) / k, term

        later = jax.lax.scan(step, slope, np.arange(2.0, _DEGREE + 4))[1]
        terms = jnp.concatenate([value[None], later])
        terms, (sizes, rate) = terms[: _DEGREE + 1], jax.lax.stop_gradient((terms, rate))
        most = jnp.minimum(_MOST_STRETCH, _MOST_OF_A_MODE / rate)
        return TaylorSeries(terms, jnp.minimum(_radius(sizes), most))

    def at(self, stretch: Float[Array, ""], exact: Callable[[], Array]) -> Array:
        """`exact` is called only beyond the radius."""
        is_near = (jnp.abs(stretch) <= self.radius) & (stretch > _LEAST_STRETCH)
        # A discarded power could overflow, and turn the gradient to NaN.
        stretch, total = jnp.where(is_near, stretch, 0.0), self.coefficients[-1]
        for k in reversed(range(_DEGREE)):
            total = self.coefficients[k] + stretch * total
        return replaced_if(in_any_run(~is_near), lambda _: exact(), total)


def _radius(terms: Float[Array, "terms rows columns"]) -> Float[Array, ""]:
    """Where the next two terms are negligible beside a kept one, in each entry and so any units."""
    sizes = jnp.log(jnp.abs(terms)).reshape(len(terms), -1)
    kept, left_out = sizes[: _DEGREE + 1, None], sizes[None, _DEGREE + 1 :]
    powers = np.arange(_DEGREE + 1, len(terms))[None] - np.arange(_DEGREE + 1)[:, None]
    reach = (np.log(_TOLERANCE * epsilon()) + kept - left_out) / powers[:, :, None]
    # Where all that are left out vanish, as for integrators, the series is exact.
    return jnp.exp(jnp.where(left_out == -jnp.inf, jnp.inf, reach).max(axis=0).min())
