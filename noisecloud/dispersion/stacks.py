"""From a cube's steps to stacks on lags that are symmetric about zero, and their spectra."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noisecloud.dsp.filters import ramp
from noisecloud.dsp.medians import median
from noisecloud.dsp.wavelet import log_frequencies

Array = NDArray[np.floating]

#: The steps are stacked in so many spans of time, whose scatter goes into the errors.
PARTS = 6
# A step that is this many times as large as the median one holds an earthquake or a glitch.
_LOUD = 4


def frequencies_of(band: tuple[float, float]) -> Array:
    """Return the filters' centres (Hz): 12 to the octave, and at least 8, from end to end."""
    return np.geomspace(*band, max(log_frequencies(band, 12).size, 8))


def stack_parts(ccf: Array, windows: Array) -> tuple[Array, Array]:
    """Stack ccf (pair, time, lag) in `PARTS` spans that hold equally many of a pair's steps.

    Returns the stacks (pair, part, lag), each already times its share, so that their sum is the
    whole stack, and the shares (pair, part). Both are zero for a pair without data.
    Each pair is scaled to a size of about 1.
    """
    return _stacked(ccf, windows, PARTS)[:2]


def _stacked(ccf: Array, windows: Array, count: int) -> tuple[Array, Array, Array]:
    with np.errstate(invalid="ignore"):
        size = ccf.max(axis=2).astype(float) - ccf.min(axis=2)
    valid = np.isfinite(size) & (size > 0) & (windows > 0)
    size = np.where(valid, size, np.nan)
    typical = median(size)[:, None]
    weight = np.where(valid, windows * np.minimum(_LOUD * typical / size, 1) ** 2, 0)
    weight /= weight.sum(axis=1, keepdims=True) + 1e-300
    count = min(count, ccf.shape[1])
    part = (valid.cumsum(axis=1) - 1) * count // np.maximum(valid.sum(axis=1, keepdims=True), 1)
    weights = weight[:, None] * (part[:, None] == np.arange(count)[:, None])
    scaled = (weights / np.nan_to_num(typical, nan=1)[..., None]).astype(ccf.dtype)
    stacks = scaled @ (ccf if valid.all() else np.where(valid[..., None], ccf, 0))
    return stacks.astype(np.float32), weights.sum(axis=2), np.nan_to_num(typical)


def spectra(traces: Array, lag: Array, length: float) -> tuple[Array, NDArray[np.complex64]]:
    """Return frequencies (Hz) and the spectra of traces (..., lag) up to `length` s on each side.

    Time counts from zero lag, so the real part is the spectrum of the two sides' mean. A lag that
    only one side has stands for both.
    """
    interval = lag[1] - lag[0]
    kept = np.abs(lag) <= length
    traces, mirrored = traces[..., kept], (-lag > lag[0] - interval / 2)[kept]
    mirrored &= -lag[kept] < lag[-1] + interval / 2
    lag = lag[kept]
    taper = ramp((1 - np.abs(lag) / length) / 0.05).astype(np.float32)
    traces = (traces - traces.mean(axis=-1, keepdims=True)) * taper
    size = fft.next_fast_len(int(2.2 * length / interval) + 2, real=True)
    frequency = fft.rfftfreq(size, interval)
    turn = np.exp(-2j * np.pi * frequency * lag[0]).astype(np.complex64)
    spectrum = fft.rfft(traces * mirrored, size) * turn
    if not mirrored.all():
        spectrum += 2 * (fft.rfft(traces * ~mirrored, size) * turn).real
    return frequency, spectrum


def whole_stack(ccf: Array, windows: Array) -> Array:
    """Return the stack (pair, lag) of ccf (pair, time, lag), in its own units; 0 without data."""
    stacks, _, size = _stacked(ccf, windows, 1)
    return stacks[:, 0] * size
