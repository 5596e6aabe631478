"""Checks of lags, map axes and frequency bands."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def is_even(values: NDArray[np.number]) -> bool:
    """Tell whether two or more values rise in equal steps, to 2 % of a step for rounding."""
    if values.ndim != 1 or values.size < 2:
        return False
    even = np.linspace(values[0], values[-1], values.size)
    return bool(np.abs(values - even).max() < 0.02 * (even[1] - even[0]))


def bands_overlap(one: Sequence[float], other: Sequence[float]) -> bool:
    """Tell whether two bands, each (lowest, highest), share more than an edge."""
    return one[0] < other[1] and other[0] < one[1]
