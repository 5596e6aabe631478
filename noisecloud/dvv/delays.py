"""Delays in windows along the coda, and the straight line through them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.dsp.regression import line_coefficients
from noisecloud.dvv.coda import Array


class Delays(NamedTuple):
    """What a method finds between a coda and its aligned reference; all (row, side, window).

    delay, error: in s, positive if the current coda is late. coherence: from 0 to 1.
    lapse: the lapse time (s) to which the delay belongs.
    weight: in the fit, and 0 for a delay that is not used.
    spread: one standard deviation (s) about the alignment, as the residual shows it.
    skipped: coherent, but more than half a period from the alignment.
    """

    delay: Array
    error: Array
    coherence: Array
    lapse: Array
    weight: Array
    spread: Array
    skipped: NDArray[np.bool_]


class DelayLine(NamedTuple):
    """delay = shift + slope × lag, with delays towards positive lags, and the two variances."""

    slope: Array
    slope_variance: Array
    shift: Array
    shift_variance: Array


def overlap_correlation(centres: Array, length: float) -> Array:
    """Return the correlation (window, window) of the delays' noise in Hann windows."""
    apart = np.linspace(0, 1, 65)
    squared = np.sin(np.pi * apart) ** 4
    shared = np.correlate(squared, squared, "full")[apart.size - 1 :]
    return np.interp(np.abs(centres[:, None] - centres) / length, apart, shared / shared[0])


def fit_line(
    lag: Array, delay: Array, weight: Array, spread: Array, correlation: Array, intercept: bool
) -> DelayLine:
    """Fit `delay` against `lag`, each (..., side, window) and signed like the lags.

    correlation: (window, window), of the noise within one side.
    """
    flat = (*weight.shape[:-2], -1)
    delay, spread = (np.where(weight > 0, each, 0) for each in (delay, spread))
    results = []
    lag = np.broadcast_to(lag, weight.shape)
    for coefficients in line_coefficients(lag.reshape(flat), weight.reshape(flat), intercept):
        terms = coefficients.reshape(weight.shape) * spread
        results.append(np.vecdot(coefficients, delay.reshape(flat)))
        results.append(((terms @ correlation) * terms).sum(axis=(-2, -1)))
    return DelayLine(*results)
