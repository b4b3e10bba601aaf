"""The least-squares observer's window, on regular and on irregular samples."""

import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...data.estimates import Estimate
from ...design.observability import observability
from ...errors import AccuracyWarning, NoObserverError
from ...interface.domains import Domain
from ...interface.observer import AbstractObserver
from ...interface.samples import KERNEL_MARGIN, Sample, Sampling, buffer_slots
from ...numerics.arrays import Array
from ...numerics.matrices import expm_with, product
from ...numerics.precision import epsilon
from ...numerics.printing import show
from ...numerics.tracing import namespace
from ...plants.linear import LinearPlant, require_linear
from ..parts.delay_line import DelayLine, capacity
from ..parts.forced import ForcedResponse
from ..parts.linear_flow import LinearFlow
from .analysis import LeastSquaresAnalysis
from .operators import AbstractOperator
from .stack import (
    RANK_TOLERANCE,
    Operators,
    Stack,
    as_operators,
    is_square,
    left_inverse,
    sampled_stack,
    singular_values,
)

# A window with holes is used unless it passes this many times the usual noise.
_NOISIER = 10.0


class _Design(NamedTuple):
    sampling: Sampling
    flow: LinearFlow
    stack: Stack
    inverse: Float[Array, "n stacked"]
    # The age in samples of the oldest tap, or NaN if the buffer cannot hold it.
    span: Float[Array, ""]
    noise: Float[Array, " n"]
    step_back: Float[Array, "n n"]


class _Carry(NamedTuple):
    x: Float[Array, " n"]
    solved: Bool[Array, ""]
    forced: ForcedResponse
    # y − Cz − Du for each copy of z; on irregular samples, then whether y was present.
    line: DelayLine
    # On irregular samples, C e^{−A·age} for each lag.
    past: Float[Array, "slots p n"] | None


