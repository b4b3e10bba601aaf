"""The arguments of `export_c`, validated."""

import re
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ...errors import InputError, argument
from ...interface.observer import AbstractObserver
from ...interface.starts import GivenStart
from ...numerics.arrays import is_traced
from ...numerics.checks import count, positive
from ...plants.base import signal_sizes
from ...plants.normal_forms import TriangularPlant
from ...running.validation import require_observer

# NAME.h would be found in place of one of these.
_STANDARD_HEADERS = """
assert complex ctype errno features fenv float inttypes limits locale math setjmp signal stdarg
stdbool stddef stdint stdio stdlib string strings time unistd wchar
"""
_MOST_INPUTS = 32
# Intervals that differ by less than this share are the same.
_SAME_INTERVAL = 1e-6


class ExportSettings(NamedTuple):
    """The observer, and the choices that shape its code. `export_c` describes each."""

    observer: AbstractObserver
    dt: float
    name: str
    dtype: np.dtype
    inputs: int
    x0: GivenStart
    uneven: bool
    smooth_input: bool
    extra: bool

    @classmethod
    def checked(
        cls, observer: AbstractObserver, dt: Any, name: Any, dtype: Any, inputs: Any, **rest: Any
    ) -> Self:
        require_observer(observer)
        if is_traced(observer, dt, rest):
            raise InputError("export_c needs known values. Call it outside jit, vmap and grad.")
        dt = float(positive(dt, "dt"))
        return cls(observer, dt, _name(name), _dtype(dtype), _inputs(observer, inputs), **rest)

    @property
    def outputs(self) -> int:
        return signal_sizes(self.observer.plant).outputs

    @property
    def states(self) -> int:
        return signal_sizes(self.observer.plant).states

    @property
    def takes_y_std(self) -> bool:
        return self.observer._traits.takes_y_std

    @property
    def is_float32(self) -> bool:
        return self.dtype == np.float32

    @property
    def remedy(self) -> str:
        """What to advise when the code diverges."""
        remedy = self.observer._traits.remedy
        overflow = "In float32, so does any signal past 1e16: rescale it. Otherwise: "
        return overflow + remedy if self.is_float32 else remedy

    def check_inputs(self, given: int) -> None:
        """Refuse a u of another length. Code that has no inputs ignores u."""
        if self.inputs not in (0, given):
            raise InputError(
                f"The code was exported for {self.inputs} input(s), and u has {given}. Give that "
                f"many, or export it with inputs={given}."
            )

    def check_interval(self, dt: float) -> None:
        if not self.uneven and abs(dt / self.dt - 1) > _SAME_INTERVAL:
            remedy = "Export it with that dt, or with " + argument("uneven", True) + "."
            raise InputError(
                f"The code was exported for samples {self.dt:.12g} s apart, and these are "
                f"{dt:.12g} s apart. " + remedy
            )


def _name(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        rule = "up to 48 letters, digits and underscores, with a letter first"
        raise InputError(f"name must be {rule}, not {name!r}.")
    if name.lower() in _STANDARD_HEADERS.split():
        raise InputError(f"{name}.h would hide C's own header. Choose another name.")
    return name


def _dtype(dtype: Any) -> np.dtype:
    for known in (np.float32, np.float64):
        if str(dtype) == known.__name__ or dtype == known:
            return np.dtype(known)
    raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")


def _inputs(observer: AbstractObserver, given: Any) -> int:
    """The length of u: the plant's own, or the one `given`, or the least with which φ works."""
    plant = observer.plant
    needed = signal_sizes(plant).inputs
    if needed is not None:
        if given not in (None, needed):
            raise InputError(f"The plant has {needed} input(s), not {given}. Leave inputs out.")
        return needed
    if given is not None:
        return count(given, "inputs", least=0)
    if not isinstance(plant, TriangularPlant):
        raise InputError("This plant does not say how many inputs it has. Give inputs=.")
    fewest = next((m for m in range(_MOST_INPUTS + 1) if _works_with(plant, m)), 0)
    # A φ such as u.sum() works with no inputs, though it is meant to have some.
    return 1 if fewest == 0 and _works_with(plant, 1) and _reads_its_input(plant) else fewest


def _works_with(plant: TriangularPlant, inputs: int) -> bool:
    try:
        plant._check_functions(inputs)
        jax.eval_shape(lambda x, u: plant.known_part(x, u), np.ones(plant.states), np.ones(inputs))
    except ValueError:
        return False
    return True


def _reads_its_input(plant: TriangularPlant) -> bool:
    jaxpr = jax.make_jaxpr(lambda x, u: plant.known_part(x, u))(np.ones(plant.states), np.ones(1))
    return any(atom is jaxpr.jaxpr.invars[1] for eqn in jaxpr.eqns for atom in eqn.invars)
