"""The result of tuning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxtyping import Float

from ..analysis.diagnostics.findings import Finding, Findings
from ..analysis.linear.margins import Margins
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array
from ..numerics.printing import named_arrays, show

# A parameter with more numbers than this is printed as their count.
_MOST_SHOWN = 24


@dataclass(frozen=True, repr=False)
class Fit:
    """What `tune` returns. Printing it gives a summary.

    The three validation fields are None if no data was held out.

    Attributes:
        observer: The tuned observer.
        parameters: The tuned values, by name.
        loss_name: The name that `tune` takes for the loss, or "custom".
        loss: The loss on the data that was tuned on.
        initial_loss: The same loss for the observer that was given.
        history: The best loss after each step.
        validation_loss: The loss on the held-out data.
        initial_validation_loss: The same loss for the observer that was given.
        validation_error: The standard error of `validation_loss`.
        start_losses: Where each start ended, best first.
        at_bounds: The parameters that rest on a bound or a stability limit.
        converged: Whether the search ended by itself, within its steps.
        interrupted: Whether Ctrl-C ended it.
        standard_errors: After a likelihood fit, each tuned value's standard error, in its shape and
            units. It is infinite where the data does not fix the value, and zero for a kept entry.
        loss_reason: Why `tune` chose this loss, if it did so for a log with no truth.
        findings: For such a log, the reasons not to believe the result, as from `diagnose`. For a
            closed loop, the margins that are too small.
        skip: The seconds that were left out at the start, if not the default tenth.
        controller: For a closed loop, the scenario's controller, with any tuned values in it.
        margins: For a closed loop, its `Margins`, if it has a linearisation.
    """

    observer: AbstractObserver
    parameters: dict[str, Any]
    loss_name: str
    loss: float
    initial_loss: float
    history: Float[Array, " steps"]
    validation_loss: float | None
    initial_validation_loss: float | None
    validation_error: float | None
    start_losses: Float[Array, " starts"]
    at_bounds: tuple[str, ...]
    converged: bool
    interrupted: bool
    standard_errors: dict[str, Any] | None = None
    loss_reason: str | None = None
    findings: Sequence[Finding] = Findings()
    skip: float | None = None
    controller: Any = None
    margins: Margins | None = None

    def __repr__(self) -> str:
        lines = [f"Tuned {type(self.observer).__name__} in {len(self.history) - 1} steps"]
        for name in self.parameters:
            lines += self._parameter_lines(name)
        lines.append(f"  {self.loss_name} loss: {self.initial_loss:.4g} -> {self.loss:.4g}")
        if self.initial_loss == float("inf"):
            lines.append("    the observer given does not suit this sample time, or diverges")
        if self.loss_reason is not None:
            lines.append(f"    chosen because {self.loss_reason}")
        if self.validation_loss is not None:
            spread = "" if self.validation_error is None else f" +/- {self.validation_error:.2g}"
            change = f"{self.initial_validation_loss:.4g} -> {self.validation_loss:.4g}"
            lines.append(f"  on held-out data: {change}{spread}")
        if len(self.start_losses) > 1:
            near = self.start_losses <= self.start_losses[0] + 0.01 * abs(self.start_losses[0])
            lines.append(f"  {near.sum()} of {len(near)} starts ended within 1 % of the best")
        if self.loss == self.initial_loss or (self.loss > self.initial_loss and not self.margins):
            lines.append("  nothing found was better than the observer given")
        if self.at_bounds:
            lines.append(f"  resting on a bound: {', '.join(self.at_bounds)}")
        if not self.converged:
            lines.append("  interrupted" if self.interrupted else "  not converged: raise steps")
        if self.margins is not None:
            lines += repr(self.margins).splitlines()
        return "\n".join(lines + Findings(self.findings).lines())

    def _parameter_lines(self, name: str) -> list[str]:
        values = named_arrays(name, self.parameters[name])
        size = sum(value.size for _, value in values)
        if size > _MOST_SHOWN:
            return [f"  {name} = ... ({size:,} numbers)"]
        lines = [f"  {label} = {show(value)}" for label, value in values]
        if self.standard_errors is not None:
            for k, (_, error) in enumerate(named_arrays(name, self.standard_errors[name])):
                lines[k] += f" +/- {show(error, 2)}"
        return lines
