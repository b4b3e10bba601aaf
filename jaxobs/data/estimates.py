"""What an observer returns: the estimate, its innovations, and its columns in a data frame."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..errors import InputError
from ..numerics.arrays import Array, namespace
from ..numerics.printing import module_repr

if TYPE_CHECKING:
    import pandas


class Assumptions(NamedTuple):
    """What an observer assumes of its samples. An estimate keeps them, for `diagnose`.

    Each is an array, or None where it does not apply, so that estimates pass through `jit`.
    """

    # The frequencies between which the observer looks for tones, in rad/s.
    band: Float[Array, " 2"] | None = None
    # Set if the observer's gain counts on a sample of every channel at every step.
    fixed_gain: Bool[Array, ""] | None = None
    # How many standard deviations off a sample must be to be rejected.
    gate: Float[Array, "*p"] | None = None
    # Whether the observer filters out all that is outside the band.
    narrow: Bool[Array, ""] | None = None
    # The modulus at which y wraps.
    wrap: Float[Array, "*p"] | None = None


class Estimate(eqx.Module):
    """An observer's output: a row for each sample from `estimate`, a single row from `step`.

    A signal that the observer cannot estimate is None.

    Attributes:
        x: The state.
        d: The disturbance on the dynamics.
        output_disturbance: The disturbance on the sensor.
        y: The prediction of each sample, made before seeing it.
        valid: False while the observer lacks the data for a sound estimate, as when its memory
            fills or it has coasted too long, and from `diverged_at` on.
        extra: What else the observer reports, by name.
        t: The log's times.
        diverged: Whether the run blew up or, under `jit`, should have been refused.
        diverged_at: The time at which it did, or infinity.
        x_std: The standard deviation of the error in x, from an observer that knows it. It is
            infinite for a state that the samples have not yet fixed.
        d_std: The standard deviation of the error in d, likewise.
    """

    x: Float[Array, "*samples states"] | None = None
    d: Float[Array, "*samples disturbances"] | None = None
    output_disturbance: Float[Array, "*samples outputs"] | None = None
    y: Float[Array, "*samples outputs"] | None = None
    valid: Bool[Array, "*samples"] = cast(Array, True)
    extra: dict[str, Any] = eqx.field(default_factory=dict)
    t: Float[Array, " samples"] | None = None
    diverged: Bool[Array, ""] | None = None
    diverged_at: Float[Array, ""] | None = None
    x_std: Float[Array, "*samples states"] | None = None
    d_std: Float[Array, "*samples disturbances"] | None = None
    _assumes: Assumptions = Assumptions()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame with a row per sample and a column per channel; y is `y_predicted`."""
        if self.t is None or self.valid.ndim != 1:
            raise InputError("Only the estimate of one whole log converts to a data frame.")
        signals = {"x": self.x, "d": self.d, "output_disturbance": self.output_disturbance}
        named = {"t": self.t, **signals, "y_predicted": self.y, **self.extra, "valid": self.valid}
        return frame(columns_of(named | {"x_std": self.x_std, "d_std": self.d_std}))

    def _as_taken(self, y: Float[Array, "*samples outputs"]) -> Float[Array, "*samples outputs"]:
        """The samples as the observer took them: behind a guard, unwrapped and NaN if rejected."""
        if not {"unwrapping", "rejected"} <= set(self.extra):
            return y
        xp = namespace(y, self.extra)
        return xp.where(self.extra["rejected"], np.nan, xp.add(y, self.extra["unwrapping"]))

    @staticmethod
    def _of(fields: dict[str, Any]) -> "Estimate":
        """An estimate made without Equinox's constructor, which costs many compiled steps."""
        result = object.__new__(Estimate)
        object.__setattr__(result, "__dict__", {**_DEFAULTS, "extra": {}, **fields})
        return result

    def __repr__(self) -> str:
        return module_repr(self)


_DEFAULTS = vars(Estimate())


class Innovations(NamedTuple):
    """The prediction errors in an estimate's `extra`, independent if the model is right."""

    # Each channel less its prediction from all earlier samples and the channels before it.
    innovation: Float[Array, "*samples p"]
    # Infinite where there was no sample, or nothing yet to predict it from.
    innovation_std: Float[Array, "*samples p"]

    @staticmethod
    def of(rows: Estimate) -> "Innovations":
        return Innovations(*(rows.extra[name] for name in Innovations._fields))

    @property
    def counts(self) -> Bool[Array, "*samples p"]:
        """Whether each innovation exists, and so counts in the likelihood."""
        return ~jnp.isinf(self.innovation_std)

    def masked(self) -> "Innovations":
        """The innovations, with a value of zero and a deviation of one where none exists."""
        innovation = jnp.where(self.counts, self.innovation, 0.0)
        return Innovations(innovation, jnp.where(self.counts, self.innovation_std, 1.0))


def log_likelihood(rows: Estimate) -> Float[Array, "*samples"]:
    """The Gaussian log-likelihood of each row's samples, given the earlier ones."""
    innovations = Innovations.of(rows)
    innovation, std = innovations.masked()
    terms = (innovation / std) ** 2 / 2 + jnp.log(std) + np.log(2 * np.pi) / 2
    return -jnp.where(innovations.counts, terms, 0.0).sum(axis=-1)


def column_names(name: str, channels: int) -> list[str]:
    """A signal's column headings: `d` for one channel, and `x_0`, `x_1`, … for several."""
    return [name] if channels == 1 else [f"{name}_{k}" for k in range(channels)]


def columns_of(named: Mapping[str, Array | None]) -> dict[str, Array]:
    """A named column for each channel of each signal that is not None or empty."""
    columns = {}
    for name, values in named.items():
        if values is not None and np.size(values):
            flat = np.asarray(values).reshape(len(values), -1).T
            columns.update(zip(column_names(name, len(flat)), flat, strict=True))
    return columns


def frame(columns: dict[str, Array]) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(columns)
