"""Remove an instrument's response with a filter of finite length, so that blocks join exactly."""

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from noisecloud.dsp.filters import ramp, tukey
from noisecloud.stations.reading import Epoch
from noisecloud.stations.response import velocity_response
from noisecloud.waveforms import repair
from noisecloud.waveforms.recipe import Rules

Single = NDArray[np.float32]

# scipy.fft transforms this many rows at once in its vector registers.
_ROWS = 4


@dataclass(frozen=True)
class _Instrument:
    """An epoch that equals any other with the same response, for the cache."""

    digest: str
    epoch: Epoch = field(compare=False)


@functools.lru_cache(maxsize=48)
def _inverse(instrument: _Instrument, rules: Rules) -> NDArray[np.complex64]:
    """Return the spectrum of the filter from counts to m/s, which reaches `rules.reach` samples."""
    from scipy import fft

    reach, (f1, f2, f3, f4) = rules.reach, rules.pre_filter
    size = 2 * fft.next_fast_len(reach + 1, real=True)
    frequency = np.fft.rfftfreq(size, 1 / rules.grid.rate)
    taper = ramp(np.minimum((frequency - f1) / (f2 - f1), (f4 - frequency) / (f4 - f3)))
    response = velocity_response(instrument.epoch, frequency)
    modulus = abs(response)
    floor = modulus[taper > 0].max() * 10 ** (-rules.water_level / 20)
    inverse = taper * np.exp(-1j * np.angle(response)) / np.maximum(modulus, floor)

    window = tukey(2 * reach + 1, reach // 2)
    kernel = np.roll(fft.irfft(inverse, size), reach)[: 2 * reach + 1] * window
    # No constant may pass, or blocks with different means would not join.
    kernel -= window * (kernel.sum() / window.sum())
    return fft.rfft(kernel, 2 * fft.next_fast_len(4 * reach, real=True)).astype(np.complex64)


def to_velocity(x: Single, epoch: Epoch, rules: Rules) -> Single:
    """Return counts `x` as m/s, without `rules.reach` samples at either end. Gaps stay NaN.

    The filter is applied by overlap-save. It sees straight lines across gaps; x is overwritten.
    """
    from scipy import fft

    reach = rules.reach
    missing = np.isnan(x)
    holes = repair.stretches(missing)
    if len(holes) == 1 and holes[0, 1] - holes[0, 0] == x.size:
        return x[reach:-reach]
    for first, end in holes.tolist():
        # Between means: a line between single samples would be a large, slow wave.
        sides = [x[max(first - 256, 0) : first], x[end : end + 256]]
        means = [np.nanmean(side, dtype=np.float64) for side in sides if side.size]
        x[first:end] = np.linspace(means[0], means[-1], end - first, dtype=np.float32)
    x -= x[:: max(x.size // 4096, 1)].mean()

    spectrum = _inverse(_Instrument(epoch.digest, epoch), rules)
    length = 2 * (spectrum.size - 1)
    hop = length - 2 * reach
    out = np.empty(x.size - 2 * reach, np.float32)
    for first in range(0, out.size, _ROWS * hop):
        target = out[first : first + _ROWS * hop]
        needed = -(-target.size // hop) * hop + 2 * reach
        piece = x[first : first + needed]
        if piece.size < needed:
            piece = np.pad(piece, (0, needed - piece.size))
        rows = fft.rfft(sliding_window_view(piece, length)[::hop])
        rows *= spectrum
        for k, row in enumerate(fft.irfft(rows, length, overwrite_x=True)):
            part = target[k * hop : (k + 1) * hop]
            part[:] = row[2 * reach : 2 * reach + part.size]
    for first, end in holes.tolist():
        out[max(first - reach, 0) : max(end - reach, 0)] = np.nan
    return out
