"""Model selection: the order, a resonance or none, and white or filtered noise.

The Bayesian information criterion decides, except whether what changes quickly in y is filtered
noise or signal. The likelihood is as high for a signal's corners called noise. And noise through a
steep filter is so smooth that the next sample is best predicted by calling it signal: such noise
shows only in a decimated log, whose samples are so far apart that it is white.

Times are counted in steps of the grid.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.ndimage

from ..sensor.noise import Samples, Staircase, detrended, deviation, noise_floor
from . import likelihood
from .likelihood import Candidate, GriddedSamples, Likelihood
from .models import SignalModel

# The first search is on this many stretches of this many rows. Its finalists see the whole log.
_EXCERPT = 4, 2048
# Fewer samples than this say nothing of a resonance, or of the noise's colour.
_FEW = 60
_FIRST_BANDWIDTHS, _FIRST_CUTOFFS = 10, (0.07, 0.25, 0.8, 2.0)
# A resonance explains a tone. It must not do so by calling the tone's harmonics noise.
_MOST_NOISE_GROWTH = 1.5
# Innovations with less correlation than this leave nothing for a colour to explain.
_WHITE = 0.01
# Filtered noise is uncorrelated after this many radians of its cutoff.
_UNCORRELATED = 6.0
# The samples that each spacing needs. Slow noise needs more, since real motion is often like it.
_FEWEST_DECIMATED = {2: 18, 4: 18, 8: 18, 16: 40, 32: 60, 64: 60}
# Noise that decays by this much a sample is believed. Slower noise must be at most this share of
# y's variance, and leave a gap above the signal's band.
_FAST_DECAY, _MOST_SLOW_NOISE, _GAP = 0.2, 0.2, 1.5
# Noise that only decimation shows must have this many times the variance found without it, and
# must have levelled off: at twice the spacing it grows by less, and by at most this root of it.
_CLEARLY_MORE, _LEVELLED = 4.0, 0.25
# Noise must be white, unlike a tone, and steady, unlike pulses.
_MOST_CORRELATION, _LEAST_STEADINESS = 0.3, 0.5
_DIFFERENCES = 6
# A Butterworth filter, and a little white noise to keep the model from trusting its stopband.
_DAMPING, _COLOUR = 0.7, 100.0
# A filter that turns by less than this over the whole log is a polynomial fit all the same.
_LEAST_TURN = 0.3
# In radians a sample. Where a sensor's own noise shows beneath a wiggle, the wiggle is motion if it
# is slower than the first, is likely to be up to the second, and may be up to the third.
_NO_FILTER, _SLOW_FILTER, _USUAL_FILTER = 0.15, 0.26, 0.42
_HIGH_PASSES = 3
# Such motion has this many times the variance of that noise.
_FAR_ABOVE = 30.0

Noise = Literal["white", "filtered"] | None


def likeliest(t: Samples, y: Samples, orders: Sequence[int], noise: Noise) -> list[Candidate]:
    """The best model of one of those orders; then the other reading, if the samples allow both."""
    if noise == "white":
        return [likeliest_with_white_noise(t, y, orders)]
    found = _with_any_noise(t, y, orders)
    cutoff = found.model.cutoff
    if noise == "filtered":
        return [found if cutoff else _with_filtered_noise(t, y, orders)]
    if not cutoff:
        return [found]
    if _is_random_walk(t, y, cutoff):
        return [likeliest_with_white_noise(t, y, orders)]
    floor, is_visible = noise_floor(y)
    pace = _pace(y, cutoff, floor)
    is_usual = pace > (_USUAL_FILTER if is_visible else _SLOW_FILTER)
    if is_usual or found.noise_variance < _FAR_ABOVE * floor:
        return [found]
    motion = likeliest_with_white_noise(t, y, orders)
    if not is_visible or pace > _SLOW_FILTER:
        return [found, motion]
    return [motion, found] if pace > _NO_FILTER else [motion]


def _pace(y: Samples, cutoff: float, floor: float) -> float:
    """The RMS frequency of y's wiggle. A decimated fit's `cutoff` may be off by a factor of two."""
    wiggle = y
    for _ in range(_HIGH_PASSES):
        wiggle = wiggle - scipy.ndimage.gaussian_filter1d(wiggle, _UNCORRELATED / cutoff)
    slopes = max(deviation(np.diff(wiggle)) ** 2 - 2 * floor, 0.0)
    return slopes**0.5 / (deviation(wiggle) or 1.0)


def likeliest_with_white_noise(
    t: Samples, y: Samples, orders: Sequence[int], variance: Samples | float = 1.0
) -> Candidate:
    """`variance` is each sample's, over the usual one."""
    return _select(t, y, orders, coloured=False, variance=variance)


