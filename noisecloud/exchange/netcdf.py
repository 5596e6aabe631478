"""Any result as NetCDF-4, and a cube back from it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, require
from noisecloud.cube.shape import checked
from noisecloud.exchange.traces import damaged

_LONGEST_AXIS = 100_000_000
_MAPPING = "spatial_ref"


def engine() -> Literal["h5netcdf"]:
    """Return xarray's name for the NetCDF library, once it is known to be installed."""
    for module in ("h5py", "h5netcdf"):
        require(module, extra="exchange", purpose="NetCDF")
    return "h5netcdf"


def is_map(dataset: xr.Dataset) -> bool:
    """Whether a result lies on a grid."""
    return {"x", "y"} <= dataset.indexes.keys()


def _placed(dataset: xr.Dataset, crs: str | None) -> xr.Dataset:
    """Describe the grid as the CF conventions do (sections 4 and 5.6), by which GDAL goes."""
    import pyproj

    for axis in "xy":
        named = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
        dataset[axis].attrs = {"units": "m", **dataset[axis].attrs, **named}
        dataset[axis].encoding = {"_FillValue": None}
    grids = [name for name, array in dataset.items() if {"x", "y"} <= set(array.dims)]
    dataset = dataset.assign({name: dataset[name].transpose(..., "y", "x") for name in grids})
    if not (projection := crs or dataset.attrs.get("crs")):
        return dataset
    try:
        mapping = pyproj.CRS.from_user_input(projection).to_cf()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f'export: crs = {projection!r}: {error}. Try "EPSG:32740".') from None
    marked = {name: dataset[name].assign_attrs(grid_mapping=_MAPPING) for name in grids}
    return dataset.assign(marked).assign_coords({_MAPPING: ((), np.int32(0), mapping)})


def write(dataset: xr.Dataset, path: Path, crs: str | None = None) -> None:
    """Write chunk by chunk, in this process: HDF5 takes one writer.

    crs: the system of a map's x and y, if it has no projection of its own.
    """
    import dask

    if max(dataset.sizes.values(), default=0) > _LONGEST_AXIS:
        raise InputError(
            f"export: {dict(dataset.sizes)} passes the limit of {_LONGEST_AXIS} along one axis, "
            "whose labels are held in memory. Select a shorter time."
        )
    dataset = dataset.drop_encoding().copy()
    if is_map(dataset):
        dataset = _placed(dataset, crs)
    for name in dataset.coords:
        dataset.variables[name].load()
    owners: list[Any] = [dataset, *dataset.variables.values()]
    for owner in owners:
        owner.attrs = {key: _storable(value) for key, value in owner.attrs.items()}
    with dask.config.set(scheduler="threads"):
        dataset.to_netcdf(path, engine=engine())


def _storable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    items = value if isinstance(value, list | tuple) else [value]
    flat = any(
        all(isinstance(item, kind) and not isinstance(item, bool) for item in items)
        for kind in (str, int | float | np.number | np.ndarray)
    )
    return value if items and flat else json.dumps(value, default=str)


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes with Python's numbers and lists in place of numpy's."""
    return {key: getattr(value, "tolist", lambda v=value: v)() for key, value in attrs.items()}


def read_cube(path: Path) -> xr.Dataset:
    """Open a cube lazily."""
    name = engine()
    try:
        dataset = xr.open_dataset(path, engine=name, decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} {damaged(path.name, error).reason}.") from None
    along_pair = {"station", "station_a", "station_b", "distance", "azimuth", "time", "lag"}
    if "ccf" not in dataset or not along_pair <= set(dataset.coords):
        raise InputError(
            f"{path} is no cube that `export` wrote: it has {list(dataset.data_vars)}. Open it "
            "with xarray and hand its correlations to make_cube."
        )
    dataset = dataset.chunk({"pair": "auto", "time": "auto", "component": -1, "lag": -1})
    for key, coord in dataset.coords.items():
        values = coord.values.astype(object) if coord.dtype.kind == "U" else coord.values
        dataset = dataset.assign_coords({key: (coord.dims, values, coord.attrs)})
    dataset = checked(dataset, str(path)).drop_encoding()
    dataset.attrs = plain_attrs(dataset.attrs)
    return dataset
