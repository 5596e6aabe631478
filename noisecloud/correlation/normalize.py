"""Normalisations in time and in frequency.

Arrays are (channel, window, sample or bin). The channels of one array share each divisor, so
that their ratios survive and they can be rotated afterwards; a window left out is all zero.
`weight` (channel, window) is the sum of the squared taper over a window's present samples.
"""

import numpy as np
from numpy.typing import NDArray

from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.sizes import Sizes
from noisecloud.dsp import fourier

Real = NDArray[np.float32]
Complex = NDArray[np.complex64]
Mask = NDArray[np.bool_]


def _magnitude(x: Real | Complex, used: NDArray) -> Real:
    """Return the RMS over the channels in use, (window, sample)."""
    if len(x) == 1:
        return np.abs(x[0])
    count = np.maximum(np.count_nonzero(used, axis=0), 1)[:, None]
    return np.sqrt(np.square(np.abs(x), dtype=float).sum(axis=0) / count).astype(np.float32)


def _inverse(x: NDArray) -> Real:
    """Return 1 / x, and 0 where x is too small to invert."""
    out = np.zeros(x.shape, np.float32)
    return np.divide(1, x, out=out, where=x > 1e-36, casting="unsafe")


def _running_mean(x: NDArray, width: float) -> NDArray:
    from scipy.ndimage import uniform_filter1d

    return np.maximum(uniform_filter1d(x, 2 * round(width / 2) + 1, axis=-1), 0)


def peak_ratio(x: Real, gaps: Mask) -> Real:
    """Return each window's peak in robust standard deviations (1.4826 median |x|)."""
    size = np.abs(x)
    median = np.median(size, axis=-1)
    for index in zip(*np.nonzero(gaps.any(axis=-1)), strict=True):
        median[index] = np.median(size[index][~gaps[index]])
    return size.max(axis=-1) * _inverse(1.4826 * median)


def in_time(x: Real, out: Real, weight: Real, settings: CorrelationSettings, rate: float) -> None:
    """Write the one-bit, clipped or running-mean normalisation of `x` to `out`."""
    if settings.normalize == "onebit" and len(x) == 1:
        np.sign(x, out=out)
        return
    size = _magnitude(x, weight)
    if settings.normalize == "clip":
        energy = np.einsum("cws,cws->w", x, x, dtype=float)
        level = (settings.clip * np.sqrt(energy * _inverse(weight.sum(axis=0))))[:, None]
        level = level.astype(np.float32)
        np.multiply(x, level * _inverse(np.maximum(size, level)), out=out)
        return
    if settings.normalize == "running-mean":
        assert settings.running_mean
        size = _running_mean(size, settings.running_mean * rate)
    np.multiply(x, _inverse(size), out=out)


def whitened(analytic: Complex, weight: Real, gain: Real, sizes: Sizes) -> Complex:
    """Give coarse analytic windows the amplitude spectrum `gain`, and a mean power of 1.

    Dividing by the amplitude spreads a window in time. On the window's own FFT that spread wraps
    around into the lags as noise, which more than doubles the scatter of dv/v between two equal
    days. So it is done on the longer FFT that `gain` is given for, and what spreads is cut off.
    """
    spectrum = fourier.transform(fourier.padded(analytic, gain.size), fourier.FORWARD)
    size = _magnitude(spectrum, weight)
    np.maximum(size, 1e-36, out=size)
    spectrum *= np.divide(gain, size, out=size)
    inside = -(-sizes.window // sizes.decimation)
    window = fourier.inverse(spectrum, inside)
    parts = window.view(np.float32)
    energy = 2 / sizes.decimation * np.vecdot(parts, parts).sum(axis=0)
    scale = np.sqrt(weight.sum(axis=0) * _inverse(energy))
    np.multiply(parts, scale[:, None], out=analytic[..., :inside].view(np.float32))
    analytic[..., inside:] = 0
    return analytic


def balanced(
    spectrum: Complex,
    role: str,
    weight: Real,
    gain: Real,
    settings: CorrelationSettings,
    sizes: Sizes,
) -> Complex:
    """Return the band-passed spectrum, divided by a smoothed one as `role` asks.

    "smooth": by the amplitude, scaled so that two equal windows correlate to 1. "broad": the
    same, smoothed over at least half the band, which leaves an autocorrelation all but its first
    periods. "inverse": by the power, so that correlating with it deconvolves.
    """
    assert settings.smoothing
    width = settings.smoothing * sizes.fft / sizes.rate
    if role == "broad":
        width = max(width, gain.size / 2)
    power = _running_mean(np.square(_magnitude(spectrum, weight), dtype=float), width)
    if not settings.whiten:
        power = np.maximum(power, settings.water_level * np.median(power, -1, keepdims=True))
    inverse = _inverse(np.sqrt(power))
    flat_power = weight[..., None] * np.float32(sizes.fft / (2 * (gain @ gain)))
    if role == "inverse":
        return spectrum * inverse * (inverse * gain * flat_power)
    return spectrum * (inverse * gain * np.sqrt(flat_power))


def phasors(analytic: Complex, window: Real, used: Mask) -> Complex:
    """Return unit phasors under `window`, for the phase cross-correlation of power 2.

    Ventosa et al. (2019, Seismol. Res. Lett.). They are scaled by 1 / sqrt(2), because the
    correlator doubles the real part, as an analytic signal needs.
    """
    length = window.shape[-1]
    head = analytic[..., :length]
    head *= _inverse(_magnitude(head, used)) * window * np.float32(np.sqrt(0.5))
    analytic[..., length:] = 0
    return analytic
