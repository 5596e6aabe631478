"""The coda of a correlation in one band, in the compact form that every method measures.

A coda is the analytic signal of the band-passed trace, moved down to zero frequency and sampled
just densely enough. Its shape is (row, side, sample). The negative side is mirrored, so that on
both sides the lapse time rises and a slower medium makes the arrivals later.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.cube.defaults import side_limits
from noisecloud.dsp.filters import band_gain, band_support, ramp, tukey
from noisecloud.dsp.fourier import BACKWARD, RealBand, padded, transform
from noisecloud.dsp.interpolation import cubic, phasor

Array = NDArray[np.floating]
Complex = NDArray[np.complexfloating]

#: Samples of a coda for each hertz of bandwidth and each second: enough for cubic interpolation.
OVERSAMPLING = 4
#: Sums of products need fewer: they take every third.
STRIDE = 3


def _as_slice(index: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Return the slice that selects `index`, which is faster, or else `index` itself."""
    step = int(index[1] - index[0])
    if (np.diff(index) == step).all() and index[-1] + step >= 0:
        return slice(index[0], index[-1] + step, step)
    return index


class Coda:
    """How traces on the axis `lag` (s) become codas in `band` (Hz) and `window` (s).

    margin: the lapse time (s) that is kept beyond both ends of the window, for interpolation.
    Attributes: `fine` (sample,), the lapse times of a coda; `lapse` and `interval`, the coarser
    times inside the window on which `cut` gives it; `signs` of the sides; in Hz, the `carrier`
    and each `frequency` of `spectra`.
    """

    def __init__(
        self,
        lag: Array,
        band: tuple[float, float],
        window: tuple[float, float],
        sides: str,
        margin: float,
    ) -> None:
        self.lag, self.band, self.window = lag, band, window
        self._limits = {
            sign: (max(first, window[0]), min(last, window[1]))
            for sign, (first, last) in side_limits(lag, sides).items()
            if last > window[0] + 1 / band[1]
        }
        self._fold = sides == "symmetric"
        self.signs = np.array([1] if self._fold else list(self._limits))
        # The window rises within a period, since the early coda is the most coherent.
        self.rise, self.fall = np.minimum([2 / sum(band), 1 / band[0]], (window[1] - window[0]) / 8)

        sample = (lag[-1] - lag[0]) / (lag.size - 1)
        self.support = band_support(band, 0.5 / sample)
        ringing = 2 / (band[0] - self.support[0])
        kept = np.flatnonzero(np.abs(lag) <= window[1] + margin + ringing)
        self._kept = slice(kept[0], kept[-1] + 1)
        ends = min(round(1 / band[0] / sample), kept.size // 20)
        self._ends = tukey(kept.size, ends)
        padding = min(round(ringing / 2 / sample), kept.size) + round(margin / sample)
        self._size = fft.next_fast_len(kept.size + padding, real=True)

        frequency = fft.rfftfreq(self._size, sample)
        first, last = np.searchsorted(frequency, self.support)
        self._bins = slice(first, max(last, first + 1))
        self.frequency = frequency[self._bins]
        # What a constant offset leaks into the band, for each unit at zero frequency.
        leak = fft.rfft(self._ends, self._size)
        self._up_to_band = RealBand(self._size, 0, self._bins.stop)
        self._offset = (leak[self._bins] / leak[0]).astype(np.complex64)
        self._middle = self.frequency.size // 2
        self.carrier = float(self.frequency[self._middle])
        origin = np.exp(-2j * np.pi * self.frequency * lag[kept[0]])
        gain = band_gain(self.frequency, band, 0.5 / sample) * origin
        self._gain = (gain / np.sqrt(self._size)).astype(np.complex64)

        self._points = fft.next_fast_len(OVERSAMPLING * max(self.frequency.size, 8))
        self.spacing = self._size * sample / self._points
        index = np.arange(
            np.floor((window[0] - margin) / self.spacing) - 2,
            np.ceil((window[1] + margin) / self.spacing) + 3,
        ).astype(np.intp)
        self.fine = index * self.spacing
        self._samples = [_as_slice(sign * index % self._points) for sign in self.signs]
        first, last = np.searchsorted(self.fine, window)
        self._inside = slice(first, last, STRIDE)
        self.lapse, self.interval = self.fine[self._inside], STRIDE * self.spacing
        self._taper = self.taper(self.lapse).astype(np.float32)

    def taper(self, lapse: Array) -> Array:
        """Return the window (side, n) at `lapse`: 1 inside, with raised-cosine edges within it."""
        limits = np.array([self._limits[sign] for sign in self.signs])
        depth = np.minimum((lapse - limits[:, :1]) / self.rise, (limits[:, 1:] - lapse) / self.fall)
        return ramp(depth)

    def spectra(self, traces: Array, scale: float) -> Complex:
        """Return the band-passed spectra (row, frequency) of `traces` (row, lag) over `scale`."""
        ends = (self._ends / scale).astype(np.result_type(traces.dtype, np.float32))
        whole = self._up_to_band.spectrum(padded(traces[:, self._kept], self._size, ends))
        return (whole[:, self._bins] - whole[:, :1] * self._offset) * self._gain

    def from_spectra(self, spectra: Complex) -> Complex:
        """Return the codas that have these `spectra`."""
        values = (spectra.real if self._fold else spectra) * np.float32(self._points**-0.5)
        moved = np.zeros((len(values), self._points), np.complex64)
        moved[:, : values.shape[1] - self._middle] = values[:, self._middle :]
        moved[:, self._points - self._middle :] = values[:, : self._middle]
        signal = transform(moved, BACKWARD)
        codas = np.stack([signal[:, samples] for samples in self._samples], axis=1)
        for side in np.flatnonzero(self.signs < 0):
            np.conjugate(codas[:, side], out=codas[:, side])
        return codas

    def cut(self, codas: Complex) -> Complex:
        """Return the tapered window of `codas`, on `lapse`."""
        return codas[..., self._inside] * self._taper

    def delayed(self, codas: Complex, delay: Array) -> Complex:
        """Return what `cut` would, had the arrivals come `delay` s later.

        delay: (row, side or 1, lapse), at the times at which they would then arrive.
        """
        return self._moved(codas, delay, self._inside) * self._taper

    def unshifted(self, codas: Complex, shift: Array, dvv: Array | None = None) -> Complex:
        """Return `codas` without a `shift` (row,), in s towards positive lags, and a change."""
        delay = -np.outer(shift, self.signs)[..., None]
        if dvv is not None:
            delay = delay - np.expm1(-dvv)[:, None, None] * self.fine
        return self._moved(codas, delay, slice(None))

    def _moved(self, codas: Complex, delay: Array, part: slice) -> Complex:
        here = np.arange(self.fine.size, dtype=np.float32)[part]
        delay = delay.astype(np.float32, copy=False)
        values: np.ndarray = cubic(codas, here - delay * np.float32(1 / self.spacing))
        values *= phasor(delay * np.float32(-2 * np.pi * self.carrier))
        return values

    def stretched(self, coda: Complex, dvv: Array, limit: float) -> Complex:
        """Return what `cut` would of one `coda` (1, side, sample) after each change in `dvv`.

        Within ±`limit` that is a smooth function of the change, so many rows are one product with
        the codas at a few Chebyshev nodes.
        """
        nodes = 2 * int(1.2 * np.pi * self.support[1] * self.window[1] * np.expm1(limit)) + 9
        if dvv.size < 2 * nodes:
            return self.delayed(coda, self.stretch_delay(dvv))
        angle, order = np.pi * (np.arange(nodes) + 0.5) / nodes, np.arange(nodes)
        bank = self.delayed(coda, self.stretch_delay(limit * np.cos(angle)))
        analysis = np.cos(np.outer(order, angle)) * (np.where(order, 2, 1) / nodes)[:, None]
        terms = np.cos(np.outer(np.arccos(dvv / limit), order).astype(np.float32))
        flat = terms @ (analysis.astype(np.float32) @ bank.reshape(nodes, -1).view(np.float32))
        return flat.view(np.complex64).reshape(-1, *bank.shape[1:])

    def omega(self, size: int) -> Array:
        """Return the true angular frequency (rad/s) of each bin of an FFT along `lapse`."""
        return (2 * np.pi * (fft.fftfreq(size, self.interval) + self.carrier)).astype(np.float32)

    def stretch_delay(self, dvv: Array) -> Array:
        """Return the delay (row, 1, lapse), in s, that a uniform change `dvv` (row,) causes."""
        return -np.expm1(dvv).astype(np.float32)[:, None, None] * self.lapse.astype(np.float32)
