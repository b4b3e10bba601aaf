"""The observer that the command line's options describe."""

import argparse
from typing import Any

import numpy as np

from ..analysis.identification.model import Model
from ..data.logs import Log
from ..data.timelines import usual_spacing
from ..errors import InputError
from ..interface.observer import AbstractObserver
from ..interface.validation import check_channels
from ..numerics.arrays import Array
from ..numerics.printing import show
from ..observers.functional.observer import FunctionalObserver
from ..observers.guarded.observer import GuardedObserver
from ..observers.high_gain.observer import HighGainObserver
from ..observers.kalman.equations import resolvable_variances
from ..observers.kalman.observer import KalmanObserver
from ..observers.least_squares.observer import LeastSquaresObserver
from ..observers.least_squares.operators import Convolutions, Delays, Derivatives
from ..observers.luenberger.observer import LuenbergerObserver
from ..observers.mixing.observer import MixingObserver
from ..observers.sinusoid.observer import SinusoidObserver
from ..plants.drive import DrivePlant
from ..plants.linear import LinearPlant
from ..plants.normal_forms import OutputFeedbackPlant, TriangularPlant
from ..readers.plants import read_plant
from .identify import identified
from .options import OBSERVERS

# Where nothing is given, poles start at this many radians a sample.
_SLOW = 0.05
# A nonlinear plant's first variances, over those that a few samples resolve.
_WIDE = 1e4


def described_observer(options: argparse.Namespace, log: Log) -> AbstractObserver:
    """The observer that the options ask for. A wrap that `identify` finds becomes an option."""
    has_model = log.u is not None or options.plant is not None
    kind = options.observer or ("kalman" if has_model else "high-gain")
    dt = float(usual_spacing(log.timeline, np.isnan(log.y)))
    values = {name: getattr(options, name) for names in OBSERVERS.values() for name in names}
    given = {name: value for name, value in values.items() if value is not None}
    identifies = log.u is not None and "plant" not in given and "plant" in OBSERVERS[kind]
    strays = sorted(set(given) - set(OBSERVERS[kind]) - ({"order"} if identifies else set()))
    if strays:
        raise InputError(f"--{strays[0].replace('_', '-')} does not apply to --observer {kind}.")

    if "plant" not in given and (options.plant_name, options.plant_dt) != (None, None):
        raise InputError("--plant-name and --plant-dt describe a --plant, and there is none.")

    def needed(name: str) -> Any:
        if name not in given:
            otherwise = ", or --u to identify one" if name == "plant" else ""
            raise InputError(f"--observer {kind} needs --{name}{otherwise}.")
        return given[name]

    def poles(default: float) -> Array:
        return np.real_if_close(given.get("poles", default)).squeeze()

    if kind == "high-gain" and not has_model:
        chain = TriangularPlant(given.get("order", 2), channels=log.y.shape[1])
        return HighGainObserver(chain, given.get("theta", _SLOW / dt), given.get("gains"))
    if kind == "sinusoid":
        model = OutputFeedbackPlant(given["b"]) if "b" in given else None
        if ("band" in given) == ("band_hz" in given):
            raise InputError(
                "--observer sinusoid needs --band in rad/s, or --band-hz, and not both."
            )
        band: Any = given.get("band") or 2 * np.pi * np.array(given["band_hz"])
        tones, is_narrow = given.get("tones", 1), "narrow" in given
        return SinusoidObserver(model, tones, "bias" in given, band, narrow=is_narrow)
    model = None
    if identifies:
        # The high-gain observer takes no linear model.
        wanted = {"kind": "drive"} if kind == "high-gain" else {"order": given.get("order")}
        model = identified(options, log, **wanted)
        plant = model.plant
        if isinstance(model.observer, GuardedObserver) and options.wrap is None:
            options.wrap = model.observer.wrap
    else:
        plant = read_plant(needed("plant"), options.plant_name, options.plant_dt)
        print(_description(plant))
    if kind == "high-gain":
        if not isinstance(plant, DrivePlant):
            raise InputError("--observer high-gain takes no linear --plant. Use --observer kalman.")
        return HighGainObserver(plant, given.get("theta", _SLOW / dt), given.get("gains"))
    if kind == "kalman":
        return _kalman(plant, log, dt, given, model)
    if isinstance(plant, DrivePlant):
        print(f"--observer {kind} uses the drive's linear part: dry friction and gravity are in d")
        plant = plant.linear()
    if kind == "luenberger":
        return LuenbergerObserver(plant, poles(np.exp(-_SLOW) if plant.dt else -_SLOW / dt))
    if kind == "functional":
        discrete = plant if plant.dt else plant.discretize(float(log.timeline.intervals[1:].mean()))
        return FunctionalObserver(discrete, poles(np.exp(-_SLOW)))
    if kind == "mixing":
        period = needed("period")
        start = poles(-2 / (period or 1))
        return MixingObserver(plant, period, start, zero_mean="zero_mean" in given)
    operators: list[Any] = [Delays(given["delays"])] if "delays" in given else []
    if "rates" in given or "window" in given:
        operators.append(Convolutions(needed("rates"), needed("window")))
    if "derivatives" in given:
        operators.append(Derivatives(given["derivatives"]))
    if not operators:
        raise InputError(
            f"--observer {kind} needs --delays, --rates and --window, or --derivatives."
        )
    return LeastSquaresObserver(plant, operators[0] if len(operators) == 1 else operators)


