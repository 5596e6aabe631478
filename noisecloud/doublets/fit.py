"""The L1 line through delays, by iteratively reweighted least squares (Aster and others, 2013)."""

from typing import NamedTuple

import numpy as np

from noisecloud.doublets.similarity import Array, Mask
from noisecloud.dsp.medians import median
from noisecloud.dsp.regression import line_coefficients

FEWEST_WINDOWS = 3
L1_ROUNDS, HUBER_ROUNDS = 15, 5
# Residuals below this many standard deviations share one weight (Huber, 1964). Without it, the
# line would pass through two windows and change by jumps.
TOLERANCE = 1.5
# The windows' worth of belief that the coherence explains the scatter.
PRIOR = 3


class DoubletLine(NamedTuple):
    """delay = level + slope (time - pivot) for each pair, in s, with standard deviations.

    The errors of `level` and `slope` are uncorrelated. All are NaN with too few windows.
    """

    pivot: Array
    level: Array
    level_error: Array
    slope: Array
    slope_error: Array


def fit_delays(
    time: Array,
    delay: Array,
    coherence: Array,
    used: Mask,
    omega: Array,
    freedom: float,
    hum: Array | float = 0.0,
) -> DoubletLine:
    """Fit a line with a free intercept to the `used` windows; arrays are (pair, window).

    omega: each window's rms angular frequency (rad/s). freedom: its number of independent
    samples. A delay's variance is (1 / R² - 1) / (ω² freedom) at the coherence R, and residuals
    count in those standard deviations. hum: its share of each window's energy. It moves a delay by
    up to hum / ω, and alike in many windows, so those errors add up.
    """
    count = used.sum(axis=1, keepdims=True)
    time, delay = np.where(used, time, 0.0), np.where(used, delay, 0.0)
    loss = np.maximum(1 / np.where(used, coherence, np.nan).astype(float) ** 2 - 1, 1e-6)
    # One short window knows its own coherence poorly, so the coda's typical one counts half.
    variance = (loss + median(loss)[:, None]) / (2 * omega**2 * freedom + 1e-30)
    precision = np.where(count >= FEWEST_WINDOWS, np.where(used, 1 / variance, 0.0), np.nan)

    weight, tolerance = precision, np.ones((1, 1))
    for turn in range(L1_ROUNDS + HUBER_ROUNDS):
        pivot, level, slope = _least_squares(time, delay, weight)
        misfit = np.abs(delay - level - slope * (time - pivot)) / np.sqrt(variance)
        if turn >= L1_ROUNDS:
            tolerance = TOLERANCE * np.maximum(1.4826 * median(misfit), 1.0)[:, None]
        weight = precision / np.fmax(misfit, tolerance)

    lever = time - pivot
    spread = (weight * lever**2).sum(axis=1, keepdims=True)
    # The residuals set the size of the errors; overlapping windows use up two each for the line.
    # With few windows they say little, and the coherence decides.
    squares = np.nansum(np.minimum(misfit, 2 * tolerance) ** 2, axis=1, keepdims=True)
    scale = np.nan_to_num(
        np.sqrt(variance * (squares + PRIOR) / (np.maximum(count - 4, 0) + PRIOR))
    )
    errors = [
        _overlapped(weight / weight.sum(axis=1, keepdims=True) * scale),
        _overlapped(weight * lever / spread * scale),
    ]
    pull = np.abs(weight * lever / spread) * np.where(used, hum / (omega + 1e-30), 0)
    errors[1] = np.hypot(errors[1], pull.sum(axis=1))
    return DoubletLine(pivot[:, 0], level[:, 0], errors[0], slope[:, 0], errors[1])


def _least_squares(time: Array, delay: Array, weight: Array) -> tuple[Array, Array, Array]:
    share = weight / weight.sum(axis=1, keepdims=True)
    pivot, level = ((share * value).sum(axis=1, keepdims=True) for value in (time, delay))
    slope = (line_coefficients(time, weight, True)[0] * delay).sum(axis=1, keepdims=True)
    return pivot, level, slope


def _overlapped(terms: Array) -> Array:
    """Return the standard deviation of a sum over windows that share half their noise."""
    return np.sqrt((terms**2).sum(axis=1) + (terms[:, 1:] * terms[:, :-1]).sum(axis=1))
