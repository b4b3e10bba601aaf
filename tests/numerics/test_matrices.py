import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.numerics.matrices import least_squares


def test_expm_of_a_high_gain_matrix():
    error = 1e-3 * (np.eye(3, k=1) - np.outer([3e3, 3e6, 1e9], [1, 0, 0]))
    for expm in (jo.expm, jax.jit(jo.expm)):
        assert_allclose(expm(error)[0, 0], -0.1839397206, rtol=1e-9)


@pytest.mark.parametrize("size", [1e-3, 1, 30])
def test_expm_and_its_derivative_match_scipy(size):
    A, direction = size * np.random.default_rng(0).normal(size=(2, 5, 5))
    actual = jax.jit(lambda A: jax.jvp(jo.expm, (A,), (direction,)))(A)
    for ours, theirs in zip(actual, scipy.linalg.expm_frechet(A, direction), strict=True):
        assert_allclose(ours, theirs, atol=1e-12 * np.abs(theirs).max())


def test_least_squares_has_a_gradient_at_equal_singular_values():
    gradient = jax.grad(lambda A: least_squares(A, jnp.array([[1.0], [2.0]])).sum())(jnp.eye(2))
    assert_allclose(gradient, [[-1, -2], [-1, -2]])
