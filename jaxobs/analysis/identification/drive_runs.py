"""A drive simulated from u alone, a stretch at a time, and its constants refined on that error."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import Array, namespace
from ...plants.drive import CONSTANTS, DrivePlant
from ...solvers.fixed_step import RK4
from .drive_regression import DriveFit
from .innovation_form import bounded, from_blocks, in_blocks
from .least_squares import Effort, minimised
from .records import Records, Signals


class _Stretches(NamedTuple):
    starts: Float[Array, "stretches n"]
    u: Float[Array, "stretches horizon 1"]
    dt: Float[Array, ""]


def drive_plant(fit: DriveFit) -> DrivePlant:
    """The fit as a plant. An impossible inertia gives its mirror image, which has a finding."""
    values: dict[str, Any] = dict(fit.values)
    for name in ("inertia", "viscous", "coulomb"):
        values[name] = abs(values[name])
    values["inertia"] = values["inertia"] or 1.0
    return DrivePlant(**values, measures="speed" if fit.measures == "speed" else "position")


def _stretches(fit: DriveFit, records: Records, horizon: int) -> _Stretches:
    lag, starts, inputs = np.array([fit.values["input_delay"] / records.dt]), [], []
    for record, motion in zip(records.each, fit.motions, strict=True):
        state = (motion.position, motion.speed) if fit.measures == "position" else (motion.speed,)
        starts.append(np.column_stack(state)[::horizon])
        inputs.append(in_blocks(record.delayed(lag).u, horizon))
    return _Stretches(np.concatenate(starts), np.concatenate(inputs), np.asarray(records.dt))


def _undelayed(fit: DriveFit) -> DrivePlant:
    return drive_plant(fit)._with_optional(input_delay=None)


@eqx.filter_jit
def _outputs(plant: DrivePlant, stretches: _Stretches) -> Float[Array, "stretches horizon 1"]:
    plant = plant._sampled_every(stretches.dt)
    term = diffrax.ODETerm(lambda t, x, u: plant.dynamics(x, u, jnp.zeros(1)))

    def step(x: Array, u: Array) -> tuple[Array, Array]:
        return RK4().advance(term, 0.0, stretches.dt, x, u), x[:1]

    return jax.vmap(lambda x, u: jax.lax.scan(step, x, u)[1])(stretches.starts, stretches.u)


def drive_simulations(fit: DriveFit, records: Records, horizon: int | None) -> list[Signals]:
    """y from u alone, from the measured motion every `horizon` samples, or else at the start."""
    steps = horizon or records.longest
    y = bounded(np.asarray(_outputs(_undelayed(fit), _stretches(fit, records, steps))))
    parts = np.split(y, np.cumsum([-(-len(record.y) // steps) for record in records.each])[:-1])
    if horizon is None:
        return [part[0, : len(record.y)] for part, record in zip(parts, records.each, strict=True)]
    return list(map(from_blocks, parts, records.each))


def refined_drive(fit: DriveFit, records: Records, horizon: int, part: str) -> DriveFit:
    """The constants that simulate one `part` of the records best. Those left out stay out."""
    simulated = drive_simulations(fit, records, horizon)
    targets = np.concatenate(
        [
            in_blocks(np.where(r.rows(part)[:, None] & ~np.isnan(s), r.y, np.nan), horizon)
            for r, s in zip(records.each, simulated, strict=True)
        ]
    )
    size = np.sqrt(np.nanmean((records.joined("y") - np.vstack(simulated)) ** 2)) or 1.0
    is_free = np.array([name == "offset" or bool(fit.values[name]) for name in CONSTANTS])
    weights = np.where(np.isnan(targets), 0.0, 1 / size)
    arguments = _stretches(fit, records, horizon), np.nan_to_num(targets), weights, is_free
    plant = _undelayed(fit)
    best = minimised(
        lambda point: np.asarray(_gram(point, plant, *arguments)), len(CONSTANTS), Effort()
    )
    plant = _moved(plant, best * is_free)
    values = {name: float(getattr(plant, name)) for name in CONSTANTS}
    return (
        fit._replace(values=fit.values | values) if np.isfinite([*values.values()]).all() else fit
    )


def _moved(plant: DrivePlant, point: Array) -> DrivePlant:
    exp = namespace(point).exp
    values = [
        # These three keep their sign.
        getattr(plant, name) * exp(point[k]) if k < 3 else getattr(plant, name) + point[k]
        for k, name in enumerate(CONSTANTS)
    ]
    return eqx.tree_at(lambda drive: [getattr(drive, name) for name in CONSTANTS], plant, values)


@eqx.filter_jit
def _gram(
    point: Array,
    plant: DrivePlant,
    stretches: _Stretches,
    targets: Array,
    weights: Array,
    is_free: Array,
) -> Array:
    def errors(point: Array) -> tuple[Array, Array]:
        found = (weights * (targets - _outputs(_moved(plant, point * is_free), stretches))).ravel()
        return found, found

    slopes, found = jax.jacfwd(errors, has_aux=True)(point)
    columns = jnp.column_stack([found, slopes])
    return columns.T @ columns