def _description(plant: LinearPlant | DrivePlant) -> str:
    optional = "".join(f", {name} = {show(v)}" for name, v in plant._given_optional().items())
    if isinstance(plant, DrivePlant):
        return f"The plant is a drive, measured by its {plant.measures}{optional}"
    return (
        f"The plant is {f'discrete, with dt = {plant.dt:g} s' if plant.dt else 'continuous'}: "
        f"{plant.states} state(s), {plant.inputs} input(s), {plant.outputs} output(s), "
        f"{plant.disturbances} disturbance(s), D {'is not' if np.any(plant.D) else 'is'} zero"
    ) + optional


def _kalman(
    plant: LinearPlant | DrivePlant, log: Log, dt: float, given: dict[str, Any], model: Model | None
) -> AbstractObserver:
    """A filter to start from. A noise that is not given is guessed, for each state and sensor."""
    check_channels(plant, log.y.shape[1], 0 if log.u is None else log.u.shape[1])
    chosen = {name: np.squeeze(given[name]) for name in ("Q", "R", "P0") if name in given}
    if model is not None:
        found = {name: model.observer.parameter(name) for name in ("Q", "R", "P0")}
        return KalmanObserver(plant, **found | chosen)
    steps = [np.diff(channel[~np.isnan(channel)]) for channel in log.y.T]
    R = np.array([step @ step / (2 * len(step)) if step.any() else 1.0 for step in steps])
    linear = plant.linear() if isinstance(plant, DrivePlant) else plant
    step = (linear if linear.dt else linear.discretize(dt)).augmented()
    units = np.asarray(resolvable_variances(step.A, 0 * step.A, step.C, np.diag(R)))
    guesses = {"Q": _SLOW**2 * units / (1.0 if plant.dt else dt), "R": R}
    if isinstance(plant, DrivePlant):
        guesses["P0"] = _WIDE * units
    return KalmanObserver(plant, **guesses | chosen)


def guarded(options: argparse.Namespace, observer: AbstractObserver) -> AbstractObserver:
    """The observer behind --wrap and --gate. A saved guard keeps what the options leave out."""
    wrap, gate = by_channel(options.wrap), by_channel(options.gate)
    if wrap is None and gate is None:
        return observer
    if isinstance(observer, GuardedObserver):
        wrap = observer.wrap if wrap is None else wrap
        gate = observer.gate if gate is None else gate
        observer = observer.observer
    return GuardedObserver(observer, wrap, gate)


def by_channel(values: list[float] | None) -> Array | None:
    return None if values is None else np.squeeze(values)
