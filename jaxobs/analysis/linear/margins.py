"""`margins`: how far the loop that an observer closes is from instability."""

import dataclasses
import textwrap

import diffrax
import numpy as np
from jaxtyping import Complex, Float

from ...errors import InputError, warn
from ...interface.observer import AbstractObserver
from ...interface.starts import GivenStart, Start, initial_estimate
from ...interface.validation import check_if_known
from ...numerics.arrays import is_traced
from ...simulation.scenario import Scenario
from .closed_loop import QuietLoop
from .loop_response import InputMargins, LoopResponse

# Sensitivities that differ by this share of their peak belong to different loops.
_CHANGED = 0.05
_UNSTABLE = InputMargins(1.0, 1.0, 0.0, 0.0, np.inf)
_BRUTE_FORCE = "Check it with sweep, and draw the plant's gain and delay in randomize."


class NoLinearisationError(InputError):
    """A loop of which small changes tell nothing."""


@dataclasses.dataclass(frozen=True, repr=False)
class Margins:
    """What `margins` returns: the worst over the plant's inputs. Printing it gives a summary.

    An unstable loop has no margin: a gain of (1, 1), no phase or delay, and an infinite peak.

    Attributes:
        stable: Whether the loop is stable.
        gain: The lowest and highest factors on an input between which it stays so.
        phase: The phase margin in degrees.
        delay: The seconds of further delay, unknown to the observer, that it bears.
        peak_sensitivity: The most that it magnifies a disturbance at an input. Over 2 is fragile.
        dt: The sample time in seconds.
        frequencies: In rad/s, up to the Nyquist frequency.
        loop_gain: L at those frequencies, a column for each input, with the other inputs closed.
        caveat: Why these figures may not describe the loop, or None.
    """

    stable: bool
    gain: tuple[float, float]
    phase: float
    delay: float
    peak_sensitivity: float
    dt: float
    frequencies: Float[np.ndarray, " frequencies"]
    loop_gain: Complex[np.ndarray, "frequencies inputs"]
    caveat: str | None = None

    def __repr__(self) -> str:
        lines = ["The loop is unstable"]
        if self.stable:
            lines = [
                "The loop is stable",
                f"  gain margin: from {self.gain[0]:.3g} to {self.gain[1]:.3g} times",
                f"  phase margin: {self.phase:.3g} degrees",
                f"  delay margin: {self.delay:.3g} s, or {self.delay / self.dt:.3g} samples",
                f"  peak sensitivity: {self.peak_sensitivity:.3g}",
            ]
        if self.caveat is not None:
            lines.append(textwrap.fill(f"! {self.caveat}", 98, subsequent_indent="  "))
        return "\n".join(lines)


def margins(
    observer: AbstractObserver,
    scenario: Scenario,
    *,
    x0: GivenStart = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Margins:
    """Find the gain, phase and delay margins of an observer with the scenario's controller.

    The sampled loop is linearised at the end of a run with no noise, or at its start if that run
    diverges. It is broken at each of the plant's inputs, past the point where the observer reads u.
    The plant is the scenario's own, and not one that `randomize` draws.

    Args:
        observer: Any observer.
        scenario: A scenario with a controller, long enough for the loop to settle.
        x0: The observer's initial estimate, as for `estimate`.
        solver: A diffrax solver for the observer's flows.

    Returns:
        The `Margins`. If the loop's linearisation keeps changing, a warning and their `caveat`
        say so.

    Raises:
        ValueError: If the loop has no meaningful linearisation, as with a relay, or a u that ends
            on its limit.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> tank = jo.LinearPlant(A=0, B=1, C=1)
        >>> loop = jo.Scenario(tank, np.arange(500) * 0.01, controller=lambda t, est: -5 * est.x)
        >>> found = jo.margins(jo.LuenbergerObserver(tank, poles=-20), loop)
        >>> print(f"{found.phase:.0f} degrees, {found.delay:.2f} s")
        80 degrees, 0.35 s
    """
    if is_traced(observer, scenario):
        raise InputError("margins works on the host. Call it outside jit, grad and vmap.")
    loop = QuietLoop.of(observer, scenario, solver)
    check_if_known(observer, loop.sampling.dt)
    found, _ = margins_and_radius(loop, observer, initial_estimate(observer.plant, x0))
    if found.stable and found.caveat is not None:
        warn(found.caveat)
    return found


def margins_and_radius(
    loop: QuietLoop, observer: AbstractObserver, x0: Start, *, looks_back: bool = True
) -> tuple[Margins, float]:
    """The margins, and the largest pole's modulus. It `looks_back` for changes in the loop."""
    dt, inputs = float(loop.sampling.dt), loop.scenario.u.samples.shape[1]
    along = loop.near_the_end(observer, x0)
    end = None if along is None else LoopResponse(along[-1])
    if along is not None and end is not None and end.closed:
        earlier = [LoopResponse(each) for each in along[:-1]] if looks_back else []
        caveat = _caveat(end, earlier, inputs) if end.is_stable else None
        return _margins(end, dt, inputs, end.is_stable, caveat), end.radius
    # A loop that is unstable may end far away, or swinging between the limits of u.
    start = loop.at_the_start(observer, x0)
    others = [LoopResponse(each) for each in (start, *(along or ())) if each is not None]
    for other in others:
        if other.closed and not other.is_stable:
            return _margins(other, dt, inputs, False, None), other.radius
    if end is not None:
        raise NoLinearisationError(
            "This loop has no meaningful linearisation: at the end of a run with no noise, u does "
            "not answer a small change in the plant. If u rests on a limit there, widen the "
            "limits, or use a load and a start that they cope with. A relay, a dead zone and a "
            "controller that skips samples have no margins. " + _BRUTE_FORCE
        )
    caveat = "The run diverges, though no small change at its start is seen to grow."
    return _margins(others[0] if others else None, dt, inputs, False, caveat), np.inf


def _caveat(end: LoopResponse, earlier: list[LoopResponse], inputs: int) -> str | None:
    start = "This loop has no meaningful linearisation as a whole: "
    if any(each.jumps for each in (end, *earlier)):
        return start + "u switches, which the margins do not see. " + _BRUTE_FORCE
    angles = end.angles()[::4]
    for k in end.closed:
        last = end.sensitivity(k, angles)
        changes = [np.abs(each.sensitivity(k, angles) - last).max() for each in earlier]
        if max(changes, default=0.0) > _CHANGED * np.abs(last).max():
            return (
                start + "its slopes still change in the last tenth of the run, and the margins "
                "are those of the last sample. Run it for longer, with a steady load and "
                "reference. If it never settles, check it with sweep."
            )
    idle = sorted(set(range(inputs)) - set(end.closed))
    if idle:
        return (
            f"u[{idle[0]}] does not answer a small change at the end of the run, so the margins "
            "leave it out. If it rests on a limit there, end the scenario where it does not."
        )
    return None


def _margins(
    response: LoopResponse | None, dt: float, inputs: int, is_stable: bool, caveat: str | None
) -> Margins:
    angles, gains, each = np.zeros(0), np.zeros((0, inputs), complex), [_UNSTABLE]
    if response is not None:
        angles = response.angles()
        gains = np.column_stack([response.gain(k, angles) for k in range(inputs)])
        if is_stable:
            each = [response.margins(k) for k in response.closed]
    lowest, highest, phase, delay, peak = zip(*each, strict=True)
    worst = (max(lowest), min(highest)), min(phase), min(delay) * dt, max(peak)
    return Margins(is_stable, *worst, dt, angles / dt, gains, caveat)
