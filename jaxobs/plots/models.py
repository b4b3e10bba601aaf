"""An identified model beside the log that it came from."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.identification.drive_regression import measured_friction
from ..analysis.identification.model import Model
from ..data.estimates import column_names
from ..errors import InputError
from ..plants.drive import DrivePlant
from ..plants.linear import LinearPlant
from .axes import panels


def plot_model(model: Model, *, ax: Any = None) -> list[Axes]:
    """Plot the measured and the simulated output, and the frequency response or the friction.

    The held-out samples are shaded. Several logs follow one another.

    Args:
        model: What `identify` returned.
        ax: The axes to draw on, one for each output and one more; by default a new figure's.

    Returns:
        The axes.
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected what identify() returns, not {type(model).__name__}.")
    records = model._records
    y, simulated = records.joined("y"), np.vstack(model._simulated)
    *of_outputs, last = axes = panels(ax, y.shape[1] + 1, share_x=False)
    t, ends = np.arange(len(y)) * records.dt, np.cumsum([len(record.y) for record in records.each])
    for k, (axis, name) in enumerate(zip(of_outputs, column_names("y", y.shape[1]), strict=True)):
        axis.plot(t, y[:, k], color="0.6", lw=1.5, label="measured")
        axis.margins(x=0, y=0.15)
        # A simulation that runs away must not flatten the measurements.
        axis.set(ylim=axis.get_ylim(), ylabel=name)
        axis.plot(t, simulated[:, k], lw=0.8, label=f"simulated: {model.scores[k]:.1f} %")
        for record, end in zip(records.each, ends, strict=True) if model._is_held_out else ():
            first = end - len(record.y) + record.split
            axis.axvspan(first * records.dt, (end - 1) * records.dt, color="0.93", zorder=0)
        axis.legend(fontsize="small", loc="upper left", ncols=2)
    of_outputs[-1].set_xlabel("time (s)")
    if isinstance(model.plant, DrivePlant):
        _draw_friction(last, model.plant, model)
    else:
        _draw_response(last, model.plant, records.dt, len(y))
    return axes


def _draw_friction(axis: Axes, plant: DrivePlant, model: Model) -> None:
    speed, friction = measured_friction(plant, model._records)
    axis.plot(speed, friction, ".", color="0.6", ms=2, label="u, less the model's other terms")
    line = np.linspace(speed.min(), speed.max(), 400)
    axis.plot(line, plant.viscous * line + plant.coulomb * np.sign(line), lw=1, label="model")
    axis.set(xlabel="speed", ylabel="friction, in the units of u")
    axis.legend(fontsize="small")


def _draw_response(axis: Axes, plant: LinearPlant, dt: float, samples: int) -> None:
    omega = np.geomspace(2 * np.pi / samples, 0.99 * np.pi, 600) / dt
    points = (1j * omega if plant.dt is None else np.exp(1j * omega * dt))[:, None, None]
    response = plant.C @ np.linalg.solve(points * np.eye(plant.states) - plant.A, plant.B[None])
    outputs, inputs = column_names("y", plant.outputs), column_names("u", plant.inputs)
    for (i, j), _ in np.ndenumerate(plant.D):
        gain = np.abs(response[:, i, j] + plant.D[i, j])
        if gain.any():
            style = {"color": f"C{i}", "ls": ("-", "--", ":", "-.")[j % 4], "lw": 1}
            axis.loglog(omega, gain, label=f"{inputs[j]} to {outputs[i]}", **style)
    axis.set(xlabel="frequency (rad/s)", ylabel="gain")
    if plant.D.size > 1 and axis.lines:
        axis.legend(fontsize="x-small", ncols=plant.outputs)
