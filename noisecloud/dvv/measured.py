"""Series of dv/v over time, from a result or from a table, as later analyses take them."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.plan import Call, Input, Labelled, Times
from noisecloud.core.times import iso
from noisecloud.cube.shape import TIME_ATTRS
from noisecloud.cube.weights import in_period
from noisecloud.dvv.settings import DvvSettings
from noisecloud.tables.reading import read_table

Array = NDArray[np.float64]
SeriesKind = Literal["network", "station", "pair", "group"]

#: The headers under which tables give their times.
TIME_COLUMN = {"time": ("date", "datetime", "timestamp", "day", "time_utc")}
#: A table's steps times its series.
MOST_VALUES = 10**8
# No rock changes by this fraction for long.
_PERCENT = 0.1


class MeasuredSeries:
    """The series of one kind in `measurements`. Of a Dataset, only the labels are read here.

    measurements: a result of `measure_dvv`; any Dataset with `dvv` over time; or a table with
        `time`, `dvv` and perhaps `dvv_error`, `flag` and a column named as `series`.
    purpose: starts each message.
    variable: what to take in place of `dvv`, such as the `residual` of `explain_dvv`.

    time: rising, in ns. dims: () for the network, else (series,). size: the number of series.
    coords: for a result's layout, the times and the labels of the series.
    attrs: those of the measurement, such as its `stack`. advice: about a table.
    """

    def __init__(
        self, measurements: Any, series: SeriesKind, purpose: str, variable: str = "dvv"
    ) -> None:
        self.advice: list[Omission] = []
        if isinstance(measurements, xr.DataArray):
            measurements = measurements.to_dataset(name=variable)
        if not isinstance(measurements, xr.Dataset):
            measurements, self.advice = _from_table(measurements, series)
        self.dims: tuple[str, ...] = () if series == "network" else (series,)
        data = _chosen(measurements, series, self.dims, purpose, variable)
        self.attrs = dict(measurements.attrs)
        self.time: Times = data["time"].values.astype("datetime64[ns]").astype(np.int64)
        self.size: int = data.sizes.get(series, 1)
        self.coords: dict[str, Labelled] = {
            str(name): (one.dims, one.values, one.attrs)
            for name, one in data.coords.items()
            if self.dims and one.dims == self.dims
        }
        self.coords["time"] = ("time", self.time.astype("datetime64[ns]"), TIME_ATTRS)
        self._data = data
        self._inputs = {str(name): Input.of(one) for name, one in data.items()}

    def read(self, rows: slice = slice(None)) -> Call:
        """Return the call that gives what `load` does, for some series and in a job."""
        region = dict.fromkeys(self.dims, rows)
        reads = [one.read(**region) for one in self._inputs.values()]
        return Call(_usable, tuple(self._inputs), *reads)

    def load(self) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Return the values, their errors, and which are flagged, each (series, time).

        A value that is missing or flagged is NaN, and so is an error that is not known.
        """
        return _usable(tuple(self._data), *(one.values for one in self._data.compute().values()))


def reference_steps_of(time: Times, attrs: Mapping[str, Any]) -> NDArray[np.bool_] | None:
    """Mark the steps of the periods that a result names as its reference, if it holds them."""
    given = attrs.get("reference", ())
    with contextlib.suppress(ValueError, TypeError, InputError):
        periods = json.loads(given) if isinstance(given, str) else [list(given)]
        each = (DvvSettings.model_validate({"reference": one}).reference for one in periods)
        return np.any([in_period(time, period, "") for period in each], axis=0)
    return None


def _usable(names: tuple, *arrays: NDArray) -> tuple[Array, Array, NDArray[np.bool_]]:
    given = {name: np.atleast_2d(one) for name, one in zip(names, arrays, strict=True)}
    known = np.isfinite(given["value"])
    flagged = known & (np.nan_to_num(given.get("flag", 0)) != 0)
    error = given.get("error", np.nan)
    error = np.where(known & ~flagged & np.isfinite(error) & (error >= 0), error, np.nan)
    return np.where(known & ~flagged, given["value"], np.nan).astype(float), error, flagged


