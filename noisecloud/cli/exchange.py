"""The commands `noisecloud import` and `noisecloud export`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from noisecloud.core.errors import InputError

_FILE = "noisecloud.toml"
_Project = Annotated[Path, typer.Option(help=f"The project's folder, or its {_FILE}.")]
_SETTINGS = """\
# A project of imported correlations. It needs no waveforms: `noisecloud run` measures dv/v.
store = "store.zarr"

[dvv.{name}]
correlations = "{name}"
method = "stretching"
# What is left out is derived from the correlations, and the run says what it chose.
# band = [0.2, 0.85]                    # Hz
# lags = [5, 50]                        # the coda, in s
# stack = "5D"                          # a moving stack
# reference = [2020-01-01, 2020-06-30]  # both days included
"""


def import_(
    source: Annotated[str, typer.Argument(help="A file, or a folder to search at every depth.")],
    format: Annotated[
        str | None,
        typer.Option(help="msnoise, seismic, noisepy, yam, sac, mseed or netcdf. Default: detect."),
    ] = None,
    project: _Project = Path(),
    name: Annotated[str, typer.Option(help="The cube is saved as correlations/NAME.")] = "main",
    stations: Annotated[
        str | None, typer.Option(help="A station file. Default: the positions in the files.")
    ] = None,
    select: Annotated[
        str | None, typer.Option(help="Which set of correlations, such as 01/001_DAYS.")
    ] = None,
    channels: Annotated[str | None, typer.Option(help="Only these channels, such as HH?.")] = None,
    step: Annotated[
        str | None, typer.Option(help="Average into steps of this length, such as 1D.")
    ] = None,
    zero_lag: Annotated[
        str | None, typer.Option(help="The stored sample at zero lag, from 0, or 'centre'.")
    ] = None,
    reverse: Annotated[
        bool, typer.Option("--reverse", help="The files' positive lag is a wave from b to a.")
    ] = False,
    pattern: Annotated[
        str | None, typer.Option(help="How paths of SAC files end, such as '{a}_{b}/{date}.sac'.")
    ] = None,
    scratch: Annotated[
        str | None, typer.Option(help="A folder with room for the cube. Default: the project's.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace correlations/NAME if it exists.")
    ] = False,
) -> None:
    """Bring correlations from MSNoise, SeisMIC, NoisePy, yam or SAC files into a project."""
    from noisecloud.core.omissions import Omission
    from noisecloud.exchange.importing import import_correlations
    from noisecloud.store.location import Store, checked_group
    from noisecloud.store.saving import save_with_notes

    group = checked_group(f"correlations/{name}")
    if not name or "/" in name:
        raise InputError(f"--name {name!r} must be one word of letters, digits, - and _.")
    file = project if project.is_file() or project.suffix == ".toml" else project / _FILE
    is_new = not file.exists()
    store, options = (str(file.parent / "store.zarr"), None) if is_new else _store_of(project)
    if not overwrite and _is_stored(store, group, options):
        raise InputError(
            f"The project already has {group}. Choose another --name, or give --overwrite."
        )
    given = {
        "format": format,
        "stations": stations,
        "select": select,
        "channels": channels,
        "step": step,
        "zero_lag": int(zero_lag) if zero_lag and zero_lag.isdecimal() else zero_lag,
        "reverse": reverse,
        "pattern": pattern,
        # The system's temporary folder is often small, or lies in memory.
        "scratch": scratch or next(one for one in file.absolute().parents if one.is_dir()),
    }
    cube = import_correlations(source, **{k: v for k, v in given.items() if v is not None})
    if cube["ccf"].chunks is None:
        cube["ccf"] = cube["ccf"].variable.chunk({"pair": 8})
    omissions = [Omission(**one) for one in json.loads(cube.attrs.get("left_out", "[]"))]
    save_with_notes(cube, Store(store, options), group, overwrite, omissions)

    first, last = (str(time)[:10] for time in cube["time"].values[[0, -1]])
    origin = ", ".join(cube.attrs[k] for k in ("source_format", "source_set") if k in cube.attrs)
    print(f"Saved {group}{f' ({origin})' if origin else ''}:")
    print(f"  {cube.sizes['pair']} pairs, components {' '.join(cube['component'].values)}")
    print(f"  {cube.sizes['time']} steps from {first} to {last}")
    print(f"  lags from {cube['lag'].values[0]:g} to {cube['lag'].values[-1]:g} s")
    if omissions:
        print(f"  {cube.attrs['left_out_count']} files, traces or stations have a warning")
    if not {"latitude", "x"} & set(cube.coords):
        print("  no station positions: maps and sources need an import with --stations FILE")
    if is_new:
        file.write_text(_SETTINGS.format(name=name), encoding="utf-8")
        print(f"Wrote {file}. Next: noisecloud run {project}")
    else:
        print(f'A table of {file} reads it with correlations = "{name}".')


def export(
    group: Annotated[str, typer.Argument(help="Such as dvv/main or correlations/main.")],
    out: Annotated[str, typer.Argument(help="The file; a folder for dtt, sac and mseed.")],
    format: Annotated[
        str | None,
        typer.Option(help="csv, dtt, sac, mseed, geotiff or netcdf. Default: from OUT's suffix."),
    ] = None,
    project: _Project = Path(),
    variable: Annotated[
        list[str] | None, typer.Option(help="Write only this variable; may be repeated.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="For a GeoTIFF of stations in x and y, such as EPSG:32740.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace OUT.")] = False,
) -> None:
    """Write a stored group as CSV, MSNoise's DTT files, SAC, miniSEED, GeoTIFF or NetCDF."""
    from noisecloud.exchange import exporting
    from noisecloud.project.staleness import warn_if_stale
    from noisecloud.store.reading import open_dataset

    store, options = _store_of(project)
    dataset = open_dataset(store, group, storage_options=options)
    warn_if_stale(project, group)
    exporting.export(
        dataset, out, format=format, variables=variable or None, crs=crs, overwrite=overwrite
    )
    print(f"Wrote {group} to {out}.")


def _store_of(project: Path) -> tuple[str, Any]:
    from noisecloud.project.settings import load_project

    loaded = load_project(project)
    return loaded.store, loaded.storage_options


def _is_stored(store: str, group: str, options: Any) -> bool:
    from noisecloud.store.reading import open_dataset

    try:
        open_dataset(store, group, storage_options=options)
    except InputError:
        return False
    return True
