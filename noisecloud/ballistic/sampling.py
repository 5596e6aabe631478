"""The lags and frequencies on which sections are held, and the transforms between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.settings import ModeSettings
from noisecloud.core.errors import InputError
from noisecloud.dsp.filters import band_support, ramp
from noisecloud.dsp.wavelet import log_frequencies

Array = NDArray[np.float64]

MOST_FREQUENCIES = 4000
_PER_OCTAVE = 24
#: The share of the lags, at their end, over which correlations are tapered.
TAPER = 0.1


@dataclass(frozen=True)
class LagSampling:
    """The lags up to `length` (s) of symmetrised correlations, as real spectra.

    frequency: evenly spaced over the modes' bands and their margins, in Hz.
    """

    length: float
    frequency: Array
    nyquist: float

    @classmethod
    def of(cls, lag: Array, modes: Sequence[ModeSettings], farthest: float) -> Self:
        """Keep the lags (s) that the slowest mode needs over the `farthest` pair (m)."""
        nyquist = 0.5 * (lag.size - 1) / (lag[-1] - lag[0]) if lag.size > 1 else 0.0
        for mode in modes:
            if mode.band[1] > nyquist * (1 + 1e-9):
                raise InputError(
                    f"The band of mode {mode.number} ends at {mode.band[1]:g} Hz, but the lags "
                    f"resolve only {nyquist:g} Hz. Lower the band, or correlate at a higher rate."
                )
        needed = max(1.5 * farthest / mode.group_velocity[0] + 2 * margin(mode) for mode in modes)
        length = min(needed, float(np.abs(lag).max()))
        step = min(1 / (2.2 * length), *((mode.band[1] - mode.band[0]) / 16 for mode in modes))
        limits = np.array([band_support(mode.band, nyquist) for mode in modes]) / step
        first, last = int(limits.min()) + 1, int(limits.max()) + 1
        if last - first > MOST_FREQUENCIES:
            raise InputError(
                f"The modes' bands need {last - first} frequencies over {length:g} s of lag, and "
                f"the limit is {MOST_FREQUENCIES}. Lower max_distance, or monitor bands that lie "
                "far apart one at a time."
            )
        return cls(length, np.arange(first, last, dtype=float) * step, nyquist)

    @property
    def step(self) -> float:
        """The spacing of the frequencies, in Hz."""
        return float(self.frequency[1] - self.frequency[0])

    def columns(self, mode: ModeSettings) -> slice:
        """Return the frequencies of a mode's band and its margins."""
        return slice(*np.searchsorted(self.frequency, band_support(mode.band, self.nyquist)))

    def symmetrise(self, lag: Array) -> Array:
        """Return (lag, frequency): the matrix that gives the spectrum of the two sides' mean.

        A lag that only one side has stands for both.
        """
        interval = lag[1] - lag[0]
        mirrored = (-lag > lag[0] - interval / 2) & (-lag < lag[-1] + interval / 2)
        weight = np.where(mirrored, 1, 2) * ramp((1 - np.abs(lag) / self.length) / TAPER)
        return interval * weight[:, None] * np.cos(2 * np.pi * np.outer(lag, self.frequency))

    def lags(self, rate: float) -> Array:
        """Return lags from 0 to `length` s, at no less than `rate` Hz."""
        return np.linspace(0, self.length, int(np.ceil(self.length * rate)) + 1)

    def traces(self, spectra: Array, lag: Array) -> Array:
        """Return the traces (..., lag) of `spectra` (..., frequency)."""
        return 2 * self.step * spectra @ np.cos(2 * np.pi * np.outer(self.frequency, lag))


def margin(mode: ModeSettings) -> float:
    """Return how long (s) the mode's wavelet rings on either side of its arrival."""
    return max(2 / mode.band[0], 1.5 / (mode.band[1] - mode.band[0]))


def group_window(mode: ModeSettings, distance: Array, lag: Array, edge: float) -> Array:
    """Return (distance, lag): 1 between the mode's group velocities, and 0 from `edge` s beyond."""
    slowest, fastest = mode.group_velocity
    inside = np.minimum(lag - distance[:, None] / fastest, distance[:, None] / slowest - lag)
    return ramp(1 + inside / edge)


def result_frequencies(modes: Sequence[ModeSettings]) -> Array:
    """Return the frequencies (Hz) of the results, among them the ends of each band."""
    ends = np.unique([mode.band for mode in modes]).tolist()
    frequency = np.unique(
        np.hstack([log_frequencies(part, _PER_OCTAVE) for part in pairwise(ends)])
    )
    return frequency[np.any([in_band(mode, frequency) for mode in modes], axis=0)]


def in_band(mode: ModeSettings, frequency: Array) -> NDArray[np.bool_]:
    """Mark the frequencies in the mode's band, its ends included."""
    return (frequency >= mode.band[0]) & (frequency <= mode.band[1])
