"""The user's maps and spectra, read and checked."""

import logging
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

from noisecloud.core.errors import InputError, listed, require
from noisecloud.core.geometry import Positions
from noisecloud.core.projection import Projection
from noisecloud.dsp.least_squares import FitFlag
from noisecloud.sources.green import Array
from noisecloud.tables.reading import read_table

log = logging.getLogger(__name__)

AXES = (("y", "x"), ("latitude", "longitude"))
MOST_NODES = 4_000_000
MOST_FILE_BYTES = 1 << 30
# No ground or water is slower: a map below this is in km/s.
SLOWEST = 15.0


class Map(NamedTuple):
    """values(..., y, x) on increasing axes in m."""

    x: Array
    y: Array
    values: Array

    def at(self, x: Array, y: Array) -> Array:
        """Interpolate a single map; beyond its edges, their values go on."""
        inside = np.clip(y, *self.y[[0, -1]]), np.clip(x, *self.x[[0, -1]])
        return RegularGridInterpolator((self.y, self.x), self.values)(inside)


class Spectrum(NamedTuple):
    """power(time, frequency), with one row if it holds for all times."""

    frequency: Array
    power: Array

    def at(self, frequency: Array) -> Array:
        """Interpolate without overshoot; there is no power outside the frequencies given."""
        peak = np.maximum(self.power.max(axis=1, keepdims=True), np.finfo(float).tiny)
        shape = np.where(self.power > 1e-30 * peak, self.power / peak, 0)
        curve = PchipInterpolator(self.frequency, shape, axis=1, extrapolate=False)
        return np.maximum(np.nan_to_num(curve(frequency)), 0) * peak

    def band(self, level: float) -> tuple[float, float]:
        """Return the frequencies (Hz) outside which the power is below `level` of its peak."""
        peak = self.power.max(axis=1, keepdims=True)
        strong = np.flatnonzero(((self.power >= level * peak) & (peak > 0)).any(axis=0))
        low, high = self.frequency[np.clip(strong[[0, -1]] + [-1, 1], 0, self.frequency.size - 1)]
        return float(max(low, high / 1000)), float(high)


def bandwidth(frequency: Array, amplitude: Array) -> float:
    """Return the width (Hz) of the boxcar that is like a spectrum; a wavelet lasts its inverse."""
    shape = amplitude / amplitude.max()
    return float(np.trapezoid(shape, frequency) ** 2 / np.trapezoid(shape**2, frequency))


def read_spectrum(source: Any) -> Spectrum:
    """Read a DataArray over `frequency` and maybe `time`, or a table with frequency and power."""
    name = str(source) if isinstance(source, os.PathLike) else "spectrum"
    if isinstance(source, Path) and source.suffix.lower() in (".nc", ".nc4", ".npz"):
        source = _read_array(source, ("spectrum", "power"), (("frequency",),))
    if isinstance(source, np.ndarray | list | tuple | float | int):
        raise InputError(
            'spectrum needs its frequencies: give xr.DataArray(power, {"frequency": frequency}), '
            "or a table with the columns frequency (Hz) and power."
        )
    if isinstance(source, xr.DataArray):
        if "frequency" not in source.indexes or set(source.dims) - {"frequency", "time"}:
            raise InputError(
                f"{name} has the dimensions {source.dims}. Give it the dimension and coordinate "
                "`frequency`, in Hz."
            )
        frequency, power = source["frequency"].values, source.transpose(..., "frequency").values
    else:
        table = read_table(
            source,
            what="spectrum",
            numbers={"frequency": ("freq", "f"), "power": ("spectrum", "psd", "p")},
            required=("frequency", "power"),
            units={"frequency": "Hz"},
        )
        frequency, power = table["frequency"], table["power"]
    order = np.argsort(frequency)
    frequency, power = frequency[order].astype(float), np.atleast_2d(power)[:, order]
    # A step without data has no spectrum either.
    power = np.where(np.isnan(power).all(axis=1, keepdims=True), 0, power)
    if np.iscomplexobj(power) or not (np.isfinite(power) & (power >= 0)).all():
        raise InputError(f"{name}: power must be finite and not negative. Give power, not dB.")
    power, frequency = power[:, ~(frequency < 0)].astype(float), frequency[~(frequency < 0)]
    if frequency.size < 2 or not (np.diff(frequency) > 0).all() or np.isinf(frequency[-1]):
        raise InputError(f"{name} needs two or more frequencies from 0 Hz up, each given once.")
    if not power[:, frequency > 0].any():
        raise InputError(f"{name} has no power above 0 Hz. Check its frequencies, in Hz.")
    return Spectrum(frequency, power)


