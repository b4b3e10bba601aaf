"""Deciding whether what changes quickly in y is filtered noise, or signal.

The likelihood cannot settle that alone. It is as high for a signal's corners called noise. And
noise through a steep filter is so smooth that the next sample is best predicted by calling it
signal: such noise shows in samples so far apart that it is white.
"""

import math

import numpy as np
from jaxtyping import Float

from .fitting import MOST_BANDWIDTH_PER_CUTOFF, Candidate

# Noise that decays by this much a sample is believed. Slower noise must be at most this share of
# y's variance, and leave a gap above the signal's band.
_FAST_DECAY, _MOST_SLOW_NOISE, _GAP = 0.2, 0.2, 1.5
# Noise that only thinning shows must have this many times the variance that was found without it,
# and must have levelled off: at twice the spacing it grows by less, and by at most this root of it.
_CLEARLY_MORE, _LEVELLED = 4.0, 0.25
# It must be white, unlike a tone, and steady, unlike pulses.
_MOST_CORRELATION, _LEAST_STEADINESS = 0.3, 0.5
_DIFFERENCES = 6
# A Butterworth filter, and a little white noise to keep the model from trusting its stopband.
_DAMPING, _COLOUR = 0.7, 100.0


def believed(candidates: list[Candidate], variance: float) -> list[Candidate]:
    """Those that give the best account of the noise. `variance` is y's, about its trend."""
    white = [c for c in candidates if not c.model.colour]
    coloured = [c for c in candidates if c.model.colour and may_be_noise(c, variance)]
    clear = [
        c for c in coloured if _is_fast(c) or _has_gap(c) and c.correlation < _MOST_CORRELATION
    ]
    return clear if min(white + clear).model.colour else white


def as_filtered(thinned: Candidate, spacing: int) -> Candidate:
    """From a fit to every `spacing`-th sample, with the same noise density at low frequencies."""
    order, bandwidth, resonance = thinned.model[:3]
    model = thinned.model._replace(
        bandwidth=bandwidth / spacing ** (1 - 0.5 / order),
        resonance=resonance / spacing,
        cutoff=4 * _DAMPING / spacing,
        damping=_DAMPING,
        colour=_COLOUR,
    )
    return thinned._replace(model=model)


def may_hide_noise(thinned: Float[np.ndarray, " samples"], whole: Candidate) -> bool:
    """Differences overstate white noise, so this spares fits that could not find clearly more."""
    bound = np.mean(np.diff(thinned, _DIFFERENCES) ** 2) / math.comb(2 * _DIFFERENCES, _DIFFERENCES)
    return bool(bound > _CLEARLY_MORE / 2 * whole.variance)


def is_hidden_noise(thinned: Candidate, thinner: Candidate, whole: Candidate) -> bool:
    """Whether a thinned fit has found noise that the fit to the `whole` log took for signal."""
    if not thinned.variance > _CLEARLY_MORE * whole.variance > 0:
        return False
    growth = min(_CLEARLY_MORE, (thinned.variance / whole.variance) ** _LEVELLED)
    return (
        thinner.variance < growth * thinned.variance
        and thinned.correlation < _MOST_CORRELATION
        and is_steady(thinned)
    )


def is_steady(candidate: Candidate) -> bool:
    return candidate.steadiness > _LEAST_STEADINESS


def _is_fast(candidate: Candidate) -> bool:
    return candidate.model.noise_decay >= _FAST_DECAY


def may_be_noise(candidate: Candidate, variance: float) -> bool:
    filtered = candidate.variance * (1 - candidate.model.white)
    return _is_fast(candidate) or filtered < _MOST_SLOW_NOISE * variance


def _has_gap(candidate: Candidate) -> bool:
    model = candidate.model
    return _GAP * model.bandwidth < MOST_BANDWIDTH_PER_CUTOFF * model.noise_decay
