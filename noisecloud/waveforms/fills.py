"""Find gaps that an earlier program filled with a straight line, or with zeros that it filtered.

Such a stretch is far smoother than the noise beside it. The measure is the *bend*, the size of the
second difference between samples about a second apart, so few samples are ever looked at.
"""

import math

import numpy as np
from numpy.typing import NDArray

from noisecloud.waveforms.repair import stretches
from noisecloud.waveforms.segments import Array, Segment

# Filtered zeros bend less than this share of the noise. The ground is never so much quieter.
_SILENT = 3e-4
# In probes: the shortest fill, and the noise that must lie beside it, unlike beside a pulse.
_SHORTEST, _BESIDE = 8, 100
# A line with no noise anywhere in its block must last this long (s).
_ALONE = 3600
# A rounded line never turns back, and a filter's ringing seldom. Noise of under a count does.
_MOST_TURNS = 8


class Probes:
    """About one sample a second from all segments of a channel in a block, in order of time."""

    def __init__(self) -> None:
        self._values: list[Array] = []
        self._bends: list[Array] = []
        self._places: list[tuple[Segment, int, int]] = []
        self._precision = 0.0

    def add(self, segment: Segment, first: float, end: float) -> None:
        """Take those of a segment from `first` up to `end` (s)."""
        # Odd, so that ringing at the Nyquist frequency and the hum of the mains do not hide.
        stride = max(round(segment.rate), 7) | 1
        a, b = (math.ceil(place) for place in segment.place([first, end]))
        a = max(a - stride, 0)
        values = segment.samples[a : max(b + stride, 0) : stride]
        values = values.astype(np.result_type(values, np.float32))
        if values.size > 2:
            self._precision = max(self._precision, 4 * float(np.finfo(values.dtype).eps))
            self._values.append(values[1:-1])
            self._bends.append(abs(np.diff(values, 2)))
            # Only its clock is kept, so that its samples can be freed.
            clock = Segment(np.zeros(0), segment.rate, segment.places, segment.times)
            self._places.append((clock, a + stride, stride))

    def fills(self, shortest: float, samples: NDArray[np.float32]) -> list[tuple[float, float]]:
        """Return the start and end (s) of each filled gap that lasts `shortest` s or more.

        samples: the whole block on the grid, with NaN in gaps.
        """
        if sum(map(len, self._bends)) < _BESIDE:
            return []
        bends = np.concatenate(self._bends)
        every = max(bends.size // 512, 1)
        some = np.unique(np.concatenate([values[::every] for values in self._values]))
        # One count, in whatever unit, is the most by which a rounded line bends.
        count = float(np.diff(some).min()) if some.size > 1 else 0.0
        rounding = 1.01 * count + self._precision * float(abs(some).max())
        ranked = np.sort(bends[::every])
        loud = float(ranked[-ranked.size // 10])
        smooth = bends <= max(rounding, _SILENT * loud)
        if not np.logical_and.reduce([smooth[k : k - _SHORTEST] for k in range(_SHORTEST)]).any():
            return []
        values = np.concatenate(self._values, dtype=np.float64)
        found = _beside_noise(values, bends, smooth, rounding)
        if np.mean(bends <= rounding) > 0.999 and self._is_one_line(values, samples, rounding):
            found, shortest = [(0, bends.size)], max(shortest, _ALONE)
        # A fill reaches one probe beyond its last smooth bend, and ends before the next.
        periods = [(self._time(first, -2), self._time(end - 1, 2)) for first, end in found]
        return [(first, end) for first, end in periods if end - first >= shortest]

    def _is_one_line(self, values: Array, samples: NDArray[np.float32], rounding: float) -> bool:
        """Whether all is one line, as inside a gap of days. A ramp that counts samples is none."""
        line, rise = np.linspace(values[0], values[-1], values.size, retstep=True)
        # The probes of each piece may start up to a stride early.
        slack = 2 * rounding + len(self._places) * abs(rise)
        # The probes miss a brief pulse, and a sine that keeps step with them.
        if np.fmax.reduce(samples) - np.fmin.reduce(samples) > 2 * (np.ptp(values) + slack):
            return False
        return bool(abs(rise) < self._places[0][2] / 2 and abs(values - line).max() <= slack)

    def _time(self, probe: int, beyond: int) -> float:
        """Return the time (s) that lies `beyond` strides after a probe."""
        starts = np.cumsum([0, *map(len, self._bends)])
        part = int(np.searchsorted(starts, probe, "right")) - 1
        clock, first, stride = self._places[part]
        return float(clock.time(first + (probe - starts[part] + beyond) * stride))


def _beside_noise(
    values: Array, bends: Array, smooth: NDArray[np.bool_], rounding: float
) -> list[tuple[int, int]]:
    """Return (first, end) of the quiet stretches that are mostly `smooth`, and border on noise.

    They include the ringing of a filter, from where it has fallen well below the noise.
    """
    rough = bends[~smooth]
    usual = float(np.median(rough)) if rough.size >= _BESIDE else 0.0
    floor = max(rounding, _SILENT * usual)
    if usual <= 8 * floor:
        return []
    # Noise of few counts is smooth by chance, but for so long only once in 10^12 times.
    shortest = max(_SHORTEST, 12 / math.log10(usual / floor))
    quiet = stretches(smooth | (bends < usual / 8))
    found = []
    for first, end in quiet[quiet[:, 1] - quiet[:, 0] >= shortest].tolist():
        steps = np.diff(values[(3 * first + end) // 4 : (first + 3 * end) // 4])
        if np.count_nonzero(np.diff(steps[abs(steps) > _SILENT * usual] > 0)) > _MOST_TURNS:
            continue
        cores = np.diff(stretches(bends[first:end] <= floor))
        sides = bends[max(first - _BESIDE, 0) : first], bends[end : end + _BESIDE]
        noisy = any(side.size == _BESIDE and np.median(side) > 8 * floor for side in sides)
        if noisy and 2 * cores[cores >= shortest].sum() >= end - first:
            found.append((first, end))
    return found
