"""Results of `measure_dvv` as one table: a row for each pair and coda window, over time."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions

_DIMS = ("pair", "component", "time")
_ALONG_PAIR = ("station_a", "station_b", "lag_min", "lag_max")
_LOADED_BYTES = 200e6


class Measurements(NamedTuple):
    """`values` has dvv and error (time, row), NaN where absent; `lags` is (row, 2), in s."""

    values: xr.Dataset
    positions: Positions
    pairs: list[tuple[str, str]]
    lags: NDArray[np.float64]


def tabulate(measurements: Any) -> Measurements:
    """Join one or several results over all their times, without the flagged values."""
    given = list(measurements) if isinstance(measurements, list | tuple) else [measurements]
    results = [_checked(result) for result in given or [None]]
    values = xr.concat([_combined(result) for result in results], "row", join="outer")
    values = values.sortby("time").transpose("time", "row")
    if values.nbytes < _LOADED_BYTES:
        # The damping and the maps both read them: a lazy measurement is then made only once.
        values = values.compute()
    a, b, first, last = (
        np.concatenate([result[name].values for result in results]) for name in _ALONG_PAIR
    )
    pairs = [(str(one), str(other)) for one, other in zip(a, b, strict=True)]
    return Measurements(
        values, _positions(results), pairs, np.column_stack([first, last]).astype(float)
    )


def _checked(result: Any) -> xr.Dataset:
    """Return the result with its three dimensions, also where `sel` has made one a scalar."""
    needed = ("dvv", "dvv_error", "time", *_ALONG_PAIR)
    missing = [name for name in needed if name not in getattr(result, "variables", ())]
    if missing:
        raise InputError(
            "map_dvv needs a Dataset as measure_dvv gives, or a list of them; this "
            f"{type(result).__name__} has no {', '.join(missing)}."
        )
    for dim in _DIMS:
        result = result if dim in result.dims else result.expand_dims(dim)
    if set(result["dvv"].dims) != set(_DIMS) or not result["dvv"].size:
        raise InputError(
            f"map_dvv: dvv has the shape {dict(result['dvv'].sizes)}, and needs at least one value "
            f"along each of {_DIMS} and no other dimension. Check the selection."
        )
    return result.assign_coords(
        {
            name: result[name].variable.set_dims({"pair": result.sizes["pair"]})
            for name in _ALONG_PAIR
        }
    )


def _combined(result: xr.Dataset) -> xr.Dataset:
    """Average each pair's components, which share a kernel, with weights of 1 / error²."""
    dvv, error = (result[name].variable.astype(float) for name in ("dvv", "dvv_error"))
    good = np.isfinite(dvv + error)
    if "flag" in result:
        good = good & (result["flag"].variable == 0)
    # An error of zero marks a reference against itself, which counts only where it is alone.
    weight = (error.where(good & (error > 0)) ** -2).fillna(0)
    total = weight.sum("component")
    weight = weight.where(total > 0, good)
    count = weight.sum("component")
    mean = (dvv.where(good, 0) * weight).sum("component") / count.where(count > 0)
    spread = (total.where(total > 0) ** -0.5).fillna(0).where(count > 0)
    return xr.Dataset({"dvv": mean, "error": spread}, {"time": result["time"].values}).rename_dims(
        pair="row"
    )


def _positions(results: list[xr.Dataset]) -> Positions:
    """Return the positions of all the results' stations."""
    each = [Positions.of(result) for result in results if "station" in result.dims]
    each = [positions for positions in each if np.isfinite(positions.horizontal()).any()]
    if len({positions.geographic for positions in each}) > 1:
        raise InputError(
            "map_dvv: some measurements have stations in degrees and others in metres. "
            "Give all of them the same `stations`."
        )
    places = {
        label: place
        for positions in each
        for label, *place in zip(positions.labels, *positions.horizontal(), strict=True)
        if np.isfinite(place).all()
    }
    names = ("longitude", "latitude") if each and each[0].geographic else ("x", "y")
    columns = np.array(list(places.values())).reshape(-1, 2).T
    return Positions(tuple(places), dict(zip(names, columns, strict=True)))
