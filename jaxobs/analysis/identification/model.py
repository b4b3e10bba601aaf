"""`Model`, the result of `identify`, and how it describes itself."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...interface.observer import AbstractObserver
from ...numerics.printing import show
from ...plants.drive import CONSTANTS, DrivePlant
from ...plants.linear import LinearPlant
from ..diagnostics.findings import Finding, Findings
from .records import Records, Signals


@dataclasses.dataclass(frozen=True, repr=False)
class Model:
    """What `identify` returns. Printing it says what was chosen, why, and how far to trust it.

    Attributes:
        kind: "linear" or "drive".
        plant: A `LinearPlant` or a `DrivePlant`, which takes the log's own u and y. Its delay is
            its `input_delay`.
        observer: A Kalman filter on it, whose d is the load in the units of u. It is guarded if y
            wraps.
        score: The fit in percent of the output that is simulated from u alone: 100 (1 − ‖y − ŷ‖ /
            ‖y − mean y‖), averaged over the outputs. It is of the held-out samples, by a model that
            was fitted without them.
        scores: The same for each output.
        horizon: The seconds after which that simulation starts again from the measurements, for a
            plant that integrates or is unstable. Otherwise None.
        bandwidth: How fast the observer follows a load, in rad/s; None if it estimates none.
        standard_errors: For a drive, the standard error of each constant that was fitted.
        findings: The reasons not to believe the model, as from `diagnose`.
    """

    kind: str
    plant: LinearPlant | DrivePlant
    observer: AbstractObserver
    score: float
    scores: Float[np.ndarray, " outputs"]
    horizon: float | None
    bandwidth: float | None
    standard_errors: dict[str, float]
    findings: Sequence[Finding]
    _reasons: list[str]
    _records: Records
    _simulated: list[Signals]
    _is_held_out: bool

    def __repr__(self) -> str:
        plant, dt = self.plant, self._records.dt
        if isinstance(plant, DrivePlant):
            title, lines = f"A drive, measured by its {plant.measures}", self._constants(plant)
        else:
            time = "continuous" if plant.dt is None else "discrete"
            duration = dt * self._records.longest
            title, lines = (
                f"A {time} linear model of order {plant.states}",
                _dynamics(plant, duration),
            )
        if np.any(plant.input_delay):
            seconds, samples = (show(plant.input_delay / unit, 3) for unit in (1, dt))
            lines.append(f"delay: {seconds} s, or {samples} samples")
        else:
            lines.append("delay: none")
        rows = "held-out" if self._is_held_out else "fitted"
        each = f", by output {show(self.scores, 3)}" if len(self.scores) > 1 else ""
        ahead = "" if self.horizon is None else f", simulated up to {self.horizon:.3g} s ahead"
        lines.append(f"score on the {rows} samples: {self.score:.1f} %{each}{ahead}")
        if self.bandwidth is None:
            lines.append("the observer estimates no load, since y would not show a steady one")
        else:
            lines.append(f"the observer follows a load up to {self.bandwidth:.3g} rad/s")
        lines = [title, *(f"  {line}" for line in (*lines, *self._reasons))]
        return "\n".join(lines + Findings(self.findings).lines())

    def _constants(self, plant: DrivePlant) -> list[str]:
        names = [name for name in CONSTANTS if name in self.standard_errors]
        return [f"{n} = {getattr(plant, n):.4g} +/- {self.standard_errors[n]:.2g}" for n in names]


def _dynamics(plant: LinearPlant, duration: float) -> list[str]:
    """A linear plant's modes and gains. One that is slower than the log is as an integrator."""
    poles = np.linalg.eigvals(plant.A).astype(complex)
    if plant.dt is not None:
        poles = np.log(np.where(poles == 0, 1e-300, poles)) / plant.dt
    poles = np.array(sorted(poles[np.imag(poles) >= 0], key=abs))
    is_slow = np.abs(poles) * duration < 1
    real, ringing = (poles[~is_slow & ((np.imag(poles) == 0) == flag)] for flag in (True, False))
    lines = [f"modes that are slower than the log, as an integrator is: {is_slow.sum()}"] * bool(
        is_slow.any()
    )
    for name, rates in (
        ("time constants", -np.real(real)),
        ("unstable, growing by e in", np.real(real)),
    ):
        if (rates > 0).any():
            lines.append(f"{name}: {', '.join(f'{1 / rate:.3g}' for rate in rates[rates > 0])} s")
    lines += [f"resonance: {abs(s):.4g} rad/s, damping {-s.real / abs(s):.2g}" for s in ringing]
    rest = plant.A - np.eye(plant.states) * (plant.dt is not None)
    if not is_slow.any():
        gain = plant.D - plant.C @ np.linalg.solve(rest, plant.B)
        lines.append(f"steady gain: {show(np.squeeze(gain), 4)}")
    point = (show(np.squeeze(offset), 4) for offset in (plant.u_offset, plant.y_offset))
    return [*lines, "operating point: u = {}, y = {}".format(*point)]
