"""Linear observers as state-space systems and FIR filters, for other tools."""

from typing import Any

import numpy as np
import scipy.signal
import scipy.sparse
from jaxtyping import Float

from ..analysis.linear.state_space import linear_system
from ..data.estimates import column_names
from ..data.logs import Log
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..numerics.arrays import Array
from ..numerics.checks import positive
from ..observers.least_squares.observer import LeastSquaresObserver
from ..plants.base import signal_sizes
from ..plants.delays import PlantDelays
from ..running.estimate import estimate


def to_scipy(observer: AbstractObserver, dt: float | None = None) -> scipy.signal.StateSpace:
    """Turn a linear observer into a `scipy.signal` system.

    Args:
        observer: An observer that is linear in its samples.
        dt: A sample time, for the observer as it is on complete, even samples with u held. By
            default the system has the plant's time base. A plant's delays need a sample time.

    Returns:
        A system from (y, u) to x, d and output_disturbance, as far as the observer estimates them.

    Examples:
        >>> import jaxobs as jo
        >>> observer = jo.LuenbergerObserver(jo.LinearPlant(A=0, B=None, C=1), poles=-2)
        >>> jo.to_scipy(observer).A.round(9).tolist()
        [[-2.0]]
    """
    system = linear_system(observer, dt)
    time_base = {} if system.dt is None else {"dt": system.dt}
    return scipy.signal.StateSpace(*system[:4], **time_base)


def to_control(observer: AbstractObserver, dt: float | None = None) -> Any:
    """Turn a linear observer into a python-control system, which you must install.

    Args:
        observer: An observer that is linear in its samples.
        dt: As for `to_scipy`.

    Returns:
        A `StateSpace` like that of `to_scipy`, with named signals.
    """
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs python-control: pip install control") from None
    system = linear_system(observer, dt)
    outputs = signal_sizes(observer.plant).outputs

    def labels(widths: dict[str, int]) -> list[str]:
        return [column for signal in widths.items() for column in column_names(*signal)]

    inputs = labels({"y": outputs, "u": system.B.shape[1] - outputs})
    return control.ss(*system[:4], system.dt or 0, inputs=inputs, outputs=labels(system.outputs))


def to_fir(observer: LeastSquaresObserver, dt: float) -> Float[Array, "lags n p+m"]:
    """Turn a least-squares observer into an FIR filter: x̂[k] = Σ taps[j] (y[k − j], u[k − j]).

    Args:
        observer: A `LeastSquaresObserver`.
        dt: The sample time in seconds.

    Returns:
        The taps, indexed by lag, state, and channel of y and then of u.
    """
    if not isinstance(observer, LeastSquaresObserver):
        raise InputError("Only a LeastSquaresObserver has a finite memory. Use to_scipy.")
    if PlantDelays.of(observer.plant).has_any:
        raise InputError("The taps have no place for a plant's delays or offsets. Use to_scipy.")
    dt = float(positive(dt, "dt"))
    on_y = observer.analysis(dt).taps()
    lags, n, p = on_y.shape
    m = observer.plant.inputs
    taps = np.concatenate([on_y, np.zeros((lags, n, m))], axis=2)
    # The taps on u are the response to an impulse that comes once the window has filled.
    filled = lags + 8
    for k in range(m):
        u = np.zeros((filled + lags, m))
        u[filled, k] = 1.0
        log = Log(np.arange(len(u)) * dt, np.zeros((len(u), p)), u)
        taps[:, :, p + k] = np.asarray(estimate(observer, log).x)[filled:]
    return taps
