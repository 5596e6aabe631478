"""FFTs in single precision along the last axis, by the compiled kernel or else by SciPy."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.kernels import aligned, kernel

Real = NDArray[np.float32]
Complex = NDArray[np.complex64]

FORWARD, BACKWARD = -1, 1
# Places after a row: for the Nyquist frequency, and so that rows do not vie for one cache set.
_SPARE = 8


def padded(x: NDArray[Any], size: int, factor: Any = None) -> NDArray[Any]:
    """Return x, or x times `factor`, with zeros up to `size` values."""
    result = np.empty((*x.shape[:-1], size), np.complex64 if x.dtype.kind == "c" else np.float32)
    head, result[..., x.shape[-1] :] = result[..., : x.shape[-1]], 0
    if factor is None:
        head[...] = x
    else:
        np.multiply(x, factor, out=head)
    return result


def transform(x: Complex, sign: int) -> Complex:
    """Return the sum over t of x[t] exp(sign 2 pi i k t / n), unscaled. It may overwrite x."""
    size = x.shape[-1]
    x = np.array(x, np.complex64, copy=None if x.flags.writeable else True, order="C")
    if _is_compiled(size):
        _compiled(x, x, size, sign)
        return x
    return _by_scipy(x, sign, axis=-1, overwrite_x=True)


def inverse(spectrum: Complex, count: int | None = None) -> Complex:
    """Return the first `count` values of numpy's `ifft`. It may overwrite `spectrum`."""
    x = transform(spectrum, BACKWARD)[..., :count]
    x.view(np.float32)[...] *= np.float32(1 / spectrum.shape[-1])
    return x


def transform_to_front(x: Complex, sign: int) -> Complex:
    """Return the same transform with frequency as its first axis, leaving x as it is."""
    size = x.shape[-1]
    if not _is_compiled(size):
        return _by_scipy(np.moveaxis(x, -1, 0), sign, axis=0)
    spectra = _rows(x.shape[:-1], size + _SPARE)
    _compiled(np.ascontiguousarray(x, np.complex64), spectra, size, sign)
    return np.moveaxis(spectra[..., :size], -1, 0).copy()


def _by_scipy(x: Complex, sign: int, **options: Any) -> Complex:
    from scipy import fft

    return fft.fft(x, **options) if sign == FORWARD else fft.ifft(x, norm="forward", **options)


class RealBand:
    """The bins from `first` up to `end` of the FFT of `size` real samples, scaled as by numpy.

    Even and odd samples are taken as the parts of a complex signal of half the length, and only
    the band's bins are untangled (Press et al. 2007, Numerical Recipes, section 12.3).
    """

    def __init__(self, size: int, first: int, end: int) -> None:
        self._size, self._half = size, size // 2
        self._bins = slice(first, end)
        self._mirrored = slice(self._half + 1 - end, self._half + 1 - first)
        turn = 1j * np.exp(-2j * np.pi * np.arange(first, end) / size)
        self._own, self._other = (np.array([1 - turn, 1 + turn]) / 2).astype(np.complex64)

    def spectrum(self, x: Real) -> Complex:
        """Return the band of x (..., size), as (..., bin)."""
        if self._size % 2 or not _is_compiled(self._half):
            from scipy import fft

            return fft.rfft(x)[..., self._bins]
        pairs = np.ascontiguousarray(x, np.float32).view(np.complex64)
        tangled = _rows(x.shape[:-1], self._half + _SPARE)
        _compiled(pairs, tangled, self._half, FORWARD)
        tangled[..., self._half] = tangled[..., 0]
        spectrum = np.conjugate(tangled[..., self._mirrored][..., ::-1])
        spectrum *= self._other
        spectrum += tangled[..., self._bins] * self._own
        return spectrum

    def samples(self, spectrum: Complex) -> Real:
        """Return the signal (..., size) that has this band, and nothing outside it."""
        leading = spectrum.shape[:-1]
        if self._size % 2 or not _is_compiled(self._half):
            from scipy import fft

            whole = np.zeros((*leading, self._half + 1), np.complex64)
            whole[..., self._bins] = spectrum
            return fft.irfft(whole, self._size, overwrite_x=True)
        spectrum = spectrum * np.float32(1 / self._half)
        tangled = _rows(leading, self._half + _SPARE)
        tangled.view(np.uint8).fill(0)
        np.multiply(spectrum, self._own.conj(), out=tangled[..., self._bins])
        tangled[..., self._mirrored] += (spectrum.conj() * self._other)[..., ::-1]
        x = _rows(leading, self._half)
        _compiled(tangled, x, self._half, BACKWARD)
        return x.view(np.float32)


def _rows(leading: tuple[int, ...], length: int) -> Complex:
    return aligned(math.prod(leading) * length, np.complex64).reshape(*leading, length)


def _is_compiled(size: int) -> bool:
    return math.prod(_radices(size)) == size >= 16 and bool(kernel("fft"))


def _compiled(x: Complex, out: Complex, size: int, sign: int) -> None:
    """Transform the first `size` values of each row. Both arrays are contiguous."""
    function: Any = kernel("fft")
    rows, work = math.prod(x.shape[:-1]), aligned((8 if size % 4 else 2) * size, np.complex64)
    function(x, x.shape[-1], out, out.shape[-1], rows, size, *_plan(size, sign), sign, work)


@functools.cache
def _radices(size: int) -> list[int]:
    """Return the factors of `size` that the kernel knows."""
    radices = []
    for radix in (4, 2, 3, 5, 7, 11):
        while size and not size % radix:
            radices.append(radix)
            size //= radix
    return radices


@functools.lru_cache(maxsize=32)
def _plan(size: int, sign: int) -> tuple[NDArray[np.int64], Complex]:
    """Return the radix of each pass, and the passes' roots of unity end to end."""
    radices, roots = _radices(size), []
    for radix in radices:
        powers = np.outer(np.arange(1, radix), np.arange(size // radix))
        roots.append(np.exp(sign * 2j * np.pi / size * powers.ravel()))
        size //= radix
    return np.array(radices, np.int64), np.concatenate(roots, dtype=np.complex64)
