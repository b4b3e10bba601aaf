"""The checks on an observer and on single samples, made before the pure step sees them.

Known values get an error. Where tracing hides them, a check gives a flag instead, and the
result is marked as diverged.
"""

import math
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..data.estimates import Estimate
from ..data.logs import accuracies
from ..errors import DivergenceError, InputError, argument, warn
from ..numerics.arrays import Array, ArrayLike, Flag, concrete, is_traced, without_gradient
from ..numerics.checks import as_float_list, finite, positive, real, vector
from ..plants.base import AbstractPlant, keeps_sample_time, signal_sizes
from ..plants.delays import PlantDelays
from ..solvers.integration import check_solver
from .delay_room import RowCount, check_plant, room_for
from .resolution import COARSE
from .samples import Sampling, buffer_slots
from .step import Feed
from .system import AbstractHybridSystem

# Observers and plants are immutable, and a check can cost more than a short run.
_PASSED: weakref.WeakValueDictionary[tuple[int, float], Any] = weakref.WeakValueDictionary()
_TOLD: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def sampling_for(
    observer: AbstractHybridSystem,
    dt: ArrayLike,
    inputs: int | None = None,
    rows_in: RowCount | None = None,
    **options: Any,
) -> Sampling:
    """How samples `dt` apart arrive. `inputs` and `rows_in` size a plant's buffers."""
    dt, plant = positive(dt, "dt"), observer.plant
    check_solver(options.get("solver"))
    if plant is not None and not isinstance(plant, AbstractPlant):
        warn(
            f"The observer's plant is a {type(plant).__name__}, which is no AbstractPlant, so it "
            "is taken for one bare signal with no state or input. Subclass jaxobs.AbstractPlant, "
            "or set plant to None if that is what you mean.",
            UserWarning,
        )
    delays = PlantDelays.of(plant)
    if (observer.max_delay is not None or delays.given) and is_traced(dt):
        raise InputError(
            "This observer sizes its buffers from the sample time, which is traced here. Give it "
            "as a plain number: Log(..., dt=0.01) or init(0.01)."
        )
    slots = 0 if observer.max_delay is None else buffer_slots(observer.max_delay, float(dt))
    if delays.has_any:
        options["_room"] = room_for(observer, float(dt) if delays.given else 1.0, inputs, rows_in)
    return Sampling(dt, slots, **options)


def check_if_known(observer: AbstractHybridSystem, dt: Array | float) -> bool:
    """Run the observer's `check`, and say whether that was possible."""
    interval = concrete(dt)
    if interval is None:
        return False
    key = id(observer), float(interval)
    if key not in _PASSED:
        values = concrete(observer)
        if values is None:
            return False
        check_plant(values)
        values.check(float(interval))
        _PASSED[key] = observer
    return True


def validate_intervals(observer: AbstractHybridSystem, intervals: Float[Array, " samples"]) -> Flag:
    if not is_traced(intervals):
        try:
            observer.check_intervals(intervals)
            return True
        except jax.errors.JAXTypeError:
            if not is_traced(observer):
                raise
    accepted = (intervals > 0).all()
    if observer._traits.keeps_sample_time:
        accepted &= keeps_sample_time(observer.plant, without_gradient(intervals))
    return accepted


def check_channels(plant: Any, outputs: int, inputs: int) -> None:
    _, needed, measured, _ = signal_sizes(plant)
    if outputs != measured:
        raise InputError(
            f"The plant has {measured} output(s), but y has {outputs} channel(s). Choose the "
            "matching columns of y, or give the plant as many outputs."
        )
    if needed and inputs != needed:
        raise InputError(
            f"The plant has {needed} input(s), but u has {inputs or 'no'} channel(s). Give the "
            "input that was applied as u, or zeros if there was none."
        )
    delay = PlantDelays.of(plant).input_delay
    if needed is None and delay is not None and delay.size not in (1, inputs):
        raise InputError(
            f"input_delay holds {delay.size} numbers, but u has {inputs or 'no'} channel(s). Give "
            "one number, or one for each."
        )
    key = id(plant), inputs
    if isinstance(plant, AbstractPlant) and key not in _PASSED:
        plant._check_functions(inputs)
        _PASSED[key] = plant


