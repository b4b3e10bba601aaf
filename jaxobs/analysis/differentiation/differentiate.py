"""`differentiate`, and its result."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ...data.estimates import Estimate
from ...data.logs import Log
from ...numerics.checks import count
from ...numerics.tracing import is_traced
from ...observers.kalman.observer import KalmanObserver
from ...running.estimate import estimate
from ...running.smooth import smooth
from .channels import Channel, observer_of
from .models import HIGHEST_ORDER


@dataclasses.dataclass(frozen=True, repr=False)
class Differentiation:
    """What `differentiate` returns. Printing it says which model was chosen for each channel.

    In both estimates, `x` and `x_std` hold every channel's value, then every channel's first
    derivative, and so on.

    Attributes:
        smoothed: The estimate from the whole log, which is the more accurate.
        causal: The estimate from each row's past alone, as a live loop would have had it.
        observer: The filter that gives `causal`, as its first states.
    """

    smoothed: Estimate
    causal: Estimate
    observer: KalmanObserver
    _channels: tuple[Channel, ...]

    def __repr__(self) -> str:
        return self._summary([f"channel {k}" for k in range(len(self._channels))])

    def _summary(self, names: Sequence[str]) -> str:
        lines = [f"  {name}: {c}" for name, c in zip(names, self._channels, strict=True)]
        return "\n".join(["The likeliest model:", *lines])


def differentiate(log: Log, derivatives: int = 2) -> Differentiation:
    """Find a noisy signal's value, derivatives and their uncertainties, with nothing to choose.

    Each channel is modelled as a chain of up to five integrators, perhaps with a resonance, under
    white or filtered noise. The likeliest such model gives a Kalman filter and its smoother. The
    work is done in float64, whatever JAX's setting.

    Args:
        log: The samples, which may be uneven and have holes. Only its times and y are used.
        derivatives: How many to find, from 1 to 4.

    Returns:
        A `Differentiation`, with the `smoothed` and the `causal` estimate, and the `observer`.

    Examples:
        >>> import numpy as np
        >>> import jaxobs as jo
        >>> t = np.arange(1001) * 0.01
        >>> y = t**2 + np.random.default_rng(0).normal(0, 0.1, len(t))
        >>> value, velocity, acceleration = jo.differentiate(jo.Log(t, y)).smoothed.x[500]
        >>> print(f"{value:.1f}, {velocity:.1f}, {acceleration:.1f}")
        25.0, 10.0, 2.0
    """
    if not isinstance(log, Log):
        raise ValueError(f"Expected a log, such as jaxobs.Log(t, y), not {type(log).__name__}.")
    if is_traced(log):
        raise ValueError("differentiate searches on the host. Call it outside jit and vmap.")
    if count(derivatives, "derivatives") >= HIGHEST_ORDER:
        raise ValueError(f"derivatives must be at most {HIGHEST_ORDER - 1}, not {derivatives}.")
    with jax.enable_x64(True):
        t, y = np.asarray(log.timeline.elapsed), np.asarray(log.y, float)
        channels = tuple(Channel.fitted(t, column, derivatives) for column in y.T)
        observer = observer_of(channels, derivatives)
    # Most of either's time goes to compiling it, which the two can do at once.
    with ThreadPoolExecutor() as pool:
        causal = pool.submit(_run, estimate, channels, log, derivatives)
        smoothed = _run(smooth, channels, log, derivatives)
    return Differentiation(smoothed, causal.result(), observer, channels)


def _run(
    run: Callable[..., Estimate], channels: Sequence[Channel], log: Log, derivatives: int
) -> Estimate:
    """The channels are independent, and a filter's cost grows as the cube of its states."""
    with jax.enable_x64(True):
        each = [
            jax.device_get(run(observer_of([channel], derivatives), Log(log.timeline, y)))
            for channel, y in zip(channels, log.y.T, strict=True)
        ]

    def interleaved(name: str) -> np.ndarray:
        columns = [getattr(est, name)[:, : derivatives + 1] for est in each]
        return np.stack(columns, axis=-1).reshape(len(log), -1)

    return dataclasses.replace(
        each[0],
        **{name: interleaved(name) for name in ("x", "x_std", "y")},
        valid=np.all([est.valid for est in each], axis=0),
        extra={},
    )