def _chosen(
    result: xr.Dataset, series: str, dims: tuple[str, ...], purpose: str, variable: str
) -> xr.Dataset:
    """Return `value` and perhaps `error` and `flag`, along `dims` and rising times."""
    prefix = f"{series}_" if f"{series}_{variable}" in result else ""
    if prefix + variable not in result or "time" not in result.coords:
        raise InputError(
            f"{purpose} needs a result of measure_dvv or a table; this Dataset has no {variable} "
            "over time."
        )
    value = result[prefix + variable]
    names = {"value": prefix + variable, "error": f"{prefix}dvv_error", "flag": f"{prefix}flag"}
    if f"{variable}_flag" in result:
        names["flag"] = f"{variable}_flag"
    data = xr.Dataset(
        {
            role: result[name]
            for role, name in names.items()
            if name in result and result[name].dims == value.dims
        }
    )
    for dim in (*dims, "time"):
        data = data.expand_dims(dim) if dim in data.coords and dim not in data.dims else data
    data = data.squeeze(
        [dim for dim in data.dims if dim not in (*dims, "time") and data.sizes[dim] == 1]
    )
    if set(data["value"].dims) != {*dims, "time"} or not data["value"].size:
        has_none = series == "group" and "group" not in result.dims
        fix = "Give measure_dvv `groups`" if has_none else "Check `series` and the selection"
        raise InputError(
            f"{purpose}: series = {series!r} needs values along {' and '.join([*dims, 'time'])}, "
            f"but {value.name} has the shape {dict(value.sizes)}. {fix}."
        )
    time = data.indexes["time"]
    if time.dtype.kind != "M" or time.hasnans or not time.is_unique:
        raise InputError(f"{purpose}: the times must be dates, and each must come once.")
    return (data if time.is_monotonic_increasing else data.sortby("time")).transpose(*dims, "time")


def _from_table(source: Any, series: str) -> tuple[xr.Dataset, list[Omission]]:
    """Read a table that has one row for each time, or for each time and series."""
    numbers = {
        "dvv": (f"{series}_dvv", "dv_v", "velocity_change"),
        "dvv_error": (f"{series}_dvv_error", "dvv_err", "dvv_std", "error", "err", "std"),
        "flag": (f"{series}_flag",),
    }
    named = {} if series == "network" else {series: ()}
    table = read_table(
        source,
        what="table of dv/v",
        numbers=numbers,
        texts=named,
        dates=TIME_COLUMN,
        required=["time", "dvv", *named],
        units={"dvv": "1", "dvv_error": "1"},
        measured=["dvv"],
    )
    if "dvv_error" in table and "dvv_error" not in table.units:
        # Beside "dvv (%)", a bare error is in per cent too.
        table["dvv_error"] *= table.factors.get("dvv", 1)
    if np.isnat(table["time"]).any():
        raise InputError(
            f"{table.where(int(np.isnat(table['time']).argmax()))}: the time is missing."
        )
    time, step = np.unique(table["time"], return_inverse=True)
    labels, row = np.unique(table.get(series, np.zeros(step.size)), return_inverse=True)
    if labels.size * time.size > MOST_VALUES:
        raise InputError(
            f"{table.name} has {labels.size} series at {time.size} times, and their product is "
            f"limited to {MOST_VALUES:.0e}. Give all series the same times."
        )
    again = np.setdiff1d(range(step.size), np.unique(row * time.size + step, return_index=True)[1])
    if again.size:
        raise InputError(
            f"{table.where(again[0])}: {iso(time[step[again[0]]].astype(np.int64))} comes twice. "
            "Keep one row, or if the table holds several series, set `series` to the column that "
            'names them: "station", "pair" or "group".'
        )
    result = xr.Dataset(coords={"time": time} | dict.fromkeys(named, labels))
    for name in numbers.keys() & table.keys():
        values = np.full((labels.size, time.size), np.nan)
        values[row, step] = table[name]
        result[name] = ((series, "time"), values) if named else ("time", values[0])
    said = []
    if codes := table.codes.get("dvv"):
        seen = f"{next(iter(codes.values()))} stands for a missing value in {len(codes)} rows"
        said.append(advice("dvv", seen=seen, done="they are left out", remedy="nothing is needed"))
    if np.mean(abs(table["dvv"]) > _PERCENT) > 0.05:
        seen = f"values beyond {_PERCENT} look like per cent"
        remedy = 'if they are, name the column "dvv (%)"'
        said.append(advice("dvv", seen=seen, done="they are taken as fractions", remedy=remedy))
    return result, said
