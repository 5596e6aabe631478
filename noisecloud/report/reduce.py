"""Choosing and thinning what a figure shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, suggest
from noisecloud.core.times import DAY, SECOND, end_ns, iso, start_ns, to_moment
from noisecloud.report.chart import Array, Line

#: More rows or columns than a printed figure resolves.
MOST_CELLS, MOST_POINTS = 2000, 100_000


def variable(dataset: Any, name: str, source: str) -> xr.DataArray:
    """Return a variable, or say which function gives it."""
    if name not in getattr(dataset, "data_vars", ()):
        raise InputError(f"This figure needs a Dataset with `{name}`, as {source} gives.")
    return dataset[name]


def labels_of(data: Any, name: str) -> Array:
    """Return a coordinate in one dimension, also where a selection has made it a scalar."""
    if name not in data.coords:
        raise InputError(f"This figure needs the coordinate `{name}`. Select without `drop`.")
    return np.ravel(data[name].values)


def pick(data: Any, **labels: Any) -> Any:
    """Select one label on each dimension; None takes the first. A scalar dimension is left."""
    for dim, label in labels.items():
        if dim not in data.coords:
            continue
        known = [str(each) for each in np.ravel(data[dim].values)]
        if dim == "pair" and isinstance(label, tuple | list):
            label = "-".join(label)
        if not known or (label is not None and str(label) not in known):
            raise InputError(f"There is no {dim} {label!r}. {suggest(label, known)}")
        if dim in data.dims:
            data = data.isel({dim: 0 if label is None else known.index(str(label))})
    return data


def at_time(array: xr.DataArray, time: Any) -> xr.DataArray:
    """Select the step that holds `time`; for None, the last that has a value."""
    if "time" not in array.dims:
        return array.compute()
    times = nanoseconds(array)
    if time is None:
        for end in range(times.size, 0, -16):
            part = array.isel(time=slice(max(end - 16, 0), end)).compute().dropna("time", how="all")
            if part.sizes["time"]:
                return part.isel(time=-1)
        return array.isel(time=-1).compute()
    try:
        moment = to_moment(time.values[()] if isinstance(time, xr.DataArray) else time)
    except ValueError as error:
        raise InputError(f"time = {time!r}: {error}.") from None
    wanted = start_ns(moment)
    if max(end_ns(moment) - 1, wanted) < times[0] or wanted >= times[-1] + step_of(times):
        raise InputError(
            f"time = {moment.isoformat()} lies outside the steps from {iso(times[0])} to "
            f"{iso(times[-1])}."
        )
    return array.isel(time=max(np.searchsorted(times, wanted, "right") - 1, 0)).compute()


def naming(data: Any, *dims: str) -> str:
    """Join the scalar labels of `data` for a title."""
    held = [dim for dim in dims if dim in data.coords and not data[dim].ndim]
    return ", ".join(
        when(nanoseconds(data)[0]) if dim == "time" else str(data[dim].values) for dim in held
    )


def when(ns: int) -> str:
    """Write a time as people read it."""
    return iso(ns).replace("T", " ").removesuffix(":00")


def nanoseconds(data: Any) -> Array:
    """Return the times of `data` since 1970."""
    return np.atleast_1d(data["time"].values).astype("datetime64[ns]").astype(np.int64)


def step_of(times: Array) -> int:
    """Return the usual distance between `times`; a day if there is only one."""
    return int(np.quantile(np.diff(times), 0.5, method="lower")) if times.size > 1 else DAY


def spread(count: int, most: int) -> Array:
    """Return at most `most` of `count` positions, evenly apart and with the last."""
    return np.rint(np.linspace(count - 1, 0, min(count, max(most, 1)))).astype(int)[::-1]


def means(values: Array, bins: Array, count: int) -> Array:
    """Average the rows of `values` that share one of the rising `bins`; NaN where none has data."""
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    held = np.isfinite(values)
    result = np.full((count, *values.shape[1:]), np.nan, np.result_type(values, np.float32))
    with np.errstate(invalid="ignore"):
        total = np.add.reduceat(np.where(held, values, 0), starts)
        result[bins[starts]] = total / np.add.reduceat(held, starts, dtype=np.int32)
    return result


def in_time_cells(array: xr.DataArray, most: int, step: int = 0) -> tuple[Array, Array]:
    """Return the edges of at most `most` even cells of time, and their means (cell, ...).

    step: the length of a step in ns; by default their usual distance.
    """
    array = along_time(array)
    times = nanoseconds(array)
    step = step or step_of(times)
    steps = np.rint((times - times[0]) / step).astype(int)
    joined = steps[-1] // min(max(most, 1), MOST_POINTS) + 1
    count = steps[-1] // joined + 1
    bounds = times[0] + np.arange(count + 1) * (joined * step)
    return bounds.astype("datetime64[ns]"), means(array.values, steps // joined, count)


def along_time(array: xr.DataArray) -> xr.DataArray:
    """Return `array` with rising time as its first dimension."""
    array = array if "time" in array.dims else array.expand_dims("time")
    if not array.sizes["time"]:
        raise InputError("There is no step to draw. Check the selection of `time`.")
    rising = array.get_index("time").is_monotonic_increasing
    return (array if rising else array.sortby("time")).transpose("time", ...)


def series(
    values: xr.DataArray,
    error: xr.DataArray | None = None,
    *,
    most: int = MOST_POINTS,
    **style: Any,
) -> Line:
    """Return a line over time with its band, broken where steps are missing.

    More than `most` steps are averaged. So are their errors, which is right for a moving stack
    and cautious otherwise.
    """
    arrays = [along_time(each) for each in (values, error) if each is not None]
    if arrays[0].size > most:
        cells = [in_time_cells(each, most) for each in arrays]
        times, columns = cells[0][0][:-1], [column for _, column in cells]
    else:
        ns = nanoseconds(arrays[0])
        gaps = np.flatnonzero(np.diff(ns) > 2.5 * step_of(ns)) + 1
        times = np.insert(ns, gaps, ns[gaps - 1] + SECOND).astype("datetime64[ns]")
        columns = [np.insert(each.values.astype(float), gaps, np.nan) for each in arrays]
    if error is not None:
        style |= {"low": columns[0] - columns[1], "high": columns[0] + columns[1]}
    return Line(times, columns[0], **style)


def quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Return (share, ...) over the first axis, quietly NaN where there is no value."""
    ranked, count = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0)
    places = np.multiply.outer(shares, np.maximum(count - 1, 0))
    below, above = (
        np.take_along_axis(ranked, rounded(places).astype(int), 0)
        for rounded in (np.floor, np.ceil)
    )
    return below + (above - below) * (places % 1)


def to_peak(values: Array) -> Array:
    """Divide each row by its largest size; a row of zeros becomes NaN."""
    with np.errstate(invalid="ignore"):
        return values / np.fmax.reduce(np.abs(values), axis=-1, keepdims=True)


def length_unit(metres: Any) -> tuple[float, str]:
    """Return the metres in the unit that suits these lengths, and its name."""
    return (1000.0, "km") if (np.abs(metres) >= 2000).any() else (1.0, "m")