def _with_filtered_noise(t: Samples, y: Samples, orders: Sequence[int]) -> Candidate:
    """For a user who knows that the noise is filtered, though the samples do not prove it."""
    grid = GriddedSamples.of(t, y)
    search = _ModelSearch(grid.excerpt(*_EXCERPT), max(orders), _LEAST_TURN / len(grid.y))
    return min(search.coloured(search.white(order).model) for order in orders)


def likeliest_of_stairs(t: Samples, y: Samples, stairs: Staircase, orders: range) -> Candidate:
    """The best model of a staircase, whose error is a long sawtooth that would pass for signal.

    So the fit is to the line through its edges, once a step, under a noise of that size.
    """
    t, y = t[:: stairs.dwell], y[:: stairs.dwell]
    line = np.where((t > stairs.t[0]) & (t < stairs.t[-1]), np.interp(t, stairs.t, stairs.y), y)
    noise = np.random.default_rng(0).normal(0, (stairs.variance / 2) ** 0.5, len(t) + 1)
    # Differenced, the noise has nothing slow that chance could pass off as signal.
    found = _select(t / stairs.dwell, line + np.diff(noise), orders, coloured=False)
    return _at_full_rate(found, stairs.dwell)


def _with_any_noise(t: Samples, y: Samples, orders: Sequence[int]) -> Candidate:
    """The fit to every sample, unless one to a decimated log finds noise that it has missed."""
    found = _select(t, y, orders, coloured=True)
    variance = float(np.var(detrended(y)))
    # A generator, so that the fits stop when the loop does.
    decimated = (
        _at_full_rate(_select(t[::k] / k, y[::k], orders, coloured=False), k)
        for k, fewest in _FEWEST_DECIMATED.items()
        if len(y) >= k * fewest and _may_hide_noise(y[::k], found)
    )
    for candidate, sparser in itertools.pairwise(decimated):
        if not _may_be_noise(candidate, variance):
            break
        if _is_hidden_noise(candidate, sparser, found):
            return candidate
    return found


def _select(
    t: Samples, y: Samples, orders: Sequence[int], coloured: bool, variance: Samples | float = 1.0
) -> Candidate:
    """Fit every kind of model, those with filtered noise only if `coloured`, and take the best."""
    grid = GriddedSamples.of(t, y, variance)
    excerpt = grid.excerpt(*_EXCERPT)
    least_bandwidth = _LEAST_TURN / len(grid.y)
    search = _ModelSearch(excerpt, max(orders), least_bandwidth)
    candidates = [c for order in orders for c in search.candidates(order, coloured)]
    candidates = _white_or_filtered(candidates, search.variance)
    if excerpt is grid:
        return min(candidates)
    whole = _ModelSearch(grid, max(orders), least_bandwidth)
    by_order = ([c for c in candidates if c.model.order == order] for order in orders)
    return whole.refit([min(rivals).model for rivals in by_order if rivals])


class _ModelSearch:
    """Fits each kind of model to one channel, from starts that suit that kind."""

    def __init__(self, grid: GriddedSamples, highest_order: int, least_bandwidth: float) -> None:
        self._likelihood = Likelihood(grid, highest_order)
        self._least_bandwidth = least_bandwidth
        y = np.zeros(len(grid.y))
        y[grid.present] = detrended(grid.y[grid.present])
        padded = 4 * len(y)
        spectrum = np.abs(np.fft.rfft(y * np.hanning(len(y)), padded))
        self._strongest_tone = 2 * np.pi * (1 + spectrum[1:].argmax()) / padded
        self.variance = y[grid.present].var()

    def white(self, order: int) -> Candidate:
        starts = np.geomspace(self._least_bandwidth, likelihood.MOST_BANDWIDTH, _FIRST_BANDWIDTHS)
        return self._fit([SignalModel(order, bandwidth) for bandwidth in starts])

    def candidates(self, order: int, coloured: bool) -> list[Candidate]:
        fits = [self.white(order)]
        if self._likelihood.samples < _FEW:
            return fits
        if coloured and fits[0].correlation > _WHITE:
            found = self.coloured(fits[0].model)
            if found < fits[0]:
                fits.append(found)
        # With so few integrators, a resonance would leave none for the signal's offset.
        if order <= 2:
            return fits
        for plain in fits.copy():
            resonant = self._fit(self._resonant_starts(plain.model))
            most_noise = _MOST_NOISE_GROWTH * plain.noise_variance
            if not plain.model.colour or resonant.noise_variance < most_noise:
                fits.append(resonant)
        return fits

    def refit(self, models: list[SignalModel]) -> Candidate:
        """Fit the best of an excerpt's models, which may have missed the motion or a part of it."""
        factors = 4.0 ** np.arange(-2, 4)
        starts = [m._replace(bandwidth=m.bandwidth * f) for m in models for f in factors]
        return self._fit([min(starts, key=lambda model: self._likelihood(model).mean_square)])

    def _fit(self, starts: list[SignalModel]) -> Candidate:
        return likelihood.fit(self._likelihood, starts, self._least_bandwidth)

    def coloured(self, white: SignalModel) -> Candidate:
        # Under filtered noise the white model's bandwidth is far too high.
        starts = [
            SignalModel(white.order, bandwidth, cutoff=cutoff, damping=0.7, colour=30.0)
            for cutoff in _FIRST_CUTOFFS
            for bandwidth in min(white.bandwidth, cutoff / 2) / np.array([1, 3, 10])
        ]
        return self._fit(starts)

    def _resonant_starts(self, model: SignalModel) -> list[SignalModel]:
        tone, bandwidth = self._strongest_tone, model.bandwidth
        pairs = [(tone, tone), (tone, bandwidth), (bandwidth / 3, bandwidth)]
        return [model._replace(resonance=first, bandwidth=second) for first, second in pairs]


