"""Reading lists of positions from a sharded array, as slices.

Given a list, Zarr spells out the place of every value in a shard, which takes 25 times the memory
of the values themselves.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr


def read_by_slices(variable: xr.Variable, index: tuple[Any, ...]) -> np.ndarray:
    """Return `variable[index]`, in which each axis is indexed on its own."""
    axis = next((axis for axis, at in enumerate(index) if np.ndim(at) and len(at)), None)
    if axis is None or not variable.encoding.get("shards"):
        return variable[index].values
    wanted, lead = index[axis], (slice(None),) * sum(map(_stays, index[:axis]))
    whole = None
    for span in _spans(np.unique(wanted), variable.encoding["chunks"][axis]):
        part = read_by_slices(variable, (*index[:axis], span, *index[axis + 1 :]))
        if np.array_equal(wanted, np.arange(span.start, span.stop)):
            return part
        if whole is None:
            shape = (*part.shape[: len(lead)], len(wanted), *part.shape[len(lead) + 1 :])
            whole = np.empty(shape, part.dtype)
        inside = (wanted >= span.start) & (wanted < span.stop)
        whole[*lead, inside] = part[*lead, wanted[inside] - span.start]
    assert whole is not None
    return whole


def _stays(at: Any) -> bool:
    """Whether an axis is still there once it is indexed by `at`."""
    return isinstance(at, slice) or bool(np.ndim(at))


def _spans(positions: np.ndarray, chunk: int) -> Iterator[slice]:
    """Cover rising positions by slices that skip whole chunks, and are no longer than needed."""
    longest = max(positions.size, chunk)
    first = last = int(positions[0])
    for position in positions[1:].tolist():
        if position // chunk > last // chunk + 1 or position - first >= longest:
            yield slice(first, last + 1)
            first = position
        last = position
    yield slice(first, last + 1)
