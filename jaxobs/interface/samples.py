"""What an observer is told: once about the sampling, then about each sample."""

import dataclasses
import math
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from ..errors import InputError
from ..numerics.arrays import Array
from ..solvers.fixed_step import RK4
from ..solvers.integration import Stiffness, integrate

MAX_BUFFER_SAMPLES = 10_000_000
# Samples kept past the longest delay, for the interpolation kernels.
KERNEL_MARGIN = 12
# Where stamps are steady, this many intervals in a row take all but one nominal interval as long.
STEADY_RUN = 5
# An interval of more nominal samples than this is a gap: nothing is interpolated across it.
GAP = 3.5


class Sampling(eqx.Module):
    """How samples will arrive. An observer's `design` gets it once for a run.

    Attributes:
        dt: The nominal interval in seconds.
        slots: The length of a buffer that covers the observer's `max_delay`.
        regular: A promise of even stamps and no missing sample, made to observers that gain by
            it, such as those with a buffer.
        smooth_input: Whether the input is a straight line between samples, and not held.
        solver: The user's diffrax solver, or None for the default.
    """

    dt: Float[Array, ""]
    slots: int = eqx.field(static=True, default=0)
    regular: bool = eqx.field(static=True, default=False)
    smooth_input: bool = eqx.field(static=True, default=False)
    solver: diffrax.AbstractSolver | None = None
    # What is known of the stamps. Steady ones may jitter and have gaps, but never crowd together.
    _stamps: Literal["even", "steady", "unknown"] = eqx.field(static=True, default="unknown")


def buffer_slots(max_delay: float, dt: float) -> int:
    """The ring length for delays up to `max_delay`."""
    samples = math.ceil(max_delay / dt - 1e-9)
    if samples > MAX_BUFFER_SAMPLES:
        raise InputError(
            f"A delay of {max_delay:g} s at a sample time of {dt:g} s needs a buffer of "
            f"{samples:,} samples, and the limit is {MAX_BUFFER_SAMPLES:,}. Check the units, "
            "or decimate the log."
        )
    return samples + KERNEL_MARGIN


class Sample(eqx.Module):
    """One measurement and the interval that led up to it, as an observer's methods get them.

    Attributes:
        y: The measurement, zero where it is missing.
        present: Where it is not missing.
        u: The input at the start of the interval.
        u_now: The input that acts on this sample.
        dt: The interval in seconds.
        first: Whether this is the first sample. It has no interval, and its flow is discarded.
        sampling: How samples arrive.
        nominal: Whether `dt` is known, at compile time, to be the nominal interval.
    """

    y: Float[Array, " p"]
    present: Bool[Array, " p"]
    u: Float[Array, " m"]
    u_now: Float[Array, " m"]
    dt: Float[Array, ""]
    first: Bool[Array, ""]
    sampling: Sampling
    nominal: bool = eqx.field(static=True)

    @property
    def u_end(self) -> Float[Array, " m"]:
        """The input just before this sample."""
        return self.u_now if self.sampling.smooth_input else self.u

    @property
    def samples(self) -> Float[Array, ""]:
        """The interval's length in nominal intervals."""
        return jnp.ones(()) if self.nominal else self.dt / self.sampling.dt

    @property
    def after_gap(self) -> Bool[Array, ""]:
        return self.samples > GAP

    def shortened_after_gap(self) -> "Sample":
        """This sample with a gap cut to one nominal interval."""
        dt = jnp.where(self.after_gap, self.sampling.dt, self.dt)
        return self if self.nominal else dataclasses.replace(self, dt=dt)

    def input(self, t: Float[Array, ""]) -> Float[Array, " m"]:
        """The input `t` seconds into the interval."""
        if not self.sampling.smooth_input:
            return self.u
        return self.u + (self.u_now - self.u) * (t / self.dt)

    def solve(
        self,
        term: diffrax.AbstractTerm,
        y0: PyTree,
        args: Any = None,
        *,
        rate: Array | Stiffness | None = None,
    ) -> PyTree:
        """Integrate a flow across the interval, with the user's solver or else `RK4`.

        Args:
            term: A diffrax term, whose time is 0 at the previous sample.
            y0: The solution there.
            args: Passed on to the term.
            rate: The flow's fastest mode in 1/s, so that enough substeps are taken.

        Returns:
            The solution at this sample, or NaN if the solver fails.
        """
        samples = None if self.nominal else self.samples
        solver = self.sampling.solver or RK4()
        return integrate(term, solver, y0, args, self.dt, samples=samples, rate=rate)
