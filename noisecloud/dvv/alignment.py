"""The search for a large constant shift, as from a clock, and for a reversed polarity.

Either can pass for a stretch, so all their combinations are tried, on a grid that is just fine
enough to find the right cycle.
"""

import numpy as np
from scipy import fft

from noisecloud.dsp.interpolation import phasor
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.stretching import unit

#: Trials for each of the shortest periods: of the shift, and of the stretch at the window's end.
SHIFTS, STRETCHES = 8, 3


class ShiftFinder:
    """Tries shifts up to ±`most_shift` s, towards positive lags, and changes up to ±`most_dvv`."""

    def __init__(self, coda: Coda, most_shift: float, most_dvv: float) -> None:
        self._coda = coda
        self._size = fft.next_fast_len(coda.lapse.size + int(most_shift / coda.interval) + 1)
        self.step = 1 / (SHIFTS * coda.band[1])
        reach = int(np.ceil(most_shift / self.step))
        self._shifts = np.arange(-reach, reach + 1) * self.step
        reach = int(np.ceil(most_dvv * coda.window[1] * coda.band[1] * STRETCHES))
        self._delays = coda.stretch_delay(np.linspace(-most_dvv, most_dvv, 2 * reach + 1))
        angle = coda.signs[:, None, None] * np.outer(coda.omega(self._size), self._shifts)
        # Rows for real and imaginary parts in turn: only the product's real part is needed.
        self._phasors = phasor(-angle.reshape(-1, self._shifts.size).T.copy()).view(np.float32).T

    def search(self, current: Complex, reference: Complex) -> tuple[Array, Array, Array]:
        """Return each row's best shift (s) and sign, and by how much they raise its coherence.

        reference: one for each row of `current`, or the only one.
        """
        coda, rows = self._coda, len(current)
        spectrum = fft.fft(unit(coda.cut(current)), self._size, norm="ortho")
        best = np.zeros((2, rows, self._shifts.size), np.float32)
        # As many stretches at once as keep the arrays small.
        for delays in np.array_split(self._delays, -(-len(self._delays) * rows // 512)):
            if not len(delays):
                continue
            models = coda.delayed(reference[None], delays[:, None])
            bank = fft.fft(unit(models.reshape(-1, *models.shape[2:])), self._size, norm="ortho")
            cross = spectrum * bank.reshape(len(delays), -1, *bank.shape[1:]).conj()
            surface = cross.reshape(len(delays) * rows, -1).view(np.float32) @ self._phasors
            surface = surface.reshape(len(delays), rows, -1)
            np.maximum(best[0], surface.max(axis=0), out=best[0])
            np.maximum(best[1], -surface.min(axis=0), out=best[1])
        flat = best.transpose(1, 0, 2).reshape(rows, -1)
        turned, at = np.divmod(flat.argmax(axis=1), self._shifts.size)
        return self._shifts[at], 1.0 - 2 * turned, flat.max(axis=1) - flat[:, best.shape[2] // 2]
