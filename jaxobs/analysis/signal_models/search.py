"""Choosing among the kinds of model: the order, a resonance or none, and the noise's colour."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..sensor.differences import Samples, detrended
from ..sensor.staircase import Staircase
from .colour import as_filtered, believed, is_hidden_noise, is_steady, may_be_noise, may_hide_noise
from .fitting import MOST_BANDWIDTH, Candidate, fitted
from .likelihood import Likelihood
from .models import Model
from .records import Record

# The first search is on this many stretches of this many rows. Its finalists see the whole log.
_EXCERPT = 4, 2048
# Fewer samples than this say nothing of a resonance, or of the noise's colour.
_FEW = 60
_FIRST_BANDWIDTHS, _FIRST_CUTOFFS = 10, (0.07, 0.25, 0.8, 2.0)
# A resonance explains a tone. It must not do so by calling the tone's harmonics noise.
_MOST_NOISE_GROWTH = 1.5
# Innovations with less correlation than this leave nothing for a colour to explain.
_WHITE = 0.01
# Radians of its cutoff, after which noise has forgotten itself.
_FORGOTTEN = 6.0
# The samples that each spacing needs. Slow noise needs more, since real motion is often like it.
_FEWEST_THINNED = {2: 18, 4: 18, 8: 18, 16: 40, 32: 60, 64: 60}


def likeliest(t: Samples, y: Samples, orders: Sequence[int]) -> Candidate:
    """`t` is in steps of the grid."""
    found = _with_any_noise(t, y, orders)
    if found.model.colour and _wanders(t, y, found.model.cutoff):
        return _chosen(Record.of(t, y), orders, coloured=False)
    return found


def _wanders(t: Samples, y: Samples, cutoff: float) -> bool:
    """Whether y is a random walk at a spacing where its noise would be white.

    What looked like noise is then the walk's own velocity, which changes smoothly.
    """
    k = min(math.ceil(_FORGOTTEN / cutoff), len(y) // min(_FEWEST_THINNED.values()))
    best = _chosen(Record.of(t[::k] / k, y[::k]), (1, 2, 3), coloured=False)
    return best.model.order == 1 and best.model.bandwidth > 1 and is_steady(best)


def _with_any_noise(t: Samples, y: Samples, orders: Sequence[int]) -> Candidate:
    found = _chosen(Record.of(t, y), orders, coloured=True)
    variance = float(np.var(detrended(y)))
    thinned = (
        as_filtered(_chosen(Record.of(t[::k] / k, y[::k]), orders, coloured=False), k)
        for k, fewest in _FEWEST_THINNED.items()
        if len(y) >= k * fewest and may_hide_noise(y[::k], found)
    )
    for fit, thinner in itertools.pairwise(thinned):
        if not may_be_noise(fit, variance):
            break
        if is_hidden_noise(fit, thinner, found):
            return fit
    return found


def likeliest_of_stairs(
    t: Samples, y: Samples, stairs: Staircase, orders: Sequence[int]
) -> Candidate:
    """A staircase's error is a long sawtooth, which a fit would take for signal.

    So the fit is to the line through its edges, once a step, under a noise of that size.
    """
    t, y = t[:: stairs.dwell], y[:: stairs.dwell]
    line = np.where((t > stairs.t[0]) & (t < stairs.t[-1]), np.interp(t, stairs.t, stairs.y), y)
    # Differenced, the noise has nothing slow that chance could pass off as signal.
    noisy = line + np.diff(
        np.random.default_rng(0).normal(0, (stairs.variance / 2) ** 0.5, len(t) + 1)
    )
    return as_filtered(
        _chosen(Record.of(t / stairs.dwell, noisy), orders, coloured=False), stairs.dwell
    )


def _chosen(record: Record, orders: Sequence[int], coloured: bool) -> Candidate:
    # A slower filter than this would be a polynomial fit all the same.
    least_bandwidth = 0.3 / len(record.y)
    search = _Search(excerpt := record.excerpt(*_EXCERPT), max(orders), least_bandwidth)
    candidates = [c for order in orders for c in search.candidates(order, coloured)]
    candidates = believed(candidates, search.variance)
    if excerpt is record:
        return min(candidates)
    whole = _Search(record, max(orders), least_bandwidth)
    by_order = ([c for c in candidates if c.model.order == order] for order in orders)
    return whole.refitted([min(rivals).model for rivals in by_order if rivals])


class _Search:
    def __init__(self, record: Record, highest_order: int, least_bandwidth: float) -> None:
        self._likelihood, self._least = Likelihood(record, highest_order), least_bandwidth
        y = np.zeros(len(record.y))
        y[record.present] = detrended(record.y[record.present])
        spectrum = np.abs(np.fft.rfft(y * np.hanning(len(y)), padded := 4 * len(y)))
        self._strongest_tone = 2 * np.pi * (1 + spectrum[1:].argmax()) / padded
        self.variance = y[record.present].var()

    def candidates(self, order: int, coloured: bool) -> list[Candidate]:
        bandwidths = np.geomspace(self._least, MOST_BANDWIDTH, _FIRST_BANDWIDTHS)
        fits = [self._fitted([Model(order, bandwidth) for bandwidth in bandwidths])]
        if self._likelihood.samples < _FEW:
            return fits
        if coloured and fits[0].correlation > _WHITE:
            found = self._fitted(self._coloured(fits[0].model))
            if found < fits[0]:
                fits.append(found)
        # With fewer integrators, a resonance would leave none for the signal's offset.
        for plain in fits[:] if order > 2 else ():
            resonant = self._fitted(self._resonant(plain.model))
            if not plain.model.colour or resonant.variance < _MOST_NOISE_GROWTH * plain.variance:
                fits.append(resonant)
        return fits

    def refitted(self, models: list[Model]) -> Candidate:
        """From an excerpt's models, which may have missed the motion or been too short for it."""
        factors = 4.0 ** np.arange(-2, 4)
        starts = [m._replace(bandwidth=m.bandwidth * f) for m in models for f in factors]
        return self._fitted([min(starts, key=lambda model: self._likelihood(model).mean_square)])

    def _fitted(self, starts: list[Model]) -> Candidate:
        return fitted(self._likelihood, starts, self._least)

    def _coloured(self, white: Model) -> list[Model]:
        """Under filtered noise the white model's bandwidth is far too high."""
        return [
            Model(white.order, bandwidth, cutoff=cutoff, damping=0.7, colour=30.0)
            for cutoff in _FIRST_CUTOFFS
            for bandwidth in min(white.bandwidth, cutoff / 2) / np.array([1, 3, 10])
        ]

    def _resonant(self, model: Model) -> list[Model]:
        tone, bandwidth = self._strongest_tone, model.bandwidth
        pairs = [(tone, tone), (tone, bandwidth), (bandwidth / 3, bandwidth)]
        return [model._replace(resonance=first, bandwidth=second) for first, second in pairs]
