"""Expressions in C against the same in JAX, through an observer that only reports them."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from c_programs import assert_compiles_clean, valid_when_sanitized
from jax import lax
from numpy.testing import assert_allclose

import jaxobs as jo

# A log cannot hold infinity, so this stands for it.
HUGE = 1e30
EDGES = [0, -0.0, 0.5, -0.5, 1, -1, 1.5, 2.5, -2.5, 3, -7, 31, 32, 64, 127, -128, 255, 2**31]
EDGES += [-(2**31), -(2.0**63), 2.0**64, HUGE, -HUGE, np.nan]


class Reporter(jo.AbstractObserver):
    plant: jo.AbstractPlant
    expressions: Callable = eqx.field(static=True)

    def start(self, design, x0):
        return None

    def readout(self, design, carry, sample):
        return jo.Estimate(extra=self.results(jnp.where(sample.present, sample.y, jnp.nan)))

    def results(self, y):
        y = jnp.where(jnp.abs(y) > HUGE / 2, y * jnp.inf, y)
        return {name: jnp.asarray(value) for name, value in self.expressions(y).items()}


def assert_same_in_c(expressions, y, folder, dtype="float64", tolerance=1e-11):
    log = jo.Log(np.arange(len(y)), y)
    reporter = Reporter(jo.TriangularPlant(1, channels=log.y.shape[1]), expressions)
    code = jo.export_c(reporter, 1.0, folder, dtype=dtype)
    with jax.enable_x64(dtype == "float64"):
        expected = jax.jit(lambda y: lax.map(reporter.results, y))(log.y.astype(dtype))
    found = code.estimate(log).extra
    assert found.keys() == {name for name, value in expected.items() if value.size}
    for name, value in found.items():
        assert value.dtype == expected[name].dtype, name
        slack = tolerance * (value.dtype.kind == "f")
        assert (value == expected[name]).all() or slack, name
        assert_allclose(value * 1.0, expected[name] * 1.0, rtol=slack, atol=slack, err_msg=name)
    assert_compiles_clean(code)
    assert valid_when_sanitized(code, log, dtype).all()


def by_name(names, *operands):
    return {f"{name} {operands[0].dtype}": getattr(lax, name)(*operands) for name in names.split()}


def on_the_edges(y):
    a, b = y
    found = by_name("neg abs sign floor ceil is_finite sqrt rsqrt cbrt square exp exp2 expm1", a)
    found |= by_name("log log1p logistic tanh sinh cosh asin acos atan asinh acosh atanh", a)
    found |= by_name("erf erfc round", a) | by_name("sin cos tan", jnp.clip(a, -99, 99))
    found |= by_name("add sub mul div rem max min atan2 pow eq ne lt le gt ge", a, b)
    found |= {"mod": a % b, "floor division": a // b, "even": jnp.round(a), "powers": a**-2 + b**5}
    found |= {"clamp": lax.clamp(a, b, 2 * a), "zero": 0 * a, "sign bit": jnp.signbit(a)}
    found |= {"bool": a.astype(bool), "own": a == a, "frexp": jnp.frexp(jnp.nan_to_num(a) / 8)[1]}
    found |= by_name("bitwise_and bitwise_or bitwise_xor eq lt max min", a > 0, b > 0)
    for kind in (jnp.int8, jnp.uint8, jnp.int16, jnp.int32, jnp.uint32, int):
        i, j = a.astype(kind), b.astype(kind)
        found |= by_name("add sub mul div rem max min lt ge bitwise_and bitwise_xor", i, j)
        found |= by_name("shift_left shift_right_logical shift_right_arithmetic", i, j)
        found |= by_name("neg sign bitwise_not square", i)
        others = [
            i % j,
            i // j,
            jnp.abs(i),
            i**3,
            i >= 0,
            i == i,
            i.astype(jnp.int8),
            i % 5,
            5 // i,
        ]
        found |= {f"other {k} {i.dtype}": value for k, value in enumerate(others)}
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 3e-5)])
def test_each_operation_on_every_pair_of_edges(dtype, tolerance, tmp_path):
    pairs = np.array(list(itertools.product(EDGES, repeat=2)))
    assert_same_in_c(on_the_edges, pairs, tmp_path, dtype, tolerance)


@pytest.mark.slow
def test_constants_are_worked_out_as_at_run_time(tmp_path):
    pairs = [(-7, 0), (-(2**31), -1), (np.nan, 2.5), (-2.5, 32), (np.inf, -0.0)]

    def constants(y):
        each = (on_the_edges(jnp.array(pair, float)) for pair in pairs)
        return {f"{k} {name}": value for k, own in enumerate(each) for name, value in own.items()}

    assert_same_in_c(constants, np.zeros(2), tmp_path)


class RandomExpressions:
    """On small multiples of a half, so that sums are exact in any order."""

    def __init__(self, seed, y):
        self.rng, self.y = np.random.default_rng(seed), y

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def leaf(self, shape):
        """Some are constant, and some hold NaN or infinity."""
        if self.rng.random() < 0.15:
            return jnp.asarray(self.rng.integers(-4, 5, shape) / 2)
        pool = self.y[: self.pick(20, 20, None)]
        return pool[self.rng.integers(len(pool), size=shape)]

    def index(self, *shape):
        """Often out of bounds."""
        return (4 * self.y[self.rng.integers(20, size=shape)]).astype(self.pick(jnp.int32, int))

    def grown(self, depth):
        if not depth:
            return self.leaf([self.pick(1, 2, 3, 7, 19) for _ in range(self.rng.integers(1, 4))])
        a = self.grown(depth - 1)
        kind = self.pick(self.paired, self.moved, self.indexed, self.reduced, self.controlled)
        result = jnp.atleast_1d(kind(a, int(self.rng.integers(a.ndim)))).astype(float)
        return result if 0 < result.size < 2000 and result.ndim < 5 else a

    def paired(self, a, axis):
        b = self.leaf(self.pick(a.shape, (), a.shape[:axis] + (1,) + a.shape[axis + 1 :]))
        return self.pick(
            *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.remainder, jnp.less),
            lambda a, b: jnp.where(a > b, a, -b),
            lambda a, b: lax.select_n(self.index().astype(jnp.int32) % 3, a, a + b, a * a),
        )(a, b)

    def moved(self, a, axis):
        widths = [(self.pick(0, 1, 3), self.pick(0, 2, -1), self.pick(0, 0, 2)) for _ in a.shape]
        return self.pick(
            lambda: a.transpose(self.rng.permutation(a.ndim)),
            lambda: a.reshape(a.shape[::-1]),
            lambda: a.ravel()[1::2],
            lambda: jnp.flip(a, axis),
            lambda: jnp.roll(a, self.pick(2, self.index()), axis),
            lambda: jnp.concatenate([a, self.leaf(a.shape), 2 * a], axis),
            lambda: jnp.stack([a, -a], axis),
            lambda: jnp.tile(a, [self.pick(1, 2) for _ in a.shape]),
            lambda: jnp.array_split(a, 2, axis)[0],
            lambda: jnp.unstack(a, axis=axis)[-1],
            lambda: lax.pad(a, self.leaf(()), widths),
            lambda: a + lax.broadcasted_iota(float, a.shape, axis),
        )()

    def indexed(self, a, axis):
        window = [int(self.rng.integers(1, size + 1)) for size in a.shape]
        corner, rows = list(self.index(a.ndim)), self.index(self.pick(1, 3, 9))
        mode, update = self.pick("clip", "drop"), self.leaf((len(rows), *a.shape[1:]))
        return self.pick(
            lambda: lax.dynamic_slice(a, corner, window),
            lambda: lax.dynamic_update_slice(a, self.leaf(window), corner),
            lambda: jnp.take(a, self.index(2, 3), axis, mode=self.pick("clip", "fill", "wrap")),
            lambda: jnp.take_along_axis(a, self.index(*a.shape), axis),
            lambda: a[rows],
            lambda: a.at[tuple(corner)].set(9.0, mode=mode).at[rows[0]].set(update[0], mode=mode),
            lambda: getattr(a.at[rows], self.pick("add", "subtract", "max"))(update, mode=mode),
            lambda: jax.vmap(lambda row, k: row.at[k].add(1.0))(a[..., None], self.index(len(a))),
        )()

    def reduced(self, a, axis):
        other = self.leaf((self.pick(2, 11), a.shape[axis]))
        return self.pick(
            lambda: self.pick(jnp.sum, jnp.max, jnp.min)(a, self.pick(axis, None)),
            lambda: self.pick(jnp.argmax, jnp.argmin, jnp.any, jnp.all)(a, axis),
            lambda: self.pick(jnp.sort, jnp.argsort)(a, axis),
            lambda: self.pick(lax.cumsum, lax.cummax, lax.cummin)(a, axis, self.pick(True, False)),
            lambda: self.pick(jnp.prod, jnp.cumprod)(jnp.sign(a), axis),
            lambda: jnp.tensordot(a, other, (axis, 1)),
            lambda: jnp.einsum("b...,b...->b", a, self.leaf(a.shape)),
        )()

    def controlled(self, a, axis):
        k, b = self.index(), self.leaf(a.shape)

        def swap(carry, row):
            return (carry[1] + row, jnp.flip(carry[0])), carry[0] - row

        def shuffle(i, pair):
            return pair[1].at[i].set(pair[0][k]), jnp.roll(pair[0], 1)

        def once_more(pair):
            return pair[0] + 1, pair[1].at[pair[0]].add(b[0])

        return self.pick(
            lambda: lax.cond(k > 0, lambda: a + b, lambda: a),
            lambda: lax.switch(k, [jnp.negative, lambda a: a.at[0].set(1.0), lambda a: b], a),
            lambda: lax.scan(swap, (a[0], b[0]), a, reverse=self.pick(True, False))[1],
            lambda: jnp.subtract(*lax.fori_loop(0, self.pick(2, 7), shuffle, (a, b))),
            lambda: lax.while_loop(lambda pair: pair[0] < k, once_more, (0, a))[1],
            lambda: jax.checkpoint(jax.nn.relu)(a),
        )()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_expressions(seed, tmp_path):
    rng = np.random.default_rng(seed)
    y = rng.integers(-6, 7, (12, 24)) / 2
    y[::2, 20:] = rng.choice([np.nan, HUGE, -HUGE], (6, 4))

    def expressions(y):
        return {f"{k}": RandomExpressions([seed, k], y).grown(4) for k in range(16)}

    assert_same_in_c(expressions, y, tmp_path)


LAYER = eqx.nn.Conv1d(2, 3, 3, 2, 1, key=jax.random.key(0))


def numerical(y):
    A, B, tall = y[:9].reshape(3, 3), y[:25].reshape(5, 5), y[:24].reshape(2, 4, 3)
    z = y[:3] + 1j * y[3:6]
    z = jnp.exp(z) / (z.conj() ** 3 + 2) - jnp.sqrt(z) * jnp.log(z) * jnp.abs(z)
    modes = [jnp.linalg.eigvals(M) for M in (A, B, y[0] * jnp.roll(jnp.eye(3), 1, 0))]
    solve = lax.linalg.triangular_solve
    return {
        "solve": jnp.linalg.solve(B, y[:5]),
        "inverse": jnp.linalg.inv(A),
        "determinant": jnp.linalg.det(B),
        "cholesky": jnp.linalg.cholesky(B @ B.T - 0.02 * jnp.eye(5)),
        "q": jnp.linalg.qr(tall, "complete")[0],
        "r": jnp.linalg.qr(tall[0].T)[1],
        "right": solve(A, tall[0], left_side=False, lower=True, unit_diagonal=True),
        "transposed": solve(A, tall[0].T, left_side=True, transpose_a=True),
        "modes": jnp.concatenate([jnp.sort(part) for m in modes for part in (m.real, m.imag)]),
        "complex": jnp.stack([z.real, z.imag, jnp.angle(z), z == z[0]]),
        "table": jnp.interp(y, jnp.linspace(-1, 1, 30) ** 3, jnp.cos(jnp.arange(30.0))),
        "median": jnp.median(y),
        "largest": lax.top_k(y, 3)[1],
        "convolution": jnp.convolve(y, y[:6], "same"),
        "layer": LAYER(y[:24].reshape(2, 12)),
        "activations": jax.nn.softmax(jax.nn.gelu(y) + jax.nn.softplus(y) + jax.nn.elu(y)),
        "gradient": jax.grad(lambda y: (jnp.tanh(y[:-1] * y[1:]) ** 2).sum())(y),
    }


@pytest.mark.slow
def test_linear_algebra_and_the_like(tmp_path):
    y = np.random.default_rng(0).normal(size=(20, 25))
    assert_same_in_c(numerical, y, tmp_path, tolerance=1e-9)
