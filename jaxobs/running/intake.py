"""The arguments of a live step, as plain numbers."""

import math

import numpy as np

from ..interface.observer import AbstractObserver
from ..interface.validation import validate_sample
from ..numerics.arrays import ArrayLike
from ..numerics.checks import numbers


class Intake:
    """It lets a sample like the ones before past `validate_sample`, which takes longer than a step."""

    def __init__(self, observer: AbstractObserver) -> None:
        self._observer = observer
        self._sizes: tuple[int, int, int] | None = None
        self._check_intervals = observer.check_intervals

    def read(
        self,
        y: ArrayLike,
        u: ArrayLike | None,
        u_now: ArrayLike | None,
        dt: float | None,
        first: bool,
    ) -> tuple[list[float], list[float], list[float]]:
        """y, u and u_now."""
        outputs, held = numbers(y, "y"), [] if u is None else numbers(u, "u")
        now = held if u_now is None else numbers(u_now, "u_now")
        sizes = len(outputs), len(held), len(now)
        is_usual = (
            sizes == self._sizes
            and math.isfinite(sum(held + now))
            and not any(map(math.isinf, outputs))
            and (dt is None or (isinstance(dt, float) and 0 < dt < math.inf))
        )
        if not is_usual:
            validate_sample(self._observer, outputs, held, now, dt, first)
            self._sizes = sizes
        elif dt is not None and not first:
            self._check_intervals(np.array([dt]))
        return outputs, held, now