class LeastSquaresObserver(AbstractObserver):
    """Solves for a `LinearPlant`'s state from a finite window of its output.

        x̂ = W⁺ [Pᵢ y],   W = [C pᵢ(A)]

    `operator` is `Delays`, `Convolutions` or `Derivatives`, or a list of them. There is no
    feedback and no transient: without noise, x̂ is exact as soon as the window has filled. The
    buffer holds `max_delay` seconds, by default 1.5 times the longest delay or window.
    """

    plant: LinearPlant
    operator: AbstractOperator | tuple[AbstractOperator, ...]
    _max_delay: float = eqx.field(static=True)

    def __init__(
        self,
        plant: LinearPlant,
        operator: AbstractOperator | Operators,
        max_delay: float | None = None,
    ) -> None:
        self.plant = require_linear(plant, "LeastSquaresObserver", discrete=False)
        operators = as_operators(operator)
        self.operator = operator if isinstance(operator, AbstractOperator) else operators
        self._max_delay = capacity(max_delay, _memory(operators), "max_delay")

    @property
    def max_delay(self) -> float:
        return self._max_delay

    def analysis(self, dt: float | None = None) -> LeastSquaresAnalysis:
        """Of the continuous operators, or with `dt` of their taps."""
        return LeastSquaresAnalysis(self.plant, self.operator, dt)

    def check(self, dt: float | None = None) -> None:
        plant, operators = self.plant, as_operators(self.operator)
        for operator in operators:
            operator.check()
        capacity(self.max_delay, _memory(operators), "max_delay")
        stack = None if dt is None else self._stack(dt, buffer_slots(self.max_delay, dt))
        sizes = singular_values(plant, operators, stack)
        if sizes[-1] <= RANK_TOLERANCE:
            where = "" if dt is None else f" on samples {dt:g} s apart"
            raise NoObserverError(
                f"The observer does not exist{where}: W has rank {(sizes > RANK_TOLERANCE).sum()}, "
                f"and the plant has {plant.states} states. {self._why_singular()}"
            )
        if dt is not None and epsilon() > 1e-3 * sizes[-1]:
            warnings.warn(
                f"W magnifies rounding {1 / sizes[-1]:.1e} times, which leaves under three digits. "
                "Use float64 (jaxobs.configure()), or spread the operators further apart.",
                AccuracyWarning,
                stacklevel=2,
            )

    def domains(self, dt: float) -> dict[str, Domain]:
        mixed = isinstance(self.operator, tuple)
        return {
            f"operator.{k}.{name}" if mixed else name: domain
            for k, operator in enumerate(as_operators(self.operator))
            for name, domain in operator.domains(dt, self.max_delay or dt).items()
        }

    @property
    def tuned_by_default(self) -> tuple[str, ...]:
        return tuple(self.domains(1.0))

    def design(self, sampling: Sampling) -> _Design:
        plant, operators, dt = self.plant, as_operators(self.operator), sampling.dt
        flow, stack = LinearFlow(plant.A, plant.B, dt), self._stack(dt, sampling.slots)
        span = jnp.max(jnp.stack([operator.span(dt) for operator in operators]))
        span = jnp.where(_memory(operators) <= self.max_delay * (1 + 1e-6), span, jnp.nan)
        inverse, lags = left_inverse(stack.W), jnp.arange(sampling.slots)[None]
        noise = _noise_gain(inverse, self._window_taps(lags, lags * 1.0, dt)[:, :, None])
        return _Design(
            sampling, flow, stack, inverse, span, noise, expm_with(-plant.A * dt, flow.scale)
        )

    def start(self, design: _Design, x0: Float[Array, " n"]) -> _Carry:
        sampling, copies = design.sampling, 2 if self.plant.inputs else 1
        return _Carry(
            x=x0 + 0 * design.span,
            solved=jnp.asarray(False),
            forced=ForcedResponse.of(jnp.zeros_like(x0), copies),
            line=DelayLine.empty(sampling, copies + (not sampling.regular), self.plant.outputs),
            past=None if sampling.regular else jnp.zeros((sampling.slots, *self.plant.C.shape)),
        )

    def flow(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        return carry._replace(
            x=design.flow.across(sample, carry.x, sample.u, sample.u_end),
            forced=carry.forced.across(design.flow, sample),
            line=carry.line.aged(sample),
        )

    def predict(self, design: _Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        return product(self.plant.C, carry.x) + product(self.plant.D, sample.u_now)

    def jump(self, design: _Design, carry: _Carry, sample: Sample) -> _Carry:
        plant, horizon = self.plant, self.max_delay / sample.sampling.dt + KERNEL_MARGIN
        forced = carry.forced.renewed(horizon, [jnp.zeros(plant.states)] * 2)
        measured = sample.y - product(plant.D, sample.u_now)
        columns = [measured - product(plant.C, z) for z in forced.copies]
        # The offset keeps a delay on the sample grid away from the threshold.
        filled = forced.age > design.span - 0.863
        if carry.past is None:
            line, past = carry.line.push(jnp.stack(columns)), None
            free, solved = self._solve_regular(design, line, forced), filled
        else:
            line = carry.line.push(jnp.stack([*columns, sample.present.astype(float)]))
            past = self._moved_back(design, carry.past, line, sample, horizon)
            free, solved = self._solve_irregular(design, line, forced, past)
            solved = solved & filled
        x = jnp.where(solved, forced.oldest(forced.copies) + free, carry.x)
        return _Carry(x, solved, forced, line, past)

    def readout(self, design: _Design, carry: _Carry, sample: Sample) -> Estimate:
        return Estimate(x=carry.x, valid=carry.solved)

    def _stack(self, dt: Array, slots: int) -> Stack:
        operators = as_operators(self.operator)
        return sampled_stack(self.plant, operators, dt, slots, is_square(self.plant, operators))

    def _window_taps(self, lags: Array, ages: Array, dt: Array) -> Float[Array, "rows slots"]:
        operators = as_operators(self.operator)
        divided = is_square(self.plant, operators)
        return jnp.concatenate([operator.taps(lags, ages, dt, divided) for operator in operators])

    def _solve_regular(self, design: _Design, line: DelayLine, forced: ForcedResponse) -> Array:
        filtered = []
        for lags, taps in zip(design.stack.lags, design.stack.taps, strict=True):
            window = forced.oldest(list(jnp.moveaxis(line.at(lags), 2, 0)))
            filtered.append((taps[:, :, None] * window).sum(axis=1).ravel())
        return product(design.inverse, jnp.concatenate(filtered))

    def _moved_back(
        self, design: _Design, past: Array, line: DelayLine, sample: Sample, horizon: Array
    ) -> Float[Array, "slots p n"]:
        step = design.step_back
        if not sample.nominal:
            # Rows past the horizon are dropped, so a long gap need not overflow.
            reach = jnp.minimum(sample.dt, horizon * sample.sampling.dt)
            step = expm_with(-self.plant.A * reach, design.flow.scale)
        past = jnp.concatenate(
            [self.plant.C[None], jnp.tensordot(past[:-1], step, 1, precision="highest")]
        )
        return jnp.where((line.ages(jnp.arange(len(past))) < horizon)[:, None, None], past, 0.0)

    def _solve_irregular(
        self, design: _Design, line: DelayLine, forced: ForcedResponse, past: Array
    ) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        """Rebuild W from the samples that are there, at their true ages: still exact."""
        lags = jnp.arange(len(past))
        ages, (*residuals, present) = line.ages(lags), jnp.moveaxis(line.at(lags), 1, 0)
        held = past.any(axis=(1, 2)) & (ages <= forced.age + 1e-3)
        taps = self._window_taps(lags[None], ages[None], design.sampling.dt)
        taps = jnp.where(held[None], taps, 0.0)[:, :, None] * present[None]
        W = (taps[..., None] * past[None]).sum(axis=1).reshape(-1, self.plant.states)
        filtered = (taps * forced.oldest(residuals)[None]).sum(axis=1).ravel()
        trial = jax.lax.stop_gradient(W)
        inverse = left_inverse(trial)
        noise = _noise_gain(inverse, taps)
        # A singular W has an inverse of mere rounding, which the noise test might pass.
        misfit = jnp.abs(inverse @ trial - jnp.eye(len(noise))) / noise[:, None]
        usable = (noise < _NOISIER * design.noise).all() & (misfit * noise[None] < 1e-3).all()
        return left_inverse(jnp.where(usable, W, design.stack.W)) @ filtered, usable

    def _why_singular(self) -> str:
        plant, operators = self.plant, as_operators(self.operator)
        if not (hidden := observability(plant)).observable:
            return f"{hidden} Add a sensor that does."
        if sum(operator.rows for operator in operators) * plant.outputs < plant.states:
            return f"Give at least {-(-plant.states // plant.outputs)} operators in all."
        modes = np.linalg.eigvals(plant.A)
        if np.abs(modes.real).max() * _memory(operators) > 15:
            fastest = show(modes[np.abs(modes.real).argmax()])
            return f"The mode {fastest} swamps the others over the window. Shorten it."
        return (
            "Add an operator or move one: they may be too close together, or like delays half a "
            "period apart they may all see the same mix of two modes."
        )


def _memory(operators: Operators) -> Array:
    return namespace(operators).stack([operator.memory for operator in operators]).max()


def _noise_gain(inverse: Array, taps: Float[Array, "rows slots #p"]) -> Float[Array, " n"]:
    by_output = inverse.reshape(len(inverse), len(taps), 1, -1)
    squares = ((by_output * taps[None]).sum(axis=1) ** 2).sum(axis=(1, 2))
    return jnp.sqrt(jax.lax.stop_gradient(squares))
