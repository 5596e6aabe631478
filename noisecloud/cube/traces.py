"""Running a function of one pair's traces over a cube, in memory or chunk by chunk."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from noisecloud.core.attributes import described
from noisecloud.core.errors import InputError
from noisecloud.cube.shape import checked

#: Samples (time × lag) of one pair and component; they are held in memory together.
MOST_SAMPLES = 2**29
#: Samples that one task aims to hold.
TASK_SAMPLES = 2**24
#: Arrays up to this size are to reuse the memory of earlier ones.
RECYCLED_BYTES = 2**24


class Output(NamedTuple):
    """One variable of a result, with the dimensions that follow `pair` and `component`."""

    dims: tuple[str, ...]
    units: str
    long_name: str
    dtype: DTypeLike = np.float64


def in_order(cube: Any, purpose: str) -> xr.Dataset:
    """Return the checked cube with rising times and lags."""
    cube = checked(cube, purpose)
    if cube["time"].dtype.kind != "M" or not cube.indexes["time"].is_unique:
        raise InputError(f"{purpose}: time must hold dates, each once. Drop the duplicates.")
    for dim in ("time", "lag"):
        if not cube.indexes[dim].is_monotonic_increasing:
            cube = cube.sortby(dim)
    return cube


def times_of(dataset: xr.Dataset) -> NDArray[np.int64]:
    """Return the times in nanoseconds since 1970."""
    return dataset["time"].values.astype("datetime64[ns]").astype(np.int64)


def usable(ccf: NDArray[np.floating]) -> tuple[NDArray[np.bool_], float]:
    """Mark the traces (time, lag) that are finite and not flat, and give their typical size."""
    with np.errstate(invalid="ignore"):
        size = ccf.max(axis=1).astype(float) - ccf.min(axis=1)
    valid = np.isfinite(size) & (size > 0)
    return valid, float(np.median(size[valid])) if valid.any() else 1.0


def shapes_of(
    outputs: Mapping[str, Output], sizes: Mapping[str, int]
) -> dict[str, tuple[tuple[int, ...], DTypeLike]]:
    """Return the shape and type of each output for one pair and component."""
    return {
        name: (tuple(sizes[dim] for dim in output.dims), output.dtype)
        for name, output in outputs.items()
    }


def over_traces(
    function: Callable[..., Mapping[str, Any]],
    cube: xr.Dataset,
    outputs: Mapping[str, Output],
    sizes: Mapping[str, int],
    per_pair: Sequence[Any] = (),
) -> xr.Dataset:
    """Call `function(ccf, windows, *per_pair)` for each pair and component, lazily if `cube` is.

    It gets (time, lag), (time,) and one value of each array in `per_pair`, and returns a value
    for each of `outputs`. `sizes` gives the lengths of the dimensions that the cube lacks.
    """
    pairs, components, steps, lags = cube["ccf"].shape
    if steps * lags > MOST_SAMPLES:
        raise InputError(
            f"{steps} steps of {lags} lags are more than the {MOST_SAMPLES} samples that one "
            "pair may hold. Correlate with a longer step, or select a shorter period."
        )
    inputs = [cube["ccf"].variable, cube["windows"].variable]
    if inputs[0].chunks or inputs[1].chunks:
        room = max(TASK_SAMPLES // (steps * lags), 1)
        stored = max(inputs[0].chunksizes.get("pair", (pairs,)))
        chunks = {"pair": min(stored, max(room // components, 1)), "component": room}
        inputs = [
            item.chunk({dim: chunks.get(str(dim), -1) for dim in item.dims}) for item in inputs
        ]
    inputs += [xr.Variable("pair", values) for values in per_pair]
    shapes = shapes_of(outputs, {"time": steps, "lag": lags, **sizes})
    results = xr.apply_ufunc(
        functools.partial(_each, function, shapes),
        *inputs,
        input_core_dims=[["time", "lag"], ["time"], *[[]] * len(per_pair)],
        output_core_dims=[output.dims for output in outputs.values()],
        dask="parallelized",
        output_dtypes=[output.dtype for output in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": dict(sizes)},
        keep_attrs=False,
    )
    variables = {
        name: (result.dims, result.data, described(output.units, output.long_name))
        for (name, output), result in zip(outputs.items(), results, strict=True)
    }
    dims = {"pair", "component", "station"}.union(*(output.dims for output in outputs.values()))
    # Fresh variables, because the encoding of the cube's own store does not fit another.
    coords = {
        name: (coord.dims, coord.values, coord.attrs)
        for name, coord in cube.coords.items()
        if dims.issuperset(coord.dims)
    }
    return xr.Dataset(variables, coords)


def _each(
    function: Callable[..., Mapping[str, Any]],
    shapes: Mapping[str, tuple[tuple[int, ...], DTypeLike]],
    ccf: NDArray[np.floating],
    windows: NDArray[np.integer],
    *per_pair: NDArray[Any],
) -> tuple[NDArray[Any], ...]:
    # Freeing one large block raises glibc's thresholds (see mallopt(3)). Otherwise it hands each
    # pair's temporaries back to the system, and the page faults cost a third of the time.
    np.empty(RECYCLED_BYTES, np.uint8)
    leading = ccf.shape[:2]
    results = {name: np.empty(leading + shape, dtype) for name, (shape, dtype) in shapes.items()}
    for index in np.ndindex(leading):
        found = function(ccf[index], windows[index], *(each.flat[index[0]] for each in per_pair))
        for name, result in results.items():
            result[index] = found[name]
    return tuple(results.values())
