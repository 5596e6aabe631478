"""The correlator: all pairs of a tile as one matrix product at each frequency.

Each window is cut into segments, a's padded with zeros and b's extended by the largest lag on
both sides. The sum over segments and windows of conj(A) B is then a product of a (channels of a
by segments) and a (segments by channels of b) matrix, and one short inverse FFT for each pair and
step gives the linear correlation exactly.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from noisecloud.correlation.sizes import KERNEL_REACH, Sizes
from noisecloud.dsp.fourier import BACKWARD, FORWARD, inverse, transform_to_front

Real = NDArray[np.float32]
Complex = NDArray[np.complex64]
Index = NDArray[np.intp]

_SPECTRA_BYTES = 8 << 20
_COARSE_LAGS_AT_ONCE = 16


def lagged_sums(
    a: Sequence[Complex], b: Sequence[Complex], wanted: Index, edges: Index, sizes: Sizes
) -> Real:
    """Return the sum over t and over a step's windows of a(t) b(t + lag), (wanted, step, lag).

    a, b: each channel's windows as coarse analytic signals, (window, coarse sample).
    wanted: the combinations to return, as index in a * len(b) + index in b.
    edges: (step + 1,), the first window of each step and the end of the last.
    """
    sums = np.zeros((len(wanted), len(edges) - 1, sizes.lags), np.float32)
    per_window = 8 * sizes.segments * sizes.segment_fft * max(len(a), len(b))
    batch = max(1, _SPECTRA_BYTES // per_window)
    for step, (first, end) in enumerate(pairwise(edges)):
        total = None
        for start in range(first, end, batch):
            rows = slice(start, min(start + batch, end))
            product = _padded(a, rows, sizes) @ _extended(b, rows, sizes).transpose(0, 2, 1)
            total = product if total is None else np.add(total, product, out=total)
        if total is not None:
            spectra = total.reshape(len(total), -1).T[wanted]
            _to_every_lag(inverse(spectra, 2 * sizes.reach + 1), sizes, sums[:, step])
    return sums


def _padded(series: Sequence[Complex], rows: slice, sizes: Sizes) -> Complex:
    """Return the conjugate spectra of zero-padded segments, (frequency, channel, segment)."""
    count = rows.stop - rows.start
    cut = np.zeros((len(series), count, sizes.segments, sizes.segment_fft), np.complex64)
    whole, rest = divmod(sizes.coarse, sizes.segment)
    for target, one in zip(cut, series, strict=True):
        head = one[rows, : whole * sizes.segment].reshape(count, whole, sizes.segment)
        np.conjugate(head, out=target[:, :whole, : sizes.segment])
        if rest:
            np.conjugate(one[rows, -rest:], out=target[:, whole, :rest])
    # conj(fft(x)) is the unscaled inverse FFT of conj(x).
    return transform_to_front(cut.reshape(len(series), -1, sizes.segment_fft), BACKWARD)


def _extended(series: Sequence[Complex], rows: slice, sizes: Sizes) -> Complex:
    """Return the spectra of segments with their margins, (frequency, channel, segment)."""
    # A padded window is one period, so a margin wraps around into the padding.
    length = sizes.segments * sizes.segment + 2 * sizes.reach
    wide = np.empty((len(series), rows.stop - rows.start, length), np.complex64)
    for start in range(sizes.reach % sizes.coarse - sizes.coarse, length, sizes.coarse):
        first, end = max(start, 0), min(start + sizes.coarse, length)
        for target, one in zip(wide, series, strict=True):
            target[:, first:end] = one[rows, first - start : end - start]
    cut = sliding_window_view(wide, sizes.segment_fft, axis=-1)[:, :, :: sizes.segment]
    return transform_to_front(cut, FORWARD).reshape(sizes.segment_fft, len(series), -1)


def _to_every_lag(coarse: Complex, sizes: Sizes, out: Real) -> None:
    """Interpolate analytic correlations at coarse lags to real ones at every lag, into `out`."""
    if sizes.decimation == 1:
        np.multiply(coarse.real, 2, out=out)
        return
    kernel = _kernel(sizes)
    parts = coarse.view(np.float32)
    # The kernel's first column lies on a coarse lag, up to a coarse sample before -max_lag.
    skip = (sizes.reach - KERNEL_REACH) * sizes.decimation - sizes.max_lag
    for index, start in enumerate(range(-skip, sizes.lags, kernel.shape[1])):
        first, end = max(start, 0), min(start + kernel.shape[1], sizes.lags)
        near = parts[:, 2 * index * _COARSE_LAGS_AT_ONCE :][:, : len(kernel)]
        weights = kernel[: near.shape[1], first - start : end - start]
        np.matmul(near, weights, out=out[:, first:end])


@lru_cache(maxsize=8)
def _kernel(sizes: Sizes) -> Real:
    """Return a Kaiser-windowed sinc shifted to the band: (real and imaginary coarse lag, lag)."""
    coarse = np.arange(-KERNEL_REACH, _COARSE_LAGS_AT_ONCE + KERNEL_REACH)[:, None]
    offset = np.arange(_COARSE_LAGS_AT_ONCE * sizes.decimation) / sizes.decimation - coarse
    inside = 1 - (offset / KERNEL_REACH) ** 2
    window = np.where(inside > 0, np.i0(12.3 * np.sqrt(np.abs(inside))) / np.i0(12.3), 0)
    centre = (sum(sizes.bins) - 1) / 2 / sizes.coarse
    kernel = 2 / sizes.decimation * np.sinc(offset) * window * np.exp(2j * np.pi * centre * offset)
    kernel[np.abs(kernel) < 1e-12] = 0
    return np.stack([kernel.real, -kernel.imag], 1).reshape(-1, offset.shape[1]).astype(np.float32)
