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
    """Write a float32 band for each variable and step or frequency; a node is a pixel's centre."""
    rasterio = require("rasterio", extra="exchange", purpose="GeoTIFF")
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    ordered = main_first(dataset)
    # A source inversion has frequencies too, but its maps follow time.
    along = "frequency" if "frequency" in dataset[ordered[0]].coords else "time"
    grids = [name for name in ordered if set(dataset[name].dims) - {along} == {"y", "x"}]
    if not grids or not set(names or ()) <= set(grids):
        raise InputError(
            "export: GeoTIFF holds variables along (time, y, x) or (frequency, y, x), as maps "
            f"have, and here those are {grids}. Choose from them, or write CSV or NetCDF."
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
    if along in dataset.coords and along not in dataset.dims:
        dataset = dataset.expand_dims(along)
    dx, dy = (_spacing(dataset[axis].values, axis) for axis in "xy")
    count = sum(dataset[name].sizes.get(along, 1) for name in names)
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
            if along not in maps.dims:
                maps = maps.drop_vars(along, errors="ignore").expand_dims(along)
            elif along == "time":
                stamps = list(time_texts(maps["time"].values))
            else:
                stamps = [f"{hertz:.6g} Hz" for hertz in maps[along].values]
            for start, block in pieces(maps.transpose(along, "y", "x"), along, 2**24):
                for stamp, grid in zip(stamps[start:], block[name].values, strict=False):
                    band += 1
                    file.write(grid.astype(np.float32), band)
                    file.set_band_description(band, f"{name} {stamp}".strip())
                    file.update_tags(band, variable=name, **{along: stamp}, **dataset[name].attrs)


def _spacing(nodes: np.ndarray, axis: str) -> float:
    steps = np.diff(nodes)
    if not steps.size or not np.allclose(steps, steps[0], rtol=1e-6):
        raise InputError(f"export: GeoTIFF needs two or more evenly spaced nodes along {axis}.")
    return float(steps.mean())