def _check_size(size: int) -> None:
    if size > MOST_FILE_BYTES:
        raise ValueError(f"it unpacks to more than {MOST_FILE_BYTES >> 20} MiB. Coarsen its grid")


def _read_array(path: Path, names: tuple[str, ...], layouts: Any) -> xr.DataArray:
    """Read the variable that has one of `names`, or the only one, from NetCDF or .npz."""
    try:
        if path.suffix.lower() == ".npz":
            with np.load(path, allow_pickle=False) as file:
                _check_size(sum(member.file_size for member in file.zip.infolist()))
                dims = next((dims for dims in layouts if set(dims) <= set(file)), None)
                name = next((name for name in names if name in file), None)
                if dims is None or name is None:
                    wanted = listed([*layouts[0], names[0]])
                    raise ValueError(f"it holds {listed(file)}, and needs the arrays {wanted}")
                return xr.DataArray(file[name], {dim: file[dim] for dim in dims}, dims)
        with path.open("rb") as start:
            if start.read(3) != b"CDF":
                require("h5netcdf", extra="exchange", purpose=f"Reading {path}")
        with xr.open_dataset(path) as dataset:
            found = [name for name in names if name in dataset] or list(map(str, dataset))
            if len(found) != 1:
                raise ValueError(f"it holds {listed(found)}, and needs the variable {names[0]}")
            _check_size(dataset[found[0]].nbytes)
            return dataset[found[0]].load()
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def _gridded(source: Any) -> xr.DataArray:
    """Read a table that has one row for each node of a velocity map."""
    columns = {
        "x": ("easting",),
        "y": ("northing",),
        "latitude": ("lat",),
        "longitude": ("lon", "long"),
        "velocity": ("speed", "c", "v"),
    }
    units = {"x": "m", "y": "m", "velocity": "m/s"}
    table = read_table(
        source, what="velocity map", numbers=columns, required=("velocity",), units=units
    )
    dims = next((dims for dims in AXES if set(dims) <= set(table)), None)
    if dims is None:
        raise InputError(f"{table.name} needs the columns x and y, or latitude and longitude.")
    (north, row), (east, column) = (np.unique(table[dim], return_inverse=True) for dim in dims)
    if not row.size == north.size * east.size == np.unique(row * east.size + column).size:
        raise InputError(
            f"{table.name} has {row.size} rows for a grid of {east.size} × {north.size} nodes. "
            "Give one row for each node of a rectangular grid."
        )
    values = np.empty((north.size, east.size))
    values[row, column] = table["velocity"]
    return xr.DataArray(values, dict(zip(dims, (north, east), strict=True)), dims)


def in_metres(array: Any, name: str, projection: Projection, *, extend: bool) -> Map:
    """Return a DataArray over (y, x) or (latitude, longitude), and maybe time, as a `Map`.

    A map in degrees is resampled; nodes that it does not cover get 0, or with `extend` its edges.
    """
    indexed = set(getattr(array, "indexes", ())) if isinstance(array, xr.DataArray) else set()
    dims = next((d for d in AXES if set(d) <= indexed and set(array.dims) <= {*d, "time"}), None)
    if dims is None or min(array.sizes[dim] for dim in dims) < 2 or array.dtype.kind not in "fiub":
        raise InputError(
            f"{name} must be a DataArray of real numbers with the coordinates y and x (m), or "
            "latitude and longitude, at least two nodes each way."
        )
    if not all(array.indexes[dim].is_monotonic_increasing for dim in dims):
        array = array.sortby(list(dims))
    array = array.transpose(..., *dims)
    north, east = (array[dim].values.astype(float) for dim in dims)
    if not all((np.diff(axis) > 0).all() and np.isfinite(axis).all() for axis in (north, east)):
        raise InputError(f"{name}: each value of {dims[0]} and {dims[1]} must be there once.")
    if dims == AXES[0]:
        return Map(east, north, array.data)
    if projection.origin is None:
        raise InputError(f"{name} is in degrees and the stations in metres. Use one for both.")
    x, y = projection.to_metres(Positions((), {"latitude": north[:, None], "longitude": east}))
    x, y = np.linspace(x.min(), x.max(), east.size), np.linspace(y.min(), y.max(), north.size)
    latitude, longitude = projection.to_degrees(x[None, :], y[:, None])
    longitude = (longitude - east.mean() + 180) % 360 - 180 + east.mean()
    maps = array.values.reshape(-1, north.size, east.size).astype(float)
    values = np.array([Map(east, north, one).at(longitude, latitude) for one in maps])
    if not extend:
        beyond = (latitude != latitude.clip(*north[[0, -1]])) | (
            longitude != longitude.clip(*east[[0, -1]])
        )
        values[:, beyond] *= 0  # a step without data stays NaN
    return Map(x, y, values.reshape(array.shape))


