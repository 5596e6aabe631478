"""The velocity change at each frequency, from cross-wavelet delays (Mao and others, 2020)."""

import numpy as np

from noisecloud.dsp import wavelet
from noisecloud.dsp.filters import band_gain
from noisecloud.dsp.regression import line_coefficients
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.delays import DelayLine
from noisecloud.dvv.uncertainty import TINY

#: Each round unwraps the phases about the line of the round before.
ROUNDS = 3


class WaveletFit:
    """Lines through the wavelet delays of one pair's coda, at each `frequency` (Hz)."""

    def __init__(self, coda: Coda, frequency: Array, min_coherence: float) -> None:
        self._coda, self._frequency, self._min_coherence = coda, frequency, min_coherence
        self._lag = np.outer(coda.signs, coda.lapse).ravel().astype(np.float32)
        # How many samples share one value of the noise, and how alike two frequencies are in it.
        omega = coda.omega(1024).astype(np.float64)
        gain = np.exp(-((wavelet.scales(frequency)[:, None] * omega - wavelet.OMEGA0) ** 2))
        gain = gain * band_gain(np.divide(omega, 2 * np.pi), coda.band, coda.support[1]) ** 2
        gain /= gain.sum(axis=1, keepdims=True)
        shared = gain @ gain.T * omega.size
        self._memory = np.diag(shared)
        self._alike = shared / np.sqrt(np.outer(self._memory, self._memory))

    def lines(
        self, current: Complex, model: Complex, intercept: bool
    ) -> tuple[DelayLine, DelayLine]:
        """Return the lines (row, frequency) and their weighted mean (row,), of `current`'s delay.

        current, model: (row, side, lapse).
        """
        coda, frequency = self._coda, self._frequency
        then, now = (
            wavelet.morlet(each, coda.interval, frequency, carrier=coda.carrier)
            for each in (model, current)
        )
        cross = wavelet.cross_wavelet(then, now, coda.interval, frequency)
        # The root makes the weight follow the amplitude, as least squares on the waveform would.
        weight = cross.coherence * np.sqrt(
            wavelet.coherence_weights(cross, min_coherence=self._min_coherence**2, min_amplitude=0)
        )
        weight *= cross.amplitude.max(axis=-1, keepdims=True)
        # On a sloping spectrum a wavelet does not hear its nominal frequency.
        turning = np.vecdot(then[..., :-1], then[..., 1:]).sum(axis=1)[..., None]
        omega = (np.angle(turning) / coda.interval + 2 * np.pi * coda.carrier).astype(np.float32)
        phase, weight = (
            np.moveaxis(each, 1, 2).reshape(*omega.shape[:2], -1)
            for each in (cross.phase * coda.signs.astype(np.float32)[:, None, None], weight)
        )
        lag = self._lag
        for_slope, for_shift = (each / omega for each in line_coefficients(lag, weight, intercept))
        slope, shift = np.zeros((2, *omega.shape), np.float32)
        for _ in range(ROUNDS):
            left = phase - omega * (slope * lag + shift)
            sine = np.sin(left)
            following = np.maximum(np.vecdot(for_slope * omega * lag, np.cos(left)), 0.3)[..., None]
            slope += np.vecdot(for_slope, sine)[..., None] / following
            shift += np.vecdot(for_shift, sine)[..., None] / following
        # Each fit absorbs some of the few independent values at its frequency.
        leverage = (for_slope * lag + for_shift) * omega
        kept = np.maximum(1 - self._memory[:, None].astype(np.float32) * leverage, 0.5)
        squared = (sine / following) ** 2 / kept
        variances = [
            np.vecdot(each**2, squared) * self._memory + TINY for each in (for_slope, for_shift)
        ]
        each = DelayLine(slope[..., 0], variances[0], shift[..., 0], variances[1])
        return each, self._mean(each)

    def _mean(self, lines: DelayLine) -> DelayLine:
        known = np.isfinite(lines.slope)
        with np.errstate(invalid="ignore"):
            # Neighbours steady the weights, which would favour a chance-small residual.
            weight = known / (np.nan_to_num(lines.slope_variance) @ self._alike + TINY)
            weight *= known @ self._alike
            weight /= weight.sum(axis=1, keepdims=True)
        results = []
        for value, variance in (lines[:2], lines[2:]):
            terms = weight * np.sqrt(np.nan_to_num(variance))
            results += [np.vecdot(weight, np.nan_to_num(value))]
            results += [np.vecdot(terms @ self._alike, terms)]
        return DelayLine(*results)
