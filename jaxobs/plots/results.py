"""Plots of a tuning and of a sweep."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from ..data.logs import SIGNALS
from ..errors import InputError
from ..running.estimate import estimate
from ..sweeps.result import Sweep
from ..tuning.fit import Fit
from .axes import panels


def plot_history(fit: Fit, *, ax: Any = None) -> Axes:
    """Plot the best loss after each step of tuning, and that on held-out data.

    Args:
        fit: What `tune` returned.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    (axis,) = panels(ax, 1)
    axis.plot(fit.history, ".-", label="tuning data")
    if fit.validation_loss is not None:
        point = len(fit.history) - 1, fit.validation_loss
        axis.errorbar(*point, fit.validation_error, fmt="s", label="held-out data")
    axis.set(xlabel="step", ylabel=f"{fit.loss_name} loss")
    axis.set_yscale("log" if (fit.history > 0).all() else "linear")
    axis.legend()
    return axis


def plot_error_band(
    sweep: Sweep,
    signal: str = "x",
    channel: int = 0,
    *,
    point: tuple[int, ...] = (),
    runs: int = 200,
    ax: Any = None,
) -> Axes:
    """Plot a sweep's error against time: the median and the 90 % band of its runs.

    Args:
        sweep: What `sweep` returned.
        signal: "x", "d" or "output_disturbance".
        channel: Which of its channels.
        point: An index into the grid for each swept parameter.
        runs: How many of the first runs to replay.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    if signal not in SIGNALS or getattr(sweep, f"rmse_{signal}") is None:
        raise InputError(f"This sweep has no error of {signal!r}.")
    if len(point) != len(sweep.grid):
        raise InputError(f"Give point, an index into the grid for each of {list(sweep.grid)}.")
    observer = sweep.observer_at(point)
    diverged = sweep.diverged[point][:runs]
    t, errors = np.zeros(0), []
    for index in np.flatnonzero(~diverged):
        log = sweep.replay((*point, int(index)))
        est = estimate(observer, log, sweep.x0, solver=sweep._solver, throw=False)
        error = getattr(est, signal) - getattr(log, signal)
        stride = math.ceil(len(log) / 2000)
        errors.append(np.asarray(error)[::stride, channel])
        t = log.t[::stride]
    if not errors:
        raise InputError("Every run at this grid point diverged, so there is no band to draw.")
    low, median, high = np.quantile(errors, (0.05, 0.5, 0.95), axis=0)
    (axis,) = panels(ax, 1)
    lost = f" ({diverged.sum()} more diverged)" if diverged.any() else ""
    axis.fill_between(t, low, high, alpha=0.3, lw=0, label=f"90 % of {len(errors)} runs{lost}")
    axis.plot(t, median, lw=1, label="median")
    axis.set(xlabel="time (s)", ylabel=f"error of {signal}_{channel}")
    axis.legend()
    return axis


def plot_grid(
    sweep: Sweep, measure: str | None = None, channel: int = 0, *, ax: Any = None
) -> Axes:
    """Plot a measure's median over a sweep's grid of one or two parameters.

    Crosses mark the points at which runs diverged.

    Args:
        sweep: What `sweep` returned.
        measure: Such as "rmse_d"; by default as for `Sweep.summary`.
        channel: Which of its channels.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    if len(sweep.grid) not in (1, 2):
        raise InputError(f"This plot needs a grid of one or two parameters, not {len(sweep.grid)}.")
    measure = measure or sweep.default_measure()
    summary = sweep.summary(measure)
    (axis,) = panels(ax, 1)
    low, median, high = (np.ma.masked_invalid(q[..., channel]) for q in summary.quantiles.values())
    lost = summary.diverged > 0
    logarithmic = bool(np.all(median.compressed() > 0))
    ticks = []
    for side, (name, values) in zip("xy", sweep.grid.items(), strict=False):
        scalar = values.ndim == 1 and not np.iscomplexobj(values)
        ticks.append(values if scalar else np.arange(len(values)))
        wide = scalar and values.min() > 0 and values.max() > 20 * values.min()
        label = name if scalar else f"{name} (place in the grid)"
        axis.set(**{f"{side}label": label, f"{side}scale": "log" if wide else "linear"})
    if len(ticks) == 1:
        axis.fill_between(ticks[0], low, high, alpha=0.3, lw=0, label="90 % of runs")
        axis.plot(ticks[0], median, ".-", label="median")
        axis.set(ylabel=measure, yscale="log" if logarithmic else "linear")
        marks = ticks[0][lost], np.full(lost.sum(), 0.95)
        transform = axis.get_xaxis_transform()
    else:
        mesh = axis.pcolormesh(*ticks, median.T, norm=LogNorm() if logarithmic else None)
        axis.figure.colorbar(mesh, ax=axis, label=f"median {measure}")
        marks = tuple(tick[k] for tick, k in zip(ticks, np.nonzero(lost), strict=True))
        transform = axis.transData
    if lost.any():
        axis.plot(*marks, "rx", transform=transform, label="runs diverged")
    if lost.any() or len(ticks) == 1:
        axis.legend()
    return axis
