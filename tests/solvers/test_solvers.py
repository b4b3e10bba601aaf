import diffrax
import jax.numpy as jnp
from numpy.testing import assert_allclose

import jaxobs as jo


def test_the_exact_solver_works_in_diffeqsolve():
    term = diffrax.ODETerm(lambda t, x, _: -50 * x + t)
    solution = diffrax.diffeqsolve(term, jo.ExactLinear(), 0, 2, 1.0, jnp.ones(1))
    assert_allclose(solution.ys[0, 0], 2 / 50 - 1 / 2500, rtol=1e-12)
