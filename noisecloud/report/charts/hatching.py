"""Hatching over the cells of an image that are flagged."""

import dataclasses

import numpy as np
import xarray as xr

from noisecloud.core.flag_counts import reasons_of
from noisecloud.cube.flags import Flag
from noisecloud.report.chart import GREY, Array, Chart, Line

# The most strokes along the longer side of an image.
_STROKES = 30


def _bits(flag: xr.DataArray) -> Array:
    """Return the flag as integers; `where` and `reindex` make floats with NaN of it."""
    return np.nan_to_num(flag.values).astype(np.int16)


def doubtful(flag: xr.DataArray) -> xr.DataArray:
    """Mark the values that exist and are flagged."""
    bits = _bits(flag)
    return flag.copy(data=(bits != 0) & (bits & Flag.NO_DATA == 0))


def in_words(flag: xr.DataArray) -> str:
    """Name the reasons for which values that exist are flagged."""
    return ", ".join(reasons_of(_bits(flag)[doubtful(flag).values], flag.attrs)).replace("_", " ")


def hatched(chart: Chart, x: Array, y: Array, cells: Array, reasons: str) -> Chart:
    """Hatch the `cells` (y, x) between the edges `x` and `y`, with `reasons` in the legend."""
    if not cells.any():
        return chart
    rows, columns = cells.shape
    corners = []
    # The strokes begin at a marked cell, so that the smallest area has one.
    stride, (row, column) = -(-max(cells.shape) // _STROKES), np.argwhere(cells)[0]
    for offset in range(1 - rows + (column - row + rows - 1) % stride, columns, stride):
        marked = np.pad(np.diagonal(cells, offset), 1)
        for first, end in np.flatnonzero(np.diff(marked)).reshape(-1, 2):
            corners += [(at + max(-offset, 0), at + max(offset, 0)) for at in (first, end, end)]
    up, along = np.transpose(corners)
    heights = np.where(np.arange(up.size) % 3 == 2, np.nan, y[up])
    strokes = Line(x[along], heights, f"flagged: {reasons}", GREY, "thin")
    return dataclasses.replace(chart, lines=[*chart.lines, strokes])
