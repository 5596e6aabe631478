"""Results in the formats of other programs."""

import os
from pathlib import Path

import xarray as xr

from noisecloud.core.errors import InputError, suggest
from noisecloud.core.settings import takes
from noisecloud.exchange import geotiff, netcdf, tables, trace_folder
from noisecloud.exchange.output import replacing
from noisecloud.exchange.settings import ExportSettings

_SUFFIXES = {
    ".csv": "csv",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".sac": "sac",
    ".mseed": "mseed",
}
_FOLDERS = {"sac": trace_folder.FILES, "mseed": trace_folder.FILES, "dtt": tables.DTT_FILES}


@takes(ExportSettings)
def export(dataset: xr.Dataset, path: str | os.PathLike[str], settings: ExportSettings) -> Path:
    """Write a result as CSV, MSNoise's DTT files, SAC, miniSEED, GeoTIFF or NetCDF.

    path: a local file; a folder for DTT, SAC and miniSEED. It appears only once it is complete.

    Returns the path. `import_correlations` reads a cube back from SAC, miniSEED and NetCDF.
    """
    if isinstance(dataset, xr.DataArray) and dataset.name is not None:
        dataset = dataset.to_dataset()
    if not isinstance(dataset, xr.Dataset) or not dataset.data_vars or 0 in dataset.sizes.values():
        raise InputError("export needs a Dataset that has values, such as a result of a stage.")
    if "://" in os.fspath(path):
        raise InputError("export writes to a local path. Copy the result to the bucket afterwards.")
    target = Path(path).expanduser().resolve()
    chosen = settings.format or _SUFFIXES.get(target.suffix.lower())
    if chosen is None and "ccf" in dataset and not target.suffix:
        chosen = "sac"
    if chosen is None:
        raise InputError(
            f"export: {path} does not tell the format. End it with .csv, .nc or .tif, or give "
            "the format: csv, dtt, sac, mseed, geotiff or netcdf."
        )
    names = settings.variables
    for name in names or ():
        if name not in dataset.data_vars:
            choices = map(str, dataset.data_vars)
            raise InputError(f"export: there is no variable {name!r}. {suggest(name, choices)}")
    if names and chosen in _FOLDERS:
        raise InputError(f"export: {chosen} has fixed contents. Leave variables out.")
    if settings.crs and chosen != "geotiff" and not (chosen == "netcdf" and netcdf.is_map(dataset)):
        raise InputError("export: crs is for GeoTIFF, or a map in NetCDF. Leave crs out.")
    if settings.crs and dataset.attrs.get("crs"):
        raise InputError("export: this grid has its own projection. Leave crs out.")

    with replacing(target, overwrite=settings.overwrite, ours=_FOLDERS.get(chosen)) as new:
        if chosen == "csv":
            tables.write_csv(dataset, new, names)
        elif chosen == "dtt":
            tables.write_dtt(dataset, new)
        elif chosen == "geotiff":
            geotiff.write(dataset, new, names, settings.crs)
        elif chosen == "netcdf":
            unwanted = set(dataset.data_vars) - set(names or dataset)
            netcdf.write(dataset.drop_vars(unwanted), new, settings.crs)
        else:
            trace_folder.write(dataset, new, chosen)
    return target
