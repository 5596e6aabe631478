"""Stretching (Sens-Schönfelder and Wegler, 2006), as a cross-correlation in log lapse time.

current(t) = reference(t exp(dvv)) is a shift by dvv along ln t. The similarity of two codas at
every dvv is therefore one Fourier transform, and each row can have a reference of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from noisecloud.dsp.fourier import FORWARD, RealBand, transform
from noisecloud.dsp.interpolation import cubic, cubic_weights, phasor
from noisecloud.dvv.coda import Array, Coda, Complex

#: Samples along ln t that one small matrix product makes.
BLOCK = 16


class Peak(NamedTuple):
    """The best stretch of each row.

    similarity: the correlation coefficient there. rival: the highest one off that peak.
    edge: whether the similarity still rises at the end of the search, or is higher beyond it.
    """

    dvv: Array
    similarity: Array
    rival: Array
    edge: np.ndarray


class Stretcher:
    """Compares the codas of `coda` for changes up to ±`limit`."""

    def __init__(self, coda: Coda, limit: float) -> None:
        first, last = coda.window
        self.limit = limit
        # A wave of f Hz makes f t cycles for each unit of ln t; the taper adds a few.
        highest = last * (coda.support[1] + 0.5 / coda.fall)
        rate = highest + first / coda.rise + 4
        span = np.log(last / first)
        self._size = fft.next_fast_len(int((span + min(2 * limit, span)) * rate) + 2)
        lapse = first * np.exp(np.arange(int(span * rate) + 1) / rate)
        bins = min(int(highest / rate * self._size) + 1, self._size)
        self._omega = (2 * np.pi * rate / self._size * np.arange(bins)).astype(np.float32)
        # From real and imaginary parts in turn: the similarity and its first two derivatives.
        self._moments = np.zeros((2 * bins, 3), np.float32)
        self._moments[::2, 0], self._moments[::2, 2] = 1, self._omega**2
        self._moments[1::2, 1] = self._omega
        self._points = 2 * fft.next_fast_len(3 * bins // 2 + 1, real=True)
        self._band = RealBand(self._points, 0, bins)
        self._step = self._size / rate / self._points

        # The root of t makes sums along ln t equal to sums along t.
        weight = coda.taper(lapse) * np.sqrt(lapse / last)
        weight = weight * np.exp(2j * np.pi * coda.carrier * lapse)
        whole, fraction = np.divmod((lapse - coda.fine[0]) / coda.spacing, 1)
        taps, index = np.array(cubic_weights(fraction)), whole.astype(int) - 1
        self._blocks = []
        for start in range(0, lapse.size, BLOCK):
            part = slice(start, min(start + BLOCK, lapse.size))
            rows = index[part] - index[start] + np.arange(4)[:, None]
            matrix = np.zeros((rows.max() + 1, rows.shape[1]), np.float32)
            matrix[rows, np.arange(rows.shape[1])] = taps[:, part]
            source = slice(index[start], index[start] + len(matrix))
            self._blocks.append((source, part, matrix * weight[:, None, part].astype(np.complex64)))

    def transform(self, codas: Complex) -> Complex:
        """Return the spectra along ln t (row, side, bin) of the windowed codas."""
        resampled = np.zeros((*codas.shape[:2], self._size), np.complex64)
        sources, targets = codas.swapaxes(0, 1), resampled.swapaxes(0, 1)
        for source, target, matrix in self._blocks:
            np.matmul(sources[..., source], matrix, out=targets[..., target])
        return transform(resampled, FORWARD)[..., : self._omega.size]

    def search(self, cross: Complex) -> Peak:
        """Find the best stretch in `cross` (row, bin), which `cross_spectrum` gives."""
        curve = self._band.samples(cross.conj() * np.float32(self._points))
        reach = min(int(self.limit / self._step) + 1, self._points // 2 - 2)
        near = np.arange(-reach, reach + 1)
        rows = np.arange(len(cross))
        best = near[curve[:, near].argmax(axis=1)]
        before, top, after = (curve[rows, best + step] for step in (-1, 0, 1))
        bend = np.maximum(2 * top - before - after, 1e-12)
        start = (best + np.clip((after - before) / (2 * bend), -1, 1)) * self._step
        dvv, similarity, omega = self._refine(cross, start)

        # The peak's own flanks, half a period wide, are no rivals.
        half = np.clip(np.pi / self._step / omega, 2, min(32, self._points // 4)).astype(int)
        flanks = np.minimum(np.arange(half.max() + 1), half[:, None])
        for sign in (-1, 1):
            curve[rows[:, None], best[:, None] + sign * flanks] = 0
        rival = curve.max(axis=1) / 2
        edge = (np.abs(dvv) >= self.limit) | (rival > similarity + 1e-4)
        return Peak(np.clip(dvv, -self.limit, self.limit), similarity, rival, edge)

    def nearest(self, spectra: Complex, other: Complex) -> Array:
        """Return the stretch of `spectra` against one much like them; small ones need no search."""
        slope, bend = (
            np.vecdot(other * self._omega**order, spectra).sum(axis=1) for order in (1, 2)
        )
        slope, bend = slope.imag, bend.real
        dvv = (slope / np.maximum(bend, 1e-30)).astype(float)
        far = np.abs(dvv) > self._step / 20
        if far.any():
            dvv[far] = self.search(cross_spectrum(spectra[far], other)).dvv
        return dvv

    def _refine(self, cross: Complex, dvv: Array) -> tuple[Array, Array, Array]:
        """Take a Newton step from `dvv` to its peak; give place, height and angular frequency."""
        turned = cross * phasor(np.outer(-dvv.astype(np.float32), self._omega))
        height, slope, bend = (turned.view(np.float32) @ self._moments).T.astype(float)
        bend = np.maximum(bend, 1e-12)
        step = np.clip(slope / bend, -2 * self._step, 2 * self._step)
        height = np.minimum(height + slope * step / 2, 1)
        return dvv + step, height, np.sqrt(bend / np.maximum(height, 1e-6))

    def similarity(self, cross: Complex, trials: Array) -> Array:
        """Return the correlation coefficient at each dvv in `trials` (row, trial)."""
        points = 4 * self._points
        curve = fft.fftshift(fft.irfft(cross.conj(), points), axes=1) * (points / 2)
        return cubic(curve, trials * (4 / self._step) + points // 2).real


def cross_spectrum(current: Complex, reference: Complex) -> Complex:
    """Return the normalised product of two results of `Stretcher.transform`, over all sides."""
    cross = reference[:, 0].conj() * current[:, 0]
    if current.shape[1] > 1:
        cross += reference[:, 1].conj() * current[:, 1]
    norm = np.sqrt(energy(current)) * np.sqrt(energy(reference)) + np.float32(1e-30)
    cross.view(np.float32)[:] *= (1 / norm)[:, None]
    return cross


def energy(values: Complex) -> Array:
    """Return the sum of squared moduli of each row of (row, side, sample)."""
    return np.vecdot(values, values).real.sum(axis=1)


def unit(values: Complex) -> Complex:
    """Scale each row of (row, side, sample) to unit energy. A row of zeros stays as it is."""
    return scaled(values, 1 / np.sqrt(energy(values) + np.float32(1e-36)))


def scaled(values: Complex, factor: Array) -> Complex:
    """Multiply each row of (row, side, sample) by its real `factor`, without complex products."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    return (parts * factor.astype(np.float32, copy=False)[:, None, None]).view(np.complex64)