def _white_or_filtered(candidates: list[Candidate], variance: float) -> list[Candidate]:
    """The candidates with credible filtered noise if one of them is best, else the white ones."""

    def is_credible(candidate: Candidate) -> bool:
        model = candidate.model
        if model.noise_decay >= _FAST_DECAY:
            return True
        has_gap = _GAP * model.bandwidth < likelihood.MOST_BANDWIDTH_PER_CUTOFF * model.noise_decay
        is_white = candidate.correlation < _MOST_CORRELATION
        return has_gap and is_white and _may_be_noise(candidate, variance)

    white = [c for c in candidates if not c.model.colour]
    filtered = [c for c in candidates if c.model.colour and is_credible(c)]
    return filtered if min(white + filtered).model.colour else white


def _may_be_noise(candidate: Candidate, variance: float) -> bool:
    """Whether the filtered noise is fast, or small beside y's `variance` about its trend."""
    filtered = candidate.noise_variance * (1 - candidate.model.white_share)
    return candidate.model.noise_decay >= _FAST_DECAY or filtered < _MOST_SLOW_NOISE * variance


def _at_full_rate(decimated: Candidate, spacing: int) -> Candidate:
    """Convert a fit to every `spacing`-th sample, keeping its noise density at low frequencies."""
    order, bandwidth, resonance = decimated.model[:3]
    bandwidth = bandwidth / spacing ** (1 - 0.5 / order)
    cutoff = 4 * _DAMPING / spacing
    model = SignalModel(order, bandwidth, resonance / spacing, cutoff, _DAMPING, _COLOUR)
    return decimated._replace(model=model)


def _may_hide_noise(y: Samples, whole: Candidate) -> bool:
    """Whether a fit to the decimated `y` could find much more noise. Differences overstate it."""
    bound = np.mean(np.diff(y, _DIFFERENCES) ** 2) / math.comb(2 * _DIFFERENCES, _DIFFERENCES)
    return bool(bound > _CLEARLY_MORE / 2 * whole.noise_variance)


def _is_hidden_noise(decimated: Candidate, sparser: Candidate, whole: Candidate) -> bool:
    """Whether a decimated fit has found noise that the fit to the `whole` log took for signal."""
    if not decimated.noise_variance > _CLEARLY_MORE * whole.noise_variance > 0:
        return False
    growth = min(_CLEARLY_MORE, (decimated.noise_variance / whole.noise_variance) ** _LEVELLED)
    has_levelled = sparser.noise_variance < growth * decimated.noise_variance
    is_white = decimated.correlation < _MOST_CORRELATION
    return has_levelled and is_white and decimated.steadiness > _LEAST_STEADINESS


def _is_random_walk(t: Samples, y: Samples, cutoff: float) -> bool:
    """Whether y is a random walk at a spacing where its noise would be white.

    What looked like noise is then the walk's own velocity, which changes smoothly.
    """
    k = min(math.ceil(_UNCORRELATED / cutoff), len(y) // min(_FEWEST_DECIMATED.values()))
    best = _select(t[::k] / k, y[::k], (1, 2, 3), coloured=False)
    is_steady = best.steadiness > _LEAST_STEADINESS
    return best.model.order == 1 and best.model.bandwidth > 1 and is_steady
