"""Numbers that stand for "not measured" in the series of weather services and data loggers."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# Rows of one digit (999.9, -99.99, 8888, -7777), and the marks of SAC, of Campbell's loggers,
# of well logs and of 16-bit integers.
_CODE = re.compile(
    r"\+?(-9{2,}|9{3,}|-?99(?=[.,]9)|-?8{4,}|-?7{4,}|-888|-777|-12345|-?[67]999|-9998"
    r"|-?3276[78]|65535)(?:[.,](?:9+|8+|7+|25)?0*)?(?: ?[a-z°%].*)?"
)
# NetCDF's and CMIP's marks are far beyond this.
_HUGE = 1e15
# Fewer rows do not show how large a series' steps are.
_ENOUGH = 10


def missing_codes(cells: Sequence[str], values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the cells of a measured series that are codes. `values` are theirs, in any unit.

    A number such as 999.9 is a code only far from the series' other values or from its neighbours,
    since it is also an ordinary air pressure in hPa. -999, -9999 and their like always are.
    """
    matches = [_CODE.fullmatch(re.sub("[−–]", "-", cell.lower())) for cell in cells]
    whole = np.array([int(match[1]) if match else 0 for match in matches])
    certain = (whole <= -999) | (np.isfinite(values) & (abs(values) > _HUGE))
    rows = np.flatnonzero((whole == 0) & ~certain & np.isfinite(values))
    others = values[rows]
    if not others.size:
        return certain | (whole != 0)
    beyond = np.maximum(values - others.max(), others.min() - values)
    # A day with 99.9 mm of rain is rare, but it happens.
    room = np.ptp(others) * np.where(whole == 99, 4, 0.5)
    far = beyond > np.maximum(room, abs(values) / 10)
    return certain | ((whole != 0) & (far | ((whole != 99) & _jumps(values, rows))))


def _jumps(values: NDArray[np.float64], rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Mark the values that lie two large steps beyond both of their neighbours among `rows`."""
    if rows.size < _ENOUGH:
        return np.zeros(values.size, bool)
    after = np.searchsorted(rows, np.arange(values.size))
    sides = values[rows[np.clip([after - 1, after], 0, rows.size - 1)]]
    beyond = np.maximum(values - sides.max(axis=0), sides.min(axis=0) - values)
    return beyond > 2 * np.quantile(abs(np.diff(values[rows])), 0.9)
