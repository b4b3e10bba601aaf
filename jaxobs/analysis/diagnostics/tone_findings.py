"""Findings on the estimate of a sinusoid observer."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import argument
from ..sensor.noise import Flags, detrended
from .findings import Finding
from .survey import Survey

# A tone with less than this share of the strongest one's amplitude is a spare.
_SPARE = 0.05
# A real tone's frequency has quartiles within this share of each other.
_STEADY = 0.05
# The estimate may be this many times all that y has in the band.
_MOST_EXCESS = 2.5
# The shares of the band's width by which a tone may pass an edge, and a narrow one touch it.
_PAST, _TOUCHING = 0.05, 0.002
# The spectrum of y less the tones has this many bins across the band. A line in it is this many
# times their median, and does harm past this share of the tones that were found.
_BINS, _STANDS_OUT, _MOST_LEFT = 16, 5.0, 0.15
_NARROW = argument("narrow", True)


def of_tones(est: Estimate, log: Log, survey: Survey, rows: Flags) -> Iterator[Finding]:
    """At most one finding: a strong signal outside the band, a tone outside it, or one left in."""
    low, high = np.asarray(est._assumes.band)
    is_narrow = bool(est._assumes.narrow)
    frequencies = np.asarray(est.extra["frequencies"])[rows]
    sizes = np.median(np.asarray(est.extra["amplitudes"])[rows], axis=0)
    lower, middle, upper = np.quantile(frequencies, [0.25, 0.5, 0.75], axis=0)
    margin = (-_TOUCHING if is_narrow else _PAST) * (high - low)
    is_outside = (middle < low - margin) | (middle > high + margin)
    is_outside &= sizes > _SPARE * sizes.max()
    # A real tone is steady, and y has as much there as the estimate says.
    is_real = upper - lower < _STEADY * middle
    is_real &= [
        _rms_in_band(survey, f * (1 - _STEADY), f * (1 + _STEADY)) > a / 2
        for f, a in zip(middle, sizes, strict=True)
    ]
    if est.output_disturbance is not None and not is_narrow and not (is_outside & is_real).any():
        found = np.std(np.asarray(est.output_disturbance)[rows])
        in_band = _rms_in_band(survey, low, high)
        is_drawn_away = is_outside.any() and np.std(survey.y) > _MOST_EXCESS * in_band
        if is_drawn_away or found > _MOST_EXCESS * in_band:
            yield _strong_signal(float(found), in_band)
            return
    if is_outside.any():
        yield _outside_band(middle[is_outside][0], (low, high), is_narrow)
    elif is_narrow:
        yield from _left_in_band(est, log, survey, rows)


def _strong_signal(found: float, in_band: float) -> Finding:
    cause = (
        f"The estimated tones have an RMS of {found:.3g}, where y has {in_band:.3g} in the band. "
        "What lies outside the band, signal or noise, is being taken for them."
    )
    remedy = "Use " + _NARROW + ", which hears only the band and needs no bias."
    return Finding("strong signal", 0, None, cause, remedy)


def _outside_band(frequency: float, band: tuple[float, float], is_narrow: bool) -> Finding:
    hertz, low, high = np.array([frequency, *band]) / (2 * np.pi)
    where = "rests on the edge of" if is_narrow else "lies outside"
    cause = (
        f"A tone at {hertz:.4g} Hz ({frequency:.4g} rad/s) {where} the band of {low:.4g} to "
        f"{high:.4g} Hz."
    )
    remedy = "If it is the tone that you want, move the band, which is given in rad/s. If not, "
    remedy += "there is none in the band." if is_narrow else "use " + _NARROW + "."
    return Finding("outside band", 0, None, cause, remedy)


def _left_in_band(est: Estimate, log: Log, survey: Survey, rows: Flags) -> Iterator[Finding]:
    """A line that stands out of the band, in most stretches of y less the estimated tones."""
    low, high = np.asarray(est._assumes.band)
    at = survey.kept[rows[survey.kept]]
    if len(at) <= _BINS:
        return
    t, tones = log.elapsed[at], np.asarray(est.output_disturbance)[at, 0]
    grid, step = np.linspace(t[0], t[-1], len(t), retstep=True)
    width = round(_BINS * 2 * np.pi / (high - low) / step)
    if not _BINS < width <= len(t):
        return
    rest = np.interp(grid, t, survey.y[rows[survey.kept]] - tones)
    window = np.hanning(width)
    stretches = sliding_window_view(rest, width)[:: width // 2]
    frequencies = 2 * np.pi * np.fft.rfftfreq(width, step)
    inside = (frequencies >= low) & (frequencies <= high)
    spectra = np.fft.rfft((stretches - stretches.mean(axis=1, keepdims=True)) * window)[:, inside]
    sizes = np.abs(spectra) * 2**0.5 / window.sum()
    peaks = sizes.max(axis=1)
    left = np.median(peaks * (peaks > _STANDS_OUT * np.median(sizes, axis=1)))
    if left <= _MOST_LEFT * np.std(tones):
        return
    hertz = np.median(frequencies[inside][sizes.argmax(axis=1)]) / (2 * np.pi)
    cause = (
        f"A tone of {left:.3g} RMS is left in y near {hertz:.3g} Hz, beside the "
        f"{np.std(tones):.3g} that was found."
    )
    remedy = (
        "If the tone drifts, tune memory or shorten it. If this is another tone, raise tones, or "
        "leave it out of the band."
    )
    yield Finding("tone left", 0, None, cause, remedy)


def _rms_in_band(survey: Survey, low: float, high: float) -> float:
    """The RMS of y between two frequencies in rad/s, from a periodogram with a Hann window."""
    grid, step = np.linspace(survey.t[0], survey.t[-1], len(survey.t), retstep=True)
    window = np.hanning(len(grid))
    spectrum = np.fft.rfft(detrended(np.interp(grid, survey.t, survey.y)) * window)
    frequencies = 2 * np.pi * np.fft.rfftfreq(len(grid), step)
    chosen = (frequencies > low - 2 * frequencies[1]) & (frequencies < high + 2 * frequencies[1])
    return float(np.sqrt(2 * np.sum(np.abs(spectrum[chosen]) ** 2) / (len(grid) * window @ window)))
