"""The delay of one mode at each distance and frequency, by the cross-wavelet transform."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.sampling import LagSampling, group_window, margin
from noisecloud.ballistic.settings import ModeSettings
from noisecloud.dsp import wavelet
from noisecloud.dsp.filters import band_gain

Array = NDArray[np.float64]
Complex = NDArray[np.complexfloating]

# Whitening stops at this share of the mode's highest power, so that it does not raise noise.
_WATER_LEVEL = 0.01
_PIECE_SAMPLES = 2**17
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class DelayMeter:
    """Measures delays of one mode at `frequency` (Hz) from spectra (trace, `spectral`).

    gain: (spectral,), the band-pass.
    """

    sampling: LagSampling
    mode: ModeSettings
    frequency: Array
    omega0: float
    min_coherence: float
    gain: Array | float = 1.0

    @property
    def spectral(self) -> Array:
        """The frequencies of the spectra, in Hz."""
        return self.sampling.frequency[self.sampling.columns(self.mode)]

    def whitening(self, reference: Array, distance: Array, weight: Array) -> Self:
        """Return a meter that whitens the mode, so that each wavelet sees its own frequency.

        Frequencies at which the `reference` is zero are left out.
        """
        windowed = reference @ self._waves() * self._window(distance)
        power = weight @ np.abs(windowed @ self._waves().T.conj()) ** 2 / weight.sum()
        level = np.sqrt(power + _WATER_LEVEL * power.max() + _TINY) / self._lag.size
        gain = band_gain(self.spectral, self.mode.band, self.sampling.nyquist) / level
        return replace(self, gain=gain * reference.any(axis=0))

    def measure(self, spectra: Array, distance: Array) -> Array:
        """Compare the reference and current `spectra` (2, trace, spectral) at `distance` (m).

        Returns (3, trace, frequency): the phase (rad) by which the current trace is late, NaN
        where nothing is coherent (equations 4 to 8 of Mordret and others 2020); the energy of
        the signal; and that of the noise outside the window. The phase has the variance
        noise / signal.
        """
        result = np.empty((3, distance.size, self.frequency.size))
        waves = self._waves()
        for rows in self._pieces(distance.size):
            traces = (spectra[:, rows] * self.gain) @ waves
            result[:, rows] = self._compare(traces.astype(np.complex64), distance[rows])
        return result

    def response(self, reference: Array, distance: Array, weight: Array) -> Array:
        """Return (frequency, spectral): each spectral phase's share in a measured phase.

        This is the derivative of `measure`, window and weights included, summed over the traces
        with their `weight` (trace, frequency) times their signal.
        """
        waves, total = self._waves(), np.zeros((self.frequency.size, self.spectral.size))
        for rows in self._pieces(distance.size):
            traces, window = (reference[rows] * self.gain) @ waves, self._window(distance[rows])
            planes = self._morlet(traces * window, self.frequency)
            power = np.abs(planes) ** 2
            same = wavelet.CrossWavelet(np.zeros(1), power, np.ones(1))
            shares = wavelet.coherence_weights(same)
            shares *= (weight[rows] * power.sum(axis=-1) / (shares.sum(axis=-1) + _TINY))[..., None]
            pulls = planes * shares / (power + _TINY)
            causal = traces @ waves.T.conj()
            for index, row in enumerate(total):
                # The transform is its own adjoint.
                back = self._morlet(pulls[:, index], self.frequency[[index]])[:, 0] * window
                row += np.sum(causal * (back.conj() @ waves.T), axis=0).real
        return total

    @property
    def _lag(self) -> Array:
        return self.sampling.lags(2 * np.ptp(self.spectral))

    def _waves(self) -> Complex:
        """Return (spectral, lag): the analytic signal of each frequency, moved down to zero."""
        return np.exp(2j * np.pi * np.outer(self.spectral - self.spectral.mean(), self._lag))

    def _window(self, distance: Array) -> NDArray[np.float32]:
        return group_window(self.mode, distance, self._lag, margin(self.mode)).astype(np.float32)

    def _pieces(self, count: int) -> Iterator[slice]:
        size = max(_PIECE_SAMPLES // (self.frequency.size * self._lag.size), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def _morlet(self, traces: Complex, frequency: Array) -> Complex:
        carrier = self.spectral.mean()
        return wavelet.morlet(traces, self._lag[1], frequency, omega0=self.omega0, carrier=carrier)

    def _compare(self, traces: Complex, distance: Array) -> list[Array]:
        interval, frequency, window = self._lag[1], self.frequency, self._window(distance)
        three = np.concatenate([traces * window, np.diff(traces, axis=0)])
        reference, current, difference = self._morlet(three, frequency)
        # A delay that varies with frequency is the signal, and must not lower the coherence.
        bulk = np.angle(np.sum(reference * current.conj(), axis=-1))
        current *= np.exp(1j * bulk)[..., None]
        cross = wavelet.cross_wavelet(reference, current, interval, frequency, omega0=self.omega0)
        weight = wavelet.coherence_weights(cross, min_coherence=self.min_coherence)
        total = weight.sum(axis=-1)
        phase = bulk + np.sum(weight * cross.phase, axis=-1) / np.where(total > 0, total, np.nan)

        # The median, because other arrivals change too; that of a noise's power is ln 2 its mean.
        outside = window[:, None] < 0.5
        ranked = np.sort(np.where(outside, np.abs(difference) ** 2, np.inf))
        middle = np.take_along_axis(ranked, outside.sum(axis=-1, keepdims=True) // 2, axis=-1)
        duration = np.sqrt(np.pi / 2) * wavelet.scales(frequency, self.omega0) / interval
        noise = np.where(np.isfinite(middle), middle, np.nan)[..., 0] / np.log(2) * duration
        return [phase, np.sum(np.abs(reference) ** 2, axis=-1), noise]
