"""The least-squares observer's parameters, and its handling of samples."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ...data.estimates import Estimate
from ...errors import NoObserverError, warn
from ...interface.delay_line import DelayLine, capacity
from ...interface.observer import AbstractObserver
from ...interface.parameters import Domain
from ...interface.samples import KERNEL_MARGIN, Limits, Sample, Sampling, buffer_slots
from ...numerics.arrays import OFF_ROUND, Array, epsilon
from ...numerics.loops import in_any_run, replaced_if
from ...numerics.matrices import product
from ...plants.linear import LinearPlant, require_linear, warn_if_loaded
from ..parts.linear_dynamics import ForcedResponse, LinearFlow, less_feedthrough
from .analysis import RANK_TOLERANCE, LeastSquaresAnalysis, singular_values, why_singular
from .equations import SampledStack, is_inverse, is_square, left_inverse, noise_gain, sampled_stack
from .operators import AbstractOperator, Operators, as_operators, longest_memory
from .window import Design, PastOutputs, read_window, solve_irregular, solve_regular, window_taps


class _Carry(NamedTuple):
    x: Float[Array, " n"]
    solved: Bool[Array, ""]
    forced: ForcedResponse
    # y − Cz − Du for each copy of z; on irregular samples, then whether y was present.
    line: DelayLine
    # On irregular samples, the streak: how many in a row have been complete and on time.
    regular_for: Float[Array, ""] | None


class LeastSquaresObserver(AbstractObserver):
    """Solves for a linear plant's state from a finite window of its output.

        x̂ = W⁺ [Pᵢ y],   W = [C pᵢ(A)]

    There is no feedback and no transient: without noise, x̂ is exact as soon as the window has
    filled. Where W has more rows than states, the fit weighs each in its own units.

    Args:
        plant: A continuous plant. Any disturbance d that it has is taken to be zero.
        operator: The Pᵢ: `Delays`, `Convolutions` or `Derivatives`, or a list of them.
        max_delay: The seconds that the buffer holds, by default 1.5 times the longest delay or
            window.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> oscillator = jo.LinearPlant([[0, 1], [-1, 0]], None, [1, 0])
        >>> observer = jo.LeastSquaresObserver(oscillator, jo.Delays([0.0, 0.5]))
        >>> t = np.arange(101) * 0.01
        >>> est = jo.estimate(observer, jo.Log(t, y=np.sin(t)))
        >>> print(f"speed {est.x[-1, 1]:.4f} against {np.cos(1):.4f}")
        speed 0.5403 against 0.5403
    """

    plant: LinearPlant
    operator: AbstractOperator | tuple[AbstractOperator, ...]
    _max_delay: float = eqx.field(static=True)
    _saved_arguments: ClassVar[tuple[str, ...]] = ("plant", "operator", "max_delay")

    def __init__(
        self,
        plant: LinearPlant,
        operator: AbstractOperator | Operators,
        max_delay: float | None = None,
    ) -> None:
        self.plant = require_linear(plant, "LeastSquaresObserver", discrete=False)
        warn_if_loaded(plant, "LeastSquaresObserver")
        operators = as_operators(operator)
        self.operator = operator if isinstance(operator, AbstractOperator) else operators
        self._max_delay = capacity(max_delay, longest_memory(operators), "max_delay")

    @property
    def max_delay(self) -> float:
        return self._max_delay

    def analysis(self, dt: float | None = None) -> LeastSquaresAnalysis:
        """The analysis of the continuous operators, or with `dt` of their taps."""
        return LeastSquaresAnalysis(self.plant, self.operator, dt)

    def check(self, dt: float | None = None) -> None:
        plant, operators = self.plant, as_operators(self.operator)
        for operator in operators:
            operator.check()
        capacity(self.max_delay, longest_memory(operators), "max_delay")
        stack = None if dt is None else self._stack(dt, buffer_slots(self.max_delay, dt))
        sizes = singular_values(plant, operators, stack)
        if sizes[-1] <= RANK_TOLERANCE:
            where = "" if dt is None else f" on samples {dt:g} s apart"
            raise NoObserverError(
                f"The observer does not exist{where}: W has rank {(sizes > RANK_TOLERANCE).sum()}, "
                f"and the plant has {plant.states} states. {why_singular(plant, operators)}"
            )
        if dt is not None and epsilon() > 1e-3 * sizes[-1]:
            warn(
                f"W magnifies rounding {1 / sizes[-1]:.1e} times, which leaves under three digits. "
                "Use float64 (jaxobs.configure()), or spread the operators further apart."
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

    def design(self, sampling: Sampling) -> Design:
        plant, operators, dt = self.plant, as_operators(self.operator), sampling.dt
        flow = LinearFlow(plant.A, plant.B, sampling)
        stack = self._stack(dt, sampling.slots)
        span = jnp.max(jnp.stack([operator.span(dt) for operator in operators]))
        span = jnp.where(longest_memory(operators) <= self.max_delay * (1 + 1e-6), span, jnp.nan)
        inverse = left_inverse(stack.W)
        lags = jnp.arange(sampling.slots)
        noise = noise_gain(inverse, window_taps(plant, operators, lags, lags * 1.0, dt)[:, None])
        past = None if sampling.regular else PastOutputs.of(plant, sampling)
        return Design(sampling, flow, stack, inverse, span, noise, past)

    def start(self, design: Design, x0: Float[Array, " n"]) -> _Carry:
        sampling = design.sampling
        copies = 2 if self.plant.inputs else 1
        columns = copies if sampling.regular else copies + 1
        # A span of NaN, which the buffer cannot hold, spoils the state and flags the run.
        x = x0 + 0 * design.span
        forced = ForcedResponse.of(jnp.zeros_like(x0), copies)
        line = DelayLine.empty(sampling, columns, self.plant.outputs)
        regular_for = None if sampling.regular else jnp.zeros(())
        return _Carry(x, jnp.asarray(False), forced, line, regular_for)

    def flow(self, design: Design, carry: _Carry, sample: Sample) -> _Carry:
        step = design.flow.transition(sample)
        return carry._replace(
            x=design.flow.across(sample, carry.x, sample.u, sample.u_end, step),
            forced=carry.forced.across(design.flow, sample, step),
            line=carry.line.aged(sample),
        )

    def predict(self, design: Design, carry: _Carry, sample: Sample) -> Float[Array, " p"]:
        return product(self.plant.C, carry.x) + product(self.plant.D, sample.u_now)

    def jump(self, design: Design, carry: _Carry, sample: Sample) -> _Carry:
        forced = carry.forced.renewed(self._horizon(sample), [jnp.zeros(self.plant.states)] * 2)
        measured = less_feedthrough(self.plant, sample)
        columns = [measured - product(self.plant.C, z) for z in forced.copies]
        filled = forced.age > design.span - 1 + OFF_ROUND
        if carry.regular_for is None:
            line = carry.line.push(jnp.stack(columns))
            regular_for = None
            free, solved = solve_regular(design, line, forced), filled
        else:
            line = carry.line.push(jnp.stack([*columns, sample.present.astype(float)]))
            is_regular = sample.present.all() & sample.nominal
            regular_for = jnp.where(is_regular, carry.regular_for + 1, 0.0)
            free, solved = self._solve(design, line, forced, sample, regular_for)
            solved = solved & filled
        x = jnp.where(solved, forced.oldest(forced.copies) + free, carry.x)
        return _Carry(x, solved, forced, line, regular_for)

    def readout(self, design: Design, carry: _Carry, sample: Sample) -> Estimate:
        return Estimate(x=carry.x, valid=carry.solved)

    def _solve(
        self, design: Design, line: DelayLine, forced: ForcedResponse, sample: Sample, streak: Array
    ) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        """The unforced state, and whether it is usable. Only a window with a hole rebuilds W."""
        operators = as_operators(self.operator)
        horizon = self._horizon(sample)
        is_irregular = in_any_run(~(streak > design.span + 1))
        read = functools.partial(read_window, operators, sample.sampling, line, forced, horizon)
        window = line.read_if(is_irregular, read)
        rebuilt = functools.partial(solve_irregular, self.plant, operators, design, window)
        if not sample.nominal:
            return rebuilt()
        usual = solve_regular(design, line, forced), jnp.asarray(True)
        return replaced_if(is_irregular, lambda _: rebuilt(), usual)

    def _horizon(self, sample: Sample) -> Float[Array, ""]:
        """The age in samples from which none is read."""
        return self.max_delay / sample.sampling.dt + KERNEL_MARGIN

    def _operating_limits(self, design: Design, sampling: Sampling, x0: Array) -> Limits:
        causal = [operator._reads_the_past for operator in as_operators(self.operator)]
        has_full_rank = is_inverse(design.inverse, design.stack.W, design.noise)
        return Limits(has_full_rank & jnp.stack(causal).all())

    def _stack(self, dt: Array | float, slots: int) -> SampledStack:
        operators = as_operators(self.operator)
        return sampled_stack(self.plant, operators, dt, slots, is_square(self.plant, operators))
