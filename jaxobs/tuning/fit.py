"""The result of tuning."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array
from ..numerics.printing import show


@dataclass(frozen=True, repr=False)
class Fit:
    """What `tune` returns. Printing it gives a summary.

    The three validation fields are None if no data was held out.

    Attributes:
        observer: The tuned observer.
        parameters: The tuned values, by name.
        loss_name: "estimation", "prediction", "tracking", "likelihood" or "custom".
        loss: The loss on the data that was tuned on.
        initial_loss: That of the observer which was given.
        history: The best loss after each step.
        validation_loss: The loss on the held-out data.
        initial_validation_loss: That of the observer which was given.
        validation_error: The standard error of `validation_loss`.
        start_losses: Where each start ended, best first.
        at_bounds: The parameters that rest on a bound or a stability limit.
        converged: Whether the search ended by itself, within its steps.
        interrupted: Whether Ctrl-C ended it.
        standard_errors: After a likelihood fit, that of each tuned value, in its shape and units.
            It is infinite where the data does not fix the value, and zero where that was kept.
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

    def __repr__(self) -> str:
        lines = [f"Tuned {type(self.observer).__name__} in {len(self.history) - 1} steps"]
        for name, value in self.parameters.items():
            small = isinstance(value, np.ndarray) and value.size <= 12
            lines.append(f"  {name} = {show(value) if small else '...'}")
            if small and self.standard_errors is not None:
                lines[-1] += f" +/- {show(self.standard_errors[name], 2)}"
        lines.append(f"  {self.loss_name} loss: {self.initial_loss:.4g} -> {self.loss:.4g}")
        if self.validation_loss is not None:
            spread = "" if self.validation_error is None else f" +/- {self.validation_error:.2g}"
            lines.append(
                f"  on held-out data: {self.initial_validation_loss:.4g} -> "
                f"{self.validation_loss:.4g}{spread}"
            )
        if len(self.start_losses) > 1:
            near = self.start_losses <= self.start_losses[0] + 0.01 * abs(self.start_losses[0])
            lines.append(f"  {near.sum()} of {len(near)} starts ended within 1 % of the best")
        if self.loss >= self.initial_loss:
            lines.append("  nothing found was better than the observer given")
        if self.at_bounds:
            lines.append(f"  resting on a bound: {', '.join(self.at_bounds)}")
        if not self.converged:
            lines.append("  interrupted" if self.interrupted else "  not converged: raise steps")
        return "\n".join(lines)
