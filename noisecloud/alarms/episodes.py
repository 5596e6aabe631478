"""From a series' `alarm` to its episodes: when each began, and how large it is."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.alarms.cusum import Array

#: The size is the median of so many values.
_SMOOTHED = 7


class Episode(NamedTuple):
    """One run of an alarm, in steps.

    start: where the change began, as seen when the alarm was `raised`.
    end: the first step without the alarm; the number of steps while it is open.
    size: the largest change that lasted, a fraction. latest: the change at its end.
    """

    start: int
    raised: int
    end: int
    direction: int
    size: float
    latest: float


def episodes(alarm: NDArray[np.int8], change: Array, wait: int) -> Iterator[Episode]:
    """Yield the episodes of one series, from the variables of `detect_changes`."""
    edges = np.flatnonzero(np.diff(alarm, prepend=0, append=0)).tolist()
    known, earliest = np.flatnonzero(np.isfinite(change)), 0
    for raised, end in itertools.pairwise(edges):
        if not (direction := int(alarm[raised])):
            continue
        before = known[np.searchsorted(known, earliest) : np.searchsorted(known, raised, "right")]
        start = int(before[-_lasted(direction * change[before], wait)])
        values = change[known[np.searchsorted(known, start) : np.searchsorted(known, end)]]
        windows = np.lib.stride_tricks.sliding_window_view(values, min(_SMOOTHED, values.size))
        medians = np.median(windows, axis=1)
        size = medians[np.argmax(direction * medians)]
        yield Episode(start, raised, end, direction, float(size), float(medians[-1]))
        earliest = raised + 1


def _lasted(rise: Array, wait: int) -> int:
    """Return for how many of its last values a rise has been nearer to its size than to zero."""
    size = abs(np.median(rise[-2 * wait - 1 :]))
    return int(np.argmax(np.cumsum(np.clip(rise[::-1], 0, size) - size / 2))) + 1
