"""Give a result its shape back after `where`, `sel` and `isel`, so that every figure takes it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, listed

#: Dimensions of labels, which the figures take as scalars too. The others are axes.
_LABELS = ("pair", "component", "station", "channel", "group", "mode", "term")


def restored(result: Any, reads: Mapping[str, str], *, timed: bool) -> Any:
    """Return a Dataset in which the variables to draw have their own dimensions, and rising axes.

    reads: the names of those variables and their dimensions, each parted by blanks.
    timed: whether the figure has an axis of time. The others take a result without `time`.

    `where` repeats every variable along the dimensions of its condition. A value stays if the
    condition kept any of its copies; means are not computed again.
    """
    held = getattr(result, "data_vars", ())
    own = {n: dims.split() for names, dims in reads.items() for n in names.split() if n in held}
    if not own:
        return result
    axes = [dim for dim in dict.fromkeys(itertools.chain(*own.values())) if dim not in _LABELS]
    axes = [dim for dim in axes if dim != "time" or timed or dim in result.coords]
    for dim in axes:
        if dim not in result.coords:
            raise InputError(
                f"This figure needs `{next(iter(own))}` along `{dim}`. Check that it suits this "
                "kind of result, and select without `drop`."
            )
    if empty := [dim for dim, size in result[next(iter(own))].sizes.items() if not size]:
        what = "step" if empty[0] == "time" else "value"
        raise InputError(f"There is no {what} to draw. Check the selection of `{empty[0]}`.")
    scalars = {dim: result[dim].variable.set_dims(dim) for dim in axes if dim not in result.dims}
    variables = {name: _shaped(result[name], dims, scalars) for name, dims in own.items()}
    result = result.drop_vars(scalars).assign(variables).assign_coords(scalars)
    falling = [dim for dim in axes if not result.indexes[dim].is_monotonic_increasing]
    return result.sortby(falling) if falling else result


def _shaped(array: xr.DataArray, dims: Sequence[str], scalars: Mapping[str, Any]) -> xr.Variable:
    """Return `array` along `dims`, with a length of 1 along those that have become `scalars`."""
    variable = array.variable
    if spread := [dim for dim in variable.dims if dim not in dims]:
        high, low = (
            variable.astype(float).fillna(none).reduce(extreme, spread)
            for none, extreme in ((-np.inf, np.max), (np.inf, np.min))
        )
        # A lazy result is not read for this check: copies that differ become gaps.
        if not variable.chunks and (low < high).any():
            raise InputError(
                f"`{array.name}` varies along {listed(spread)}, which it does not have in a "
                "result. Select one label there."
            )
        variable = high.where(low == high)
        variable.attrs = array.attrs
    return variable.set_dims([dim for dim in dims if dim in variable.dims or dim in scalars])
