"""Power spectral density by Welch's method: the mean periodogram of overlapping segments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from noisecloud.core.attributes import derive, described
from noisecloud.core.errors import InputError
from noisecloud.spectra.settings import SpectraSettings

DIMS = ("station", "channel", "time", "frequency")
_STEPS = (1, 2, 5, 10, 30, 60, 300, 600, 1800, 3600, 10800, 21600, 86400)


def resolve(settings: SpectraSettings, *, rate: float, duration: float, block: int) -> "Welch":
    """Derive the defaults for `duration` s of waveforms at `rate` Hz, in blocks of `block`."""
    wanted = min(max(3600, 2048 / rate), duration / 4)
    fits = [float(s) for s in _STEPS if s * rate >= 64 and not block % round(s * rate)]
    fits = fits or [block / rate]
    settings = derive(settings, step=max((s for s in fits if s <= wanted), default=fits[0]))
    assert settings.step
    exact = settings.step * rate
    step = round(exact)
    settings = derive(settings, window=2 ** max(4, int(math.log2(max(step / 8, 1)))) / rate)
    assert settings.window
    window = round(settings.window * rate)
    if not step or block % step or abs(step - exact) > 1e-6:
        raise InputError(
            f"spectra: step = {settings.step:g} s must be a whole number of samples that divides "
            f"{block / rate:g} s. Take one such as {', '.join(f'{s:g}' for s in fits[-4:])}."
        )
    if not 16 <= window <= step:
        raise InputError(
            f"spectra: window = {settings.window:g} s must be from {16 / rate:g} s (16 samples) "
            f"to the step of {settings.step:g} s."
        )
    return Welch(settings, rate, step, window)


@dataclass(frozen=True)
class Welch:
    """Resolved settings, with `step` and `window` in samples at `rate` Hz."""

    settings: SpectraSettings
    rate: float
    step: int
    window: int

    @property
    def _edges(self) -> NDArray[np.intp]:
        """The first FFT bin of each band, and the end of the last, which leaves Nyquist out."""
        top = (self.window + 1) // 2
        count = math.ceil(self.settings.per_octave * math.log2(top / 2)) + 1
        return np.unique(np.rint(np.geomspace(2, top, count)).astype(np.intp))

    def coords(self) -> dict[str, Any]:
        """Return the coordinate along `frequency`."""
        centre = (self._edges[:-1] + self._edges[1:] - 1) / 2 * self.rate / self.window
        return {"frequency": ("frequency", centre, described("Hz", "centre of the band"))}

    @staticmethod
    def attrs(waveform_units: str) -> dict[str, str]:
        """Return the attributes of `psd`."""
        return described(f"({waveform_units})^2 Hz-1", "one-sided power spectral density")

    def __call__(self, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return (step, band) for whole steps of samples; NaN where no segment is free of gaps."""
        from scipy import fft

        edges = self._edges
        hann = (np.sin(np.pi * np.arange(self.window) / self.window) ** 2).astype(np.float32)
        scale = 2 / (self.rate * float(hann @ hann) * np.diff(edges))
        steps = samples.reshape(-1, self.step)
        result = np.full((len(steps), len(scale)), np.nan, np.float32)
        for row, step in zip(result, steps, strict=True):
            segments = sliding_window_view(step, self.window)[:: self.window // 2]
            mean = segments.mean(axis=1, keepdims=True)
            whole = np.isfinite(mean[:, 0])
            if whole.any():
                tapered = (segments[whole] - mean[whole]) * hann
                spectra = fft.rfft(tapered)[:, : edges[-1]].view(np.float32)
                power = np.einsum("sf,sf->f", spectra, spectra, dtype=float)
                row[:] = np.add.reduceat(power, 2 * edges[:-1]) * scale / whole.sum()
        return result
