"""Maps as GeoTIFF."""

import logging
from pathlib import Path

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, require
from noisecloud.exchange.output import main_first, missing_flags, pieces, time_texts

log = logging.getLogger(__name__)

_MAX_BANDS = 65535


def write(dataset: xr.Dataset, path: Path, names: tuple[str, ...] | None, crs: str | None) -> None:
    """Write one float32 band for each variable and step; a pixel's centre is a node."""
    rasterio = require("rasterio", extra="exchange", purpose="GeoTIFF")
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    grids = [
        name for name in main_first(dataset) if set(dataset[name].dims) - {"time"} == {"y", "x"}
    ]
    if not grids or not set(names or ()) <= set(grids):
        raise InputError(
            "export: GeoTIFF holds variables along (time, y, x), as map_dvv and invert_sources "
            f"give, and here those are {grids}. Choose from them, or write CSV or NetCDF."
        )
    projection = crs or dataset.attrs.get("crs")
    try:
        system = CRS.from_user_input(projection) if projection else None
    except CRSError as error:
        raise InputError(f'export: crs = {projection!r}: {error}. Try "EPSG:32740".') from None
    if system is None:
        log.warning("The stations' x and y are local, so the GeoTIFF has no CRS; `crs` gives one.")

    names = names or tuple(grids)
    for flag in missing_flags(dataset, names):
        # The flag of a whole step becomes a band of one value.
        dataset = dataset.assign({flag: dataset[flag].broadcast_like(dataset[names[0]])})
        names = (*names, flag)
    dataset = dataset[list(names)].sortby("x").sortby("y", ascending=False)
    if "time" in dataset.coords and "time" not in dataset.dims:
        dataset = dataset.expand_dims("time")
    dx, dy = (_spacing(dataset[axis].values, axis) for axis in "xy")
    count = sum(dataset[name].sizes.get("time", 1) for name in names)
    if count > _MAX_BANDS:
        raise InputError(
            f"export: {count} maps pass the {_MAX_BANDS} bands of a GeoTIFF. Choose fewer "
            "variables or steps, or write NetCDF."
        )
    west, north = dataset["x"].values[0] - dx / 2, dataset["y"].values[0] - dy / 2
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=dataset.sizes["x"],
        height=dataset.sizes["y"],
        count=count,
        dtype="float32",
        nodata=np.nan,
        crs=system,
        transform=rasterio.Affine(dx, 0, west, 0, dy, north),
        interleave="band",
        compress="deflate",
        bigtiff="if_safer",
    ) as file:
        band = 0
        for name in names:
            maps, stamps = dataset[[name]], [""]
            if "time" in maps.dims:
                stamps = list(time_texts(maps["time"].values))
            else:
                maps = maps.drop_vars("time", errors="ignore").expand_dims("time")
            for start, block in pieces(maps.transpose("time", "y", "x"), "time", 2**24):
                for stamp, grid in zip(stamps[start:], block[name].values, strict=False):
                    band += 1
                    file.write(grid.astype(np.float32), band)
                    file.set_band_description(band, f"{name} {stamp}".strip())
                    file.update_tags(band, variable=name, time=stamp, **dataset[name].attrs)


def _spacing(nodes: np.ndarray, axis: str) -> float:
    steps = np.diff(nodes)
    if not steps.size or not np.allclose(steps, steps[0], rtol=1e-6):
        raise InputError(f"export: GeoTIFF needs two or more evenly spaced nodes along {axis}.")
    return float(steps.mean())
