import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

import jaxobs as jo
from jaxobs.interface.delay_line import DelayLine, cubic
from jaxobs.interface.samples import KERNEL_MARGIN, buffer_slots


def test_rounding_neither_shortens_nor_lengthens_a_buffer():
    assert 0.07 / 0.01 > 7 and buffer_slots(0.07, 0.01) == 7 + KERNEL_MARGIN
    assert buffer_slots(0.3, 0.1) == buffer_slots(3, 1) == 3 + KERNEL_MARGIN


def test_the_jitted_ring_matches_numpy():
    def body(line, value):
        line = line.push(value[None])
        return line, line.at(jnp.arange(5))[:, 0]

    values = np.arange(1.0, 20)
    read = jax.lax.scan(body, DelayLine.empty(jo.Sampling(1.0, 5, regular=True), 1), values)[1]
    assert_allclose(read, scipy.linalg.toeplitz(values, np.zeros(5)))


def test_interpolation_is_exact_for_parabolas_on_uneven_samples():
    offsets = np.array([-1.7, -0.3, 0.9, 1.5])
    assert_allclose(cubic(jnp.asarray(offsets))[0] @ np.vander(offsets, 3), [0, 0, 1], atol=1e-14)
