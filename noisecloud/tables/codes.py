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


def missing_codes(cells: Sequence[str], values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the cells of a measured series that are codes. `values` are theirs, in any unit.

    A number such as 999.9 is a code only far from the series' other values, since it is also an
    ordinary air pressure in hPa. -999, -9999 and their like always are.
    """
    matches = [_CODE.fullmatch(re.sub("[−–]", "-", cell.lower())) for cell in cells]
    whole = np.array([int(match[1]) if match else 0 for match in matches])
    certain = (whole <= -999) | (np.isfinite(values) & (abs(values) > _HUGE))
    others = values[(whole == 0) & ~certain & np.isfinite(values)]
    if not others.size:
        return certain | (whole != 0)
    beyond = np.maximum(values - others.max(), others.min() - values)
    # A day with 99.9 mm of rain is rare, but it happens.
    room = np.ptp(others) * np.where(whole == 99, 4, 0.5)
    return certain | ((whole != 0) & (beyond > np.maximum(room, abs(values) / 10)))