def validate_sample(
    observer: AbstractHybridSystem,
    y: ArrayLike,
    u: ArrayLike | None,
    u_now: ArrayLike | None,
    dt: ArrayLike | None,
    first: Array | bool,
    y_std: ArrayLike | None = None,
) -> tuple[Feed, Flag]:
    """The arguments of a single step as arrays, and whether its interval was acceptable."""
    y = real(y, "y").reshape(-1)
    if not is_traced(y) and np.isinf(y).any():
        raise InputError("y is infinite. Pass NaN for a missing sample.")
    held = finite(() if u is None else u, "u").reshape(-1)
    u_now = held if u_now is None else vector(u_now, "u_now", len(held))
    check_channels(observer.plant, len(y), len(held))
    if y_std is not None:
        y_std = accuracies(y_std, y)
        if not observer._traits.takes_y_std:
            # A loop of steps is told at its first.
            if _TOLD.get(id(observer)) is not observer:
                warn_of_unused_y_std(type(observer).__name__)
            _TOLD[id(observer)], y_std = observer, None
    if dt is None:
        return Feed(y, held, u_now, None, y_std), True
    # The first sample's interval is not used, so anything will do.
    dt, accepted = finite(dt, "dt"), True
    if is_traced(dt, first):
        accepted = first | validate_intervals(observer, jnp.where(first, 1.0, dt).reshape(1))
    elif not first:
        accepted = validate_intervals(observer, positive(dt, "dt").reshape(1))
    return Feed(y, held, u_now, dt, y_std), accepted


def warn_of_unused_y_std(user: str) -> None:
    warn(
        f"{user} cannot use " + argument("y_std") + ", so every sample counts alike. A Kalman "
        "filter weighs each by its accuracy; or leave out the poor ones, as NaN."
    )


class SampleReader:
    """Reads a live step's arguments as plain numbers.

    A sample like the ones before skips `validate_sample`, which takes longer than a step.
    """

    def __init__(self, observer: AbstractHybridSystem) -> None:
        self._observer = observer
        self._lengths: tuple[int, int, int] | None = None
        self._check_intervals = observer.check_intervals
        self._takes_y_std, self._has_warned = observer._traits.takes_y_std, False

    def read(
        self,
        y: ArrayLike,
        u: ArrayLike | None,
        u_now: ArrayLike | None,
        dt: float | None,
        first: bool,
    ) -> tuple[list[float], list[float], list[float]]:
        """The numbers in y, u and u_now."""
        outputs, held = as_float_list(y, "y"), [] if u is None else as_float_list(u, "u")
        now = held if u_now is None else as_float_list(u_now, "u_now")
        lengths = len(outputs), len(held), len(now)
        is_usual = (
            lengths == self._lengths
            and math.isfinite(sum(held + now))
            and not any(map(math.isinf, outputs))
            and (dt is None or (isinstance(dt, float) and 0 < dt < math.inf))
        )
        if not is_usual:
            validate_sample(self._observer, outputs, held, now, dt, first)
            self._lengths = lengths
        elif dt is not None and not first:
            self._check_intervals(np.array([dt]))
        return outputs, held, now

    def read_y_std(self, y_std: ArrayLike | None, outputs: list[float]) -> list[float]:
        """A number for each output; or none, if it is not given or the observer cannot use it."""
        if y_std is None:
            return []
        is_usual = isinstance(y_std, float) and 0 <= y_std < math.inf
        values = [y_std] * len(outputs) if is_usual else accuracies(y_std, np.array(outputs))
        if not self._takes_y_std and not self._has_warned:
            self._has_warned = True
            warn_of_unused_y_std(type(self._observer).__name__)
        return list(map(float, values)) if self._takes_y_std else []


def step_diverged(now: Estimate, remedy: str) -> DivergenceError:
    return DivergenceError(f"The estimate diverged at this step. {remedy}", result=now)


def report_step(now: Estimate, coarse: Array | None, remedy: str) -> None:
    if now.diverged:
        raise step_diverged(now, remedy)
    if coarse:
        warn(COARSE)
