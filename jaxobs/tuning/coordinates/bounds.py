"""A parameter's domain, narrowed by the user's bounds."""

import dataclasses
from typing import Any

import numpy as np

from ...errors import InputError
from ...interface.domains import Domain, Poles, Polynomial, Positive
from ...numerics.checks import real


def bounded(domain: Domain, bounds: Any, name: str) -> Domain:
    if bounds is None:
        return domain
    if isinstance(bounds, Poles) and isinstance(domain, Polynomial):
        return dataclasses.replace(domain, poles=bounds)
    if isinstance(bounds, Poles) and isinstance(domain, Poles):
        return dataclasses.replace(bounds, discrete=domain.discrete)
    if isinstance(bounds, Domain):
        return bounds
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise InputError(f"bounds[{name!r}] must be (lower, upper), not {bounds!r}.")
    lower, upper = (
        real(default if side is None else side, f"bounds[{name!r}]")
        for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if isinstance(domain, Polynomial):
        raise InputError(
            f"{name} is tuned through its polynomial's roots, so bound those: "
            f"bounds={{{name!r}: jaxobs.Poles(radius=(1, 4), damping=0.5)}}."
        )
    if isinstance(domain, Poles):
        with np.errstate(divide="ignore"):
            ends = np.log(np.maximum([lower, upper], 0)) if domain.discrete else (lower, upper)
        lower, upper = max(-float(ends[1]), 0.0), -float(ends[0])
        narrowed = dataclasses.replace(domain, radius=(lower, upper))
    else:
        lower = np.where(np.isinf(lower), domain.lower, lower)
        upper = np.where(
            np.isinf(upper) | (domain.hard & np.greater(upper, domain.upper)), domain.upper, upper
        )
        narrowed = dataclasses.replace(domain, lower=lower, upper=upper)
    if not np.all(lower < upper) or isinstance(domain, Positive) and np.any(upper <= 0):
        raise InputError(
            f"bounds[{name!r}] = {bounds} leaves no valid value of {name}. Give (lower, upper) "
            "in that order, within what is stable at this sample time and fits the buffer."
        )
    return narrowed