def map_in_band(
    result: xr.Dataset, band: tuple[float, float], projection: Projection
) -> xr.DataArray:
    """Return the map of `map_velocity` that is nearest to the middle of `band`, in `projection`."""
    if "frequency" in result["velocity"].coords:
        result = result if "frequency" in result.dims else result.expand_dims("frequency")
        frequency = result["frequency"].values
        mapped = result["velocity"].notnull().any(set(result["velocity"].dims) - {"frequency"})
        usable = mapped.values & (band[0] <= frequency) & (frequency <= band[1])
        if not usable.any():
            raise InputError(
                f"velocity has no map from {band[0]:.3g} to {band[1]:.3g} Hz, where the waves "
                "are. Measure the dispersion in that band, or choose another."
            )
        at = np.where(usable, abs(frequency - np.mean(band)), np.inf).argmin()
        result = result.isel(frequency=at)
        log.info("velocity is the map at %.3g Hz", frequency[at])
    if "flag" in result and (result["flag"].fillna(0).astype(int) & FitFlag.POOR_FIT.value).any():
        log.warning("velocity is flagged poor_fit: the map does not explain the pairs' velocities")
    velocity, own = result["velocity"], Projection.of(result.attrs.get("crs"))
    if own.origin is None or own == projection:
        return velocity
    if projection.origin is None:
        raise InputError("velocity is in degrees and the stations in metres. Use one for both.")

    def moved(x: Array, y: Array, old: Projection, new: Projection) -> tuple[Array, Array]:
        latitude, longitude = old.to_degrees(x[None, :], y[:, None])
        return new.to_metres(Positions((), {"latitude": latitude, "longitude": longitude}))

    found = in_metres(velocity, "velocity", own, extend=True)
    east, north = moved(found.x, found.y, own, projection)
    x = np.linspace(east.min(), east.max(), found.x.size)
    y = np.linspace(north.min(), north.max(), found.y.size)
    values = Map(*map(np.asarray, found)).at(*moved(x, y, projection, own))
    return xr.DataArray(values, {"y": y, "x": x}, AXES[0])


def read_velocity(source: Any, projection: Projection, x: Array, y: Array) -> Map:
    """Read a velocity map (m/s) that covers the stations at x, y; a number is a uniform one."""
    if isinstance(source, float):
        return Map(np.array([0.0, 1.0]), np.array([0.0, 1.0]), np.full((2, 2), source))
    name = str(source) if isinstance(source, os.PathLike) else "velocity"
    if isinstance(source, Path) and source.suffix.lower() in (".nc", ".nc4", ".npz"):
        source = _read_array(source, ("velocity",), AXES)
    elif not isinstance(source, xr.DataArray | np.ndarray):
        source = _gridded(source)
    found = in_metres(source, name, projection, extend=True)
    values = np.asarray(found.values, float)
    if values.ndim != 2 or not (np.isfinite(values) & (values > SLOWEST)).all():
        raise InputError(
            f"{name} must be one map with a finite speed above {SLOWEST:g} m/s at every node. "
            "Fill its gaps, and give it in m/s."
        )
    if (x != x.clip(*found.x[[0, -1]])).any() or (y != y.clip(*found.y[[0, -1]])).any():
        raise InputError(
            f"{name} covers x from {found.x[0]:g} to {found.x[-1]:g} m and y from {found.y[0]:g} "
            f"to {found.y[-1]:g} m, but the stations lie from {x.min():g} to {x.max():g} m and "
            f"from {y.min():g} to {y.max():g} m. Extend the map, and give it in metres."
        )
    return found._replace(values=values)
