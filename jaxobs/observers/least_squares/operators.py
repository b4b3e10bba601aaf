"""The operators P. Each has a continuous symbol p, with P y = C p(A) x, and on samples taps."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ...interface.delay_line import HALF_WIDTH, NEIGHBOURS, DelayLine, gaussian
from ...interface.parameters import Domain, Positive, Real
from ...interface.samples import STEADY_RUN
from ...numerics.arrays import Array, ArrayLike, namespace
from ...numerics.checks import count, finite, positive
from ...numerics.matrices import balancing, expm, input_responses
from ...numerics.printing import module_repr

Lags = Int[Array, "#rows taps"]
_HIGHEST_DERIVATIVE = 10
# Rates that differ by less than this, times the window, count as close.
_CLOSE = 1.0
_SERIES_TERMS = 18


class AbstractOperator(eqx.Module):
    """A family of operators, one per row.

    With `divided`, a family may swap its rows for better-conditioned combinations of them.
    """

    rows: eqx.AbstractVar[int]
    # The seconds of the past that it reads, not counting the kernel's few samples.
    memory: eqx.AbstractVar[Array]

    def __repr__(self) -> str:
        return module_repr(self)

    @abc.abstractmethod
    def lags(self, dt: Array, slots: int) -> Lags:
        """The lags that can have a tap, on evenly spaced samples."""

    @abc.abstractmethod
    def taps(
        self, lags: Lags, ages: Float[Array, "#rows taps"], dt: Array, divided: bool
    ) -> Float[Array, "rows taps"]:
        """The weights of the samples at `lags`, which are `ages` nominal intervals old."""

    @abc.abstractmethod
    def symbols(self, A: Float[Array, "n n"], divided: bool = False) -> Float[Array, "rows n n"]:
        """p(A) for each row."""

    @abc.abstractmethod
    def norms(self) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        """‖p‖₂ and ‖p‖∞ for each row."""

    @abc.abstractmethod
    def span(self, dt: Array) -> Float[Array, ""]:
        """The age, in samples, of the oldest sample with a tap."""

    def _steady_lags(self, line: DelayLine, dt: Array) -> Int[Array, " taps"]:
        """The lags that can have a tap, on stamps that are uneven but never crowd together."""
        return np.arange(len(line.values), dtype=np.int32)

    def domains(self, dt: float, max_delay: float) -> dict[str, Domain]:
        return {}

    def check(self) -> None:
        """Raise ValueError if the parameters are invalid."""

    @property
    def _reads_the_past(self) -> Bool[Array, ""]:
        """Whether no sample from the future is needed: what `check` would say, but in JAX."""
        return self.memory >= 0


class Delays(AbstractOperator):
    """Operators for `LeastSquaresObserver` that read y(t − λ).

    Args:
        delays: Each λ, in seconds.
        kernel: "gaussian" averages a few samples around each delay, which lowers the noise and
            keeps the delays tunable. "linear" reads only the two nearest. Both are exact.
    """

    delays: Float[Array, " rows"]
    kernel: str = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = ("delays", "kernel")

    def __init__(self, delays: ArrayLike, *, kernel: str = "gaussian") -> None:
        self.delays = _flat(delays, "delays")
        self.kernel = kernel
        if kernel not in ("gaussian", "linear"):
            raise InputError(f"kernel must be 'gaussian' or 'linear', not {kernel!r}.")

    @property
    def rows(self) -> int:
        return len(self.delays)

    @property
    def memory(self) -> Array:
        return self.delays.max()

    def check(self) -> None:
        if self.delays.min() < 0:
            raise InputError(f"Delays reach into the past, so none is negative: {self.delays}.")

    @property
    def _reads_the_past(self) -> Bool[Array, ""]:
        return self.delays.min() >= 0

    def lags(self, dt: Array, slots: int) -> Array:
        xp = namespace(self, dt)
        return xp.floor(self.delays / dt).astype(np.int32)[:, None] + NEIGHBOURS[None]

    def _steady_lags(self, line: DelayLine, dt: Array) -> Array:
        around = np.arange(1 - STEADY_RUN, 1 + STEADY_RUN, dtype=np.int32)
        return (line.lags_at(self.delays / dt)[:, None] + around[None]).ravel()

    def taps(self, lags: Array, ages: Array, dt: Array, divided: bool) -> Array:
        xp = namespace(self, lags, ages, dt)
        offsets = ages - self.delays[:, None] / dt
        if self.kernel == "linear":
            return xp.maximum(1 - abs(offsets), 0) * (lags >= 0)
        # A straight line fitted under the bell stays centred where the present cuts the bell off.
        bell = gaussian(offsets) * (lags >= 0)
        offsets = xp.where(bell > 0, offsets, 0.0)
        area, tilt, spread = ((bell * offsets**k).sum(axis=1, keepdims=True) for k in range(3))
        return bell * (spread + 1e-6 - tilt * offsets) / (area * (spread + 1e-6) - tilt**2 + 1e-9)

    def symbols(self, A: Array, divided: bool = False) -> Array:
        return namespace(self, A).stack([expm(-A * delay) for delay in self.delays])

    def norms(self) -> tuple[Array, Array]:
        return np.full(self.rows, np.inf), np.ones(self.rows)

    def span(self, dt: Array) -> Array:
        return self.memory / dt + (HALF_WIDTH if self.kernel == "gaussian" else 1)

    def domains(self, dt: float, max_delay: float) -> dict[str, Domain]:
        return {"delays": Real(0.0, max_delay, basins=True, hard=True)}


class Convolutions(AbstractOperator):
    """Operators for `LeastSquaresObserver` that read ∫ e^{λa} y(t − a) da over a window.

    Args:
        rates: Each λ, in 1/s.
        window: How far back the integral goes, in seconds.
    """

    rates: Float[Array, " rows"]
    window: Float[Array, ""]
    _saved_arguments: ClassVar[tuple[str, ...]] = ("rates", "window")

    def __init__(self, rates: ArrayLike, window: ArrayLike) -> None:
        self.rates, self.window = _flat(rates, "rates"), positive(window, "window")

    @classmethod
    def from_norms(cls, two_norm: float, infinity_norm: float) -> "Convolutions":
        """The one convolution that has these values of ‖p‖₂ and ‖p‖∞."""
        a, b = float(positive(infinity_norm, "infinity_norm")), float(two_norm) ** 2
        if two_norm <= 0 or b <= a / 2:
            raise InputError("No convolution has these norms: ‖p‖₂² must exceed ‖p‖∞ / 2.")
        rate = 2 * (b - a) / a**2
        return cls([rate], math.log1p(rate * a) / rate if rate else a)

    @property
    def rows(self) -> int:
        return len(self.rates)

    @property
    def memory(self) -> Array:
        return self.window

    def check(self) -> None:
        positive(self.window, "window")

    def lags(self, dt: Array, slots: int) -> Array:
        return np.arange(slots - 2 * HALF_WIDTH, dtype=np.int32)[None]

    def taps(self, lags: Array, ages: Array, dt: Array, divided: bool) -> Array:
        xp = namespace(self, ages, dt)
        end = self.window / dt

        def hat_area(upto: Array) -> Array:
            upto = xp.clip(upto, -1, 1)
            return 0.5 + upto - upto * xp.abs(upto) / 2

        # The trapezoid rule, with a last weight that follows the window between samples.
        cover = dt * (hat_area(end - ages) - hat_area(-ages))
        fraction = xp.minimum(ages, end + 1) / end
        exponents = self.rates[:, None] * self.window
        kernels = xp.exp(exponents * fraction)
        if divided and self.rows > 1:
            close = xp.ptp(exponents) < _CLOSE
            near = xp.where(close, exponents[:, 0], 0.0)
            kernels = xp.where(close, _divided_differences(near, fraction[0]), kernels)
        return cover * kernels

    def symbols(self, A: Array, divided: bool = False) -> Array:
        xp, n = namespace(self, A), len(A)
        if divided and np.ptp(self.rates) * self.window < _CLOSE:
            # The last column of the exponential of a bidiagonal holds the divided differences.
            links = np.eye(self.rows, k=-1) / self.window
            chain = np.kron(np.diag(self.rates) + links, np.eye(n)) - np.kron(np.eye(self.rows), A)
            blocks = input_responses(chain, np.eye(len(chain), n), self.window, balancing(chain))[1]
            return blocks.reshape(self.rows, n, n)
        shifted = [rate * np.eye(n) - A for rate in self.rates]
        integrals = [input_responses(M, np.eye(n), self.window, balancing(A))[1] for M in shifted]
        return xp.stack(integrals)

    def norms(self) -> tuple[Array, Array]:
        xp = namespace(self)

        def area(rates: Array) -> Array:
            exponents = rates * self.window
            tiny = xp.abs(exponents) < 1e-8
            safe = xp.where(tiny, 1.0, exponents)
            return self.window * xp.where(tiny, 1 + exponents / 2, xp.expm1(safe) / safe)

        return xp.sqrt(area(2 * self.rates)), area(self.rates)

    def span(self, dt: Array) -> Array:
        return self.window / dt + 1

    def domains(self, dt: float, max_delay: float) -> dict[str, Domain]:
        reach = max(10 / max_delay, 2 * float(np.abs(self.rates).max()))
        window = Positive(min(self.rows * dt, max_delay / 2), max_delay, basins=True, hard=True)
        return {"rates": Real(-reach, reach, basins=True), "window": window}


class Derivatives(AbstractOperator):
    """Operators for `LeastSquaresObserver` that read derivatives of y, as backward differences.

    They magnify noise.

    Args:
        orders: Each derivative's order, from 0 to 10.
    """

    orders: tuple[int, ...] = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = ("orders",)

    def __init__(self, orders: ArrayLike) -> None:
        self.orders = tuple(count(order, "Each order", least=0) for order in np.atleast_1d(orders))
        if not self.orders or max(self.orders) > _HIGHEST_DERIVATIVE:
            raise InputError(f"Give one or more orders, none above {_HIGHEST_DERIVATIVE}.")

    @property
    def rows(self) -> int:
        return len(self.orders)

    @property
    def memory(self) -> Array:
        return np.zeros(())

    def lags(self, dt: Array, slots: int) -> Array:
        return np.arange(max(self.orders) + 1, dtype=np.int32)[None]

    def _steady_lags(self, line: DelayLine, dt: Array) -> Array:
        return self.lags(dt, len(line.values))[0]

    def taps(self, lags: Array, ages: Array, dt: Array, divided: bool) -> Array:
        rows = []
        for order in self.orders:
            signed = [float((-1) ** k * math.comb(order, k)) for k in range(order + 1)]
            rows.append(sum((lags[0] == k) * c for k, c in enumerate(signed)) / dt**order)
        return namespace(rows).stack(rows)

    def symbols(self, A: Array, divided: bool = False) -> Array:
        xp = namespace(A)
        return xp.stack([xp.linalg.matrix_power(A, order) for order in self.orders])

    def norms(self) -> tuple[Array, Array]:
        return np.full(self.rows, np.inf), np.where(np.array(self.orders) == 0, 1.0, np.inf)

    def span(self, dt: Array) -> Array:
        return np.asarray(float(max(self.orders)))


def _flat(values: ArrayLike, name: str) -> Array:
    array = finite(values, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a flat list of at least one number.")
    return array.reshape(-1)


def _divided_differences(nodes: Float[Array, " rows"], a: Float[Array, " taps"]) -> Array:
    """Divided differences of λ ↦ e^{λa} over the first 1, 2, … `nodes`, free of cancellation."""
    xp = namespace(nodes, a)
    centre = nodes.mean()
    bidiagonal = xp.diag(nodes - centre) + np.eye(len(nodes), k=-1)
    columns = [np.eye(len(nodes))[0]]
    for k in range(1, _SERIES_TERMS + len(nodes)):
        columns.append(bidiagonal @ columns[-1] / k)
    total = columns[-1][:, None]
    for column in columns[-2::-1]:
        total = column[:, None] + total * a[None]
    return total * xp.exp(centre * a)[None]


Operators = Sequence[AbstractOperator]


def as_operators(operator: AbstractOperator | Operators) -> tuple[AbstractOperator, ...]:
    operators = tuple(operator) if isinstance(operator, tuple | list) else (operator,)
    if not operators or not all(isinstance(item, AbstractOperator) for item in operators):
        raise InputError(
            "operator must be a Delays, Convolutions or Derivatives, or a list of them."
        )
    return cast(tuple[AbstractOperator, ...], operators)


def longest_memory(operators: Operators) -> Array:
    return namespace(operators).stack([operator.memory for operator in operators]).max()
