"""The top of a peak between samples, and the best cycle of a correlation."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[np.floating]

#: A correlation whose trough is this many times as deep as its peak is high has a reversed sign.
REVERSED = 1.1


class Cycle(NamedTuple):
    """The highest peak of each row. `position` is in samples, and `sample` is the nearest one.

    rival: the height of the next best cycle, or 0. reversed: whether a trough is far deeper.
    """

    sample: NDArray[np.intp]
    position: Array
    height: Array
    rival: Array
    reversed: NDArray[np.bool_]


def best_cycle(curves: Array, period: float, trough: Array) -> Cycle:
    """Compare all peaks of the correlations `curves` (row, shift), each at its top.

    period: in samples; a peak within half of it is no rival. trough: (row,), the lowest value.
    A reversed polarity is reported, because it would pass for a shift of half a period.
    """
    is_peak = np.ones(curves.shape, bool)
    is_peak[:, 1:] = curves[:, 1:] > curves[:, :-1]
    is_peak[:, :-1] &= ~is_peak[:, 1:]
    row, index = np.nonzero(is_peak)
    start = np.clip(index, 2, curves.shape[1] - 3) - 2
    position, height = np.zeros((2, *curves.shape))
    around = sliding_window_view(curves, 5, axis=1)[row, start]
    top, height[row, index] = refine_peak(around, np.full(row.size, 2))
    position[row, index] = start + top

    rows, best = np.arange(len(curves)), np.where(is_peak, height, -np.inf).argmax(axis=1)
    apart = np.abs(np.arange(curves.shape[1]) - best[:, None]) > period / 2
    rival, highest = (height * apart).max(axis=1), height[rows, best]
    return Cycle(best, position[rows, best], highest, rival, -trough > REVERSED * highest)


def refine_peak(curves: Array, index: NDArray[np.intp]) -> tuple[Array, Array]:
    """Return the position (samples) and height of the peak of `curves` (..., n) at `index` (...).

    The parabola through three samples is off by a few hundredths of a sample where the peak is
    lopsided, so its top is corrected by the quartic through five. It stays within one sample.
    """
    index = np.clip(index, 2, curves.shape[-1] - 3)
    first, before, top, after, last = (
        np.take_along_axis(curves, index[..., None] + step, axis=-1)[..., 0].astype(float)
        for step in range(-2, 3)
    )
    rise, bend = (after - before) / 2, np.maximum(2 * top - before - after, 1e-30)
    cubed = (last - first - 4 * rise) / 12
    fourth = (first + last - 4 * (before + after) + 6 * top) / 24
    x = np.clip(rise / bend, -1, 1)
    for _ in range(2):
        x = np.clip((rise + cubed * (3 * x**2 - 1) + fourth * (4 * x**3 - 2 * x)) / bend, -1, 1)
    return index + x, top + x * (rise - bend * x / 2 + (x**2 - 1) * (cubed + fourth * x))
