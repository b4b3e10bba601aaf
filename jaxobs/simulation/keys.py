"""Random keys, from whatever users give for one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from ..errors import InputError
from ..numerics.arrays import Array

_WORD = 2**32
_THREEFRY = "threefry2x32"


def as_key(key: PRNGKeyArray | int | None) -> PRNGKeyArray:
    if key is None or isinstance(key, int | np.integer):
        return _from_seed(int(key or 0))
    if jnp.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key) and key.shape == ():
        return key
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise InputError(f"key must be one JAX random key or a whole number, not {key!r}.")
    is_default = key.shape == jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape
    impl = None if is_default else _THREEFRY if key.shape == (2,) else "rbg"
    return jax.random.wrap_key_data(key, impl=impl)


def _from_seed(seed: int) -> PRNGKeyArray:
    if 0 <= seed < _WORD:
        return jax.random.key(seed)
    if not -(_WORD**2) // 2 <= seed < _WORD**2:
        raise InputError(f"A seed must fit in 64 bits, and {seed} does not. Take it modulo 2**64.")
    # In float32, JAX would drop the upper word.
    return from_words(np.array(divmod(seed % _WORD**2, _WORD), np.uint32))


def to_words(key: PRNGKeyArray) -> UInt32[np.ndarray, " 2"]:
    """The data of a Threefry key. Other generators draw differently in a batch than alone."""
    if jax.random.key_impl(key) == _THREEFRY:
        return np.asarray(jax.random.key_data(key))
    return np.asarray(jax.random.bits(key, (2,), jnp.uint32))


def from_words(words: UInt32[Array, " 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_THREEFRY)
