"""A cube from correlations that were computed elsewhere."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from noisecloud.core.attributes import provenance
from noisecloud.core.axes import is_even
from noisecloud.core.errors import InputError, listed
from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import warn
from noisecloud.cube.shape import (
    COMPONENT_ATTRS,
    DIMS,
    LAG_ATTRS,
    TIME_ATTRS,
    WINDOWS_ATTRS,
    ccf_attrs,
    pair_coords,
)
from noisecloud.stations.reading import positions_of


def make_cube(
    ccf: Any,
    *,
    pair: Sequence[tuple[str, str]],
    component: Sequence[str] | str,
    time: Any,
    lag: Any,
    stations: Any = None,
    windows: Any = None,
) -> xr.Dataset:
    """Build a cube from your own correlations.

    ccf: (pair, component, time, lag), a numpy or Dask array; NaN where a step has no data.
        A positive lag is a wave that goes from a to b.
    pair: a list of (a, b) station labels, which keep their order.
    component: codes such as "ZZ": the channel at a, then the channel at b.
    time: the start of each step, in UTC. The cube is sorted by it.
    lag: evenly spaced and increasing, in s. It may be one-sided or asymmetric.
    stations: a station file, or a DataFrame indexed by label with `latitude` and `longitude`
        or with `x` and `y` (m). Left out: distances and azimuths are NaN.
    windows: the number of windows in each step, broadcast to (pair, component, time). Left out: 1.
    """
    units = getattr(ccf, "attrs", {}).get("units", "1")
    if isinstance(ccf, xr.DataArray):
        ccf = (ccf.transpose(*DIMS) if set(ccf.dims) == set(DIMS) else ccf).data
    if np.ma.isMaskedArray(ccf):
        ccf = np.ma.filled(ccf.astype(float), np.nan)
    ccf = ccf if hasattr(ccf, "dask") else np.asarray(ccf)
    if ccf.dtype.kind not in "fiu":
        raise InputError(f"make_cube: ccf holds {ccf.dtype}. Give real numbers.")
    pairs, times, lags = _pairs(pair), _times(time), _lags(lag)
    components = [component] if isinstance(component, str) else [str(c) for c in component]
    _unique("component", components)
    shape = (len(pairs), len(components), len(times), len(lags))
    if ccf.shape != shape:
        raise InputError(
            f"make_cube: ccf has the shape {ccf.shape}, but {DIMS} have the lengths "
            f"{shape}. Give ccf all four axes, in that order."
        )

    labels = sorted({label for both in pairs for label in both})
    known = Positions((), {})
    if stations is not None:
        found = positions_of(stations, labels)
        if found.unlisted:
            raise InputError(
                f"make_cube: `stations` has no row for {listed(found.unlisted)}; it has "
                f"{listed([*found.positions.labels, *found.without_data])}. Add the rows, or use "
                "the same labels in `pair`."
            )
        warn(found.omissions)
        known = found.positions
    data = xr.Variable(DIMS, ccf if ccf.dtype.kind == "f" else ccf.astype(float))
    counts = xr.Variable(DIMS[:3], _counts(1 if windows is None else windows, shape[:3]))
    counts = counts * data.notnull().any("lag")
    result = xr.Dataset(
        {
            "ccf": (DIMS, data.data, ccf_attrs(units)),
            "windows": (DIMS[:3], counts.data, WINDOWS_ATTRS),
        },
        pair_coords(pairs, known.select(labels))
        | {
            "component": ("component", np.array(components, object), COMPONENT_ATTRS),
            "time": ("time", times, TIME_ATTRS),
            "lag": ("lag", lags, LAG_ATTRS),
        },
        provenance({}),
    )
    return result if (times[1:] > times[:-1]).all() else result.sortby("time")


def _unique(name: str, values: Sequence[object]) -> None:
    twice = [value for value, count in Counter(values).items() if count > 1]
    if twice:
        raise InputError(f"make_cube: {name} has {listed(twice)} twice. Give each one once.")


def _pairs(pair: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    if any(isinstance(both, str) or len(both) != 2 for both in pair):
        raise InputError('make_cube: pair must be a list of two labels each: [("XX.A", "XX.B")].')
    pairs = [(str(a), str(b)) for a, b in pair]
    _unique("pair", pairs)
    return pairs


def _times(time: Any) -> np.ndarray:
    advice = 'make_cube: time must hold dates, such as pd.date_range("2020-01-01", periods=3).'
    values = np.atleast_1d(np.asarray(time))
    if values.dtype.kind in "fiub":
        raise InputError(advice)
    if values.dtype.kind == "O":
        values = np.array([getattr(value, "datetime", value) for value in values])
    try:
        index = pd.to_datetime(values, utc=True, format="ISO8601").tz_localize(None).as_unit("ns")
    except (ValueError, TypeError) as error:
        raise InputError(f"{advice} {error}") from None
    if index.hasnans:
        raise InputError(advice)
    _unique("time", list(index))
    return index.to_numpy()


def _lags(lag: Any) -> np.ndarray:
    """Return the lags, without the rounding that float32 or a running sum has left in them."""
    lags = np.asarray(lag)
    lags = lags / np.timedelta64(1, "s") if lags.dtype.kind == "m" else lags.astype(float)
    if is_even(lags):
        even = np.linspace(lags[0], lags[-1], lags.size)
        return lags if np.abs(lags - even).max() < 1e-8 * (even[1] - even[0]) else even
    raise InputError(
        "make_cube: lag must be at least two evenly spaced, increasing values in s. "
        "Reverse or resample the correlations first."
    )


def _counts(windows: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        counts = np.broadcast_to(np.asarray(windows, float), shape)
    except ValueError:
        raise InputError(
            f"make_cube: windows has the shape {np.shape(windows)}. Give one number, or an "
            f"array that broadcasts to (pair, component, time) = {shape}."
        ) from None
    if not ((counts >= 0) & (counts == np.rint(counts)) & (counts < 2**31)).all():
        raise InputError("make_cube: windows must be whole numbers, 0 or more.")
    return counts.astype(np.int32)
