"""Spectral lines that are no higher than the ripples of the coda's own spectrum.

A few of them still take a third off a change. They show once runs of steps are aligned: the coda is
then the same in all, but a line is not, since it does not stretch with the coda.
"""

import numpy as np
from scipy import fft, ndimage

from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.stretching import scaled, unit
from noisecloud.dvv.uncertainty import TINY, power

#: Chance must explain a line with a probability below exp(-EVIDENCE).
EVIDENCE = 11.0
#: At a line the runs disagree more than beside it by at least the first factor.
#: The second needs no other evidence.
FACTORS = (1.3, 8.0)
#: Independent values: in an envelope's mean, in a spectrum's median, and the fewest in a window.
ENVELOPE_CELL, SPECTRUM_CELL, FEWEST = 10, 24, 12
PADDING, MOST_AT_ONCE = 6, 3


def hidden_lines(coda: Coda, runs: Complex) -> list[float]:
    """Return the frequencies (Hz) of the clearest lines in `runs` (run, side, sample)."""
    low, high = coda.band
    if len(runs) < 3 or (high - low) * np.ptp(coda.window) < FEWEST:
        return []
    width = round(ENVELOPE_CELL / ((high - low) * coda.spacing))
    envelope = np.sqrt(np.abs(ndimage.uniform_filter1d(power(runs).mean(axis=0), width)))
    # Late lags count more, since a line stands out there and is moved furthest.
    weight = np.sqrt(np.abs(coda.fine) / coda.fine[-1]) / (envelope + 1e-4 * envelope.max() + TINY)
    runs = unit(coda.cut(runs * weight.astype(np.float32)))
    mean = np.broadcast_to(unit(runs.mean(axis=0, keepdims=True)), runs.shape)
    rest = runs - scaled(mean, np.vecdot(mean, runs).real.sum(axis=1))

    size = PADDING * fft.next_fast_len(coda.lapse.size)
    frequency = fft.fftshift(coda.omega(size)) / (2 * np.pi)
    inside = (frequency > low) & (frequency < high)
    whole, apart = (
        fft.fftshift(power(fft.fft(each, size)).mean(axis=(0, 1)))[inside] for each in (runs, rest)
    )
    usual = _running_median(whole)
    # The second term keeps the rounding errors of data without noise from being lines.
    ratio = apart / (_running_median(apart) + 0.01 * usual + TINY)
    deviation = 1.48 * np.median(np.abs(np.log(ratio + TINY))) + 0.05
    # Each side that is no mirror of the other makes a chance peak of the coda less likely.
    sides = len(coda.signs) / (
        1 + np.abs(np.vdot(mean[0, 0], mean[0, -1])) * 2 * (len(coda.signs) - 1)
    )
    height = whole / (usual + TINY) * (sides - 0.32)
    evidence = np.log(np.maximum(ratio, 1)) ** 2 / (2 * deviation**2)
    evidence += height - (sides - 1) * np.log1p(height)
    peaks = whole * apart == ndimage.maximum_filter1d(whole * apart, 2 * PADDING + 1)
    peaks &= (evidence > EVIDENCE) | (ratio > FACTORS[1])
    peaks &= (ratio > max(FACTORS[0], 0.1 * ratio.max())) & (whole > 1.5 * usual)
    return frequency[inside][peaks][np.argsort(-ratio[peaks])][:MOST_AT_ONCE].tolist()


def _running_median(spectrum: Array) -> Array:
    width = min(PADDING * SPECTRUM_CELL, spectrum.size // 2 * 2 - 2) + 1
    return ndimage.median_filter(spectrum, width, mode="mirror")
