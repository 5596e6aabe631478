"""The uniform stretch, and the constant shift, that bring a reference closest to a coda.

Every method starts here, so that the delays left to measure are small and no cycle is skipped.
Shift and stretch are searched in turn. That takes half the time of `clocks.matching`, which tries
all their combinations, but can miss where both move the coda by more than half a period.
"""

import numpy as np
from scipy import fft

from noisecloud.dsp.interpolation import phasor
from noisecloud.dsp.peaks import Cycle, best_cycle
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.stretching import Peak, Stretcher, cross_spectrum


class ShiftFinder:
    """Searches for shifts up to ±`limit` s, which move both sides towards positive lags."""

    def __init__(self, coda: Coda, stretcher: Stretcher, limit: float) -> None:
        self._coda, self._stretcher = coda, stretcher
        self._size = fft.next_fast_len(coda.lapse.size + int(limit / coda.interval) + 1)
        self._step = 1 / (8 * coda.band[1])
        self._reach = int(limit / self._step) + 2
        trials = np.arange(-self._reach, self._reach + 1) * self._step
        angle = coda.signs[:, None, None] * np.outer(coda.omega(self._size), trials)
        # Rows for real and imaginary parts in turn: only the product's real part is needed.
        self._phasors = phasor(-angle.reshape(-1, trials.size).T.copy()).view(np.float32).T

    def align(
        self, current: Complex, reference: Complex, spectra: Complex, unshifted: Peak
    ) -> tuple[Complex, Array, Peak]:
        """Return `current` without its shift, the shift (s) and the stretch that then fits.

        spectra: the transform of `reference`. unshifted: the best stretch with no shift.
        """
        coda = self._coda
        spectrum = fft.fft(coda.cut(current), self._size)
        # A large stretch hides the shift and a large shift the stretch: try each one first.
        shift = self._best_shift(spectrum, coda.cut(reference)).position
        peak = self._best_stretch(coda.unshifted(current, shift), spectra)
        dvv = np.where(peak.similarity > unshifted.similarity, peak.dvv, unshifted.dvv)
        cycle = self._best_shift(spectrum, coda.delayed(reference, coda.stretch_delay(dvv)))
        current = coda.unshifted(current, cycle.position)
        peak = self._best_stretch(current, spectra)
        # A reversed trace fits half a cycle early as well as half a cycle late.
        rival = np.where(cycle.reversed, peak.similarity, peak.rival)
        return current, cycle.position, peak._replace(rival=rival)

    def _best_stretch(self, current: Complex, spectra: Complex) -> Peak:
        return self._stretcher.search(cross_spectrum(self._stretcher.transform(current), spectra))

    def _best_shift(self, spectrum: Complex, model: Complex) -> Cycle:
        """Correlate with `model` at each trial shift. The position is the shift, in s."""
        cross = spectrum * fft.fft(model, self._size).conj()
        curves = cross.reshape(len(cross), -1).view(np.float32) @ self._phasors
        period = 2 / sum(self._coda.band) / self._step
        cycle = best_cycle(curves, period, curves.min(axis=1))
        return cycle._replace(position=(cycle.position - self._reach) * self._step)
