"""A cube as a folder of SAC or miniSEED files, COMPONENT/A_B/TIME, and back.

Neither format has room for long labels, exact positions or the settings. The manifest holds
them: it is the cube without `ccf`.
"""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.core.axes import is_even
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import METRES_PER_DEGREE, Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND
from noisecloud.cube.shape import DIMS, checked
from noisecloud.exchange import waveform_files
from noisecloud.exchange.netcdf import plain_attrs
from noisecloud.exchange.output import file_names, pieces, time_texts
from noisecloud.exchange.spool import Spool
from noisecloud.exchange.traces import damaged

MANIFEST = "cube.json"
FILES = r"cube\.json|[^/]+/[^/]+/[\d~T._-]+\.(sac|mseed)"
MAX_FILES = 20_000_000
_VERSION = 1


def _paths(frame: xr.Dataset, suffix: str) -> Callable[[int, int, int], Path]:
    """Return the function that names the file of a pair, a component and a step."""
    ends = zip(frame["station_a"].values, frame["station_b"].values, strict=True)
    pairs = file_names(f"{a}_{b}" for a, b in ends)
    components = file_names(frame["component"].values)
    times = file_names(text.replace(":", "") for text in time_texts(frame["time"].values))
    return lambda pair, part, step: Path(components[part], pairs[pair], f"{times[step]}.{suffix}")


def write(dataset: xr.Dataset, folder: Path, suffix: str) -> None:
    """Write each step that has data, and the manifest."""
    dataset = checked(dataset, f"export as {suffix}")[["ccf", "windows"]].assign_coords(
        {name: coord for name, coord in dataset.coords.items() if coord.dims == ("station",)}
    )
    frame = dataset.drop_vars("ccf").compute()
    if (count := np.count_nonzero(frame["windows"])) > MAX_FILES:
        raise InputError(
            f"export: {count} files pass the limit of {MAX_FILES}. Select a part, or use NetCDF."
        )
    path_of, headers = _paths(frame, suffix), _pair_headers(frame)
    lag = frame["lag"].values
    if not is_even(lag):
        raise InputError(f"export: {suffix} needs evenly spaced lags. Select a range of them.")
    delta = (lag[-1] - lag[0]) / (lag.size - 1)
    times = frame["time"].values.astype("M8[ns]").astype(np.int64).tolist()
    components, windows = frame["component"].values, frame["windows"].values
    for first_pair, some in _blocks(dataset[["ccf"]]):
        for first_step, block in pieces(some, "time", 2**24):
            ccf = block["ccf"].values
            counts = windows[first_pair:, :, first_step:][: len(ccf), :, : ccf.shape[2]]
            for row, part, column in np.argwhere(counts > 0):
                pair, step, data = first_pair + row, first_step + column, ccf[row, part, column]
                path, head = folder / path_of(pair, part, step), headers[pair]
                path.parent.mkdir(parents=True, exist_ok=True)
                if suffix == "sac":
                    head = head | {"b": lag[0], "delta": delta, "kcmpnm": str(components[part])}
                    head |= {"kuser0": "windows", "user0": float(counts[row, part, column])}
                    waveform_files.write_sac(path, data, times[step], head)
                else:
                    codes = (head["knetwk"], head["kstnm"], head["khole"], str(components[part]))
                    start = times[step] + round(lag[0] * SECOND)
                    waveform_files.write_mseed(path, data, start, round(1 / delta, 9), codes)
    manifest = {
        "version": _VERSION,
        "suffix": suffix,
        "attrs": plain_attrs(dataset.attrs),
        "ccf_attrs": plain_attrs(dataset["ccf"].attrs),
        "variables": {name: _listed(variable) for name, variable in frame.variables.items()},
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, default=str))


def _blocks(dataset: xr.Dataset) -> list[tuple[int, xr.Dataset]]:
    """Split along the chunks of pairs, so that no chunk is computed for each of its pairs."""
    sizes = dataset.chunksizes.get("pair", (dataset.sizes["pair"],))
    starts = np.cumsum([0, *sizes]).tolist()
    return [(a, dataset.isel(pair=slice(a, b))) for a, b in itertools.pairwise(starts)]


def _pair_headers(frame: xr.Dataset) -> list[dict[str, Any]]:
    """Return SAC's fields for each pair: a is the event, and b the station."""
    positions = Positions.of(frame) if "station" in frame.coords else Positions((), {})
    labels = [[str(name) for name in frame[side].values] for side in ("station_a", "station_b")]
    both = positions.select(labels[0] + labels[1])
    count = len(labels[0])
    onward = both.between(np.arange(count), count + np.arange(count))[2]
    distance, azimuth = frame["distance"].values, frame["azimuth"].values
    headers = []
    for row, (a, b) in enumerate(zip(*labels, strict=True)):
        network, station, location = [*b.split(".", 2), ""][:3] if "." in b else ("", b, "")
        head: dict[str, Any] = {"kevnm": a, "knetwk": network, "kstnm": station, "khole": location}
        head |= {"dist": distance[row] / 1000, "az": azimuth[row], "baz": (onward[row] + 180) % 360}
        if both.geographic:
            head["gcarc"] = distance[row] / METRES_PER_DEGREE
        for name, key in (("latitude", "la"), ("longitude", "lo"), ("elevation", "el")):
            if name in both.columns:
                head["ev" + key], head["st" + key] = both.columns[name][[row, count + row]]
        headers.append(head)
    return headers


def _listed(variable: xr.Variable) -> dict[str, Any]:
    values = variable.values
    if values.dtype.kind == "M":
        data = np.datetime_as_string(values)
    else:
        data = np.where(np.isnan(values), None, values) if values.dtype.kind == "f" else values  # type: ignore[call-overload]
    dtype = "object" if values.dtype.kind in "OUT" else str(values.dtype)
    attrs = plain_attrs(variable.attrs)
    return {"dims": variable.dims, "dtype": dtype, "attrs": attrs, "data": data.tolist()}


def read(folder: Path, scratch: str | None, omissions: list[Omission]) -> xr.Dataset:
    """Read the cube back. A step whose file is lost or damaged is named, and has no data."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        if manifest["version"] != _VERSION or manifest["suffix"] not in ("sac", "mseed"):
            raise ValueError("a later version of noisecloud wrote it")
        variables = {
            name: (one["dims"], np.array(one["data"], one["dtype"]), one["attrs"])
            for name, one in manifest["variables"].items()
        }
        frame = xr.Dataset({"windows": variables.pop("windows")}, variables, manifest["attrs"])
        path_of, ccf_attrs = _paths(frame, manifest["suffix"]), manifest["ccf_attrs"]
        shape = (*frame["windows"].shape, frame.sizes["lag"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / MANIFEST} {damaged(MANIFEST, error).reason}.") from None

    reader = waveform_files.read_sac if manifest["suffix"] == "sac" else waveform_files.read_mseed
    spool = Spool(scratch)
    cells = np.flatnonzero(frame["windows"].values)
    offsets = np.full(cells.size, -1)
    for row, cell in enumerate(cells):
        name = path_of(*map(int, np.unravel_index(cell, shape[:3])))
        try:
            data = reader(folder / name)[0]
            if data.size != shape[3]:
                raise ValueError(f"{data.size} samples in place of {shape[3]}")
        except Exception as error:  # as in `guarded`
            omissions.append(damaged(name.as_posix(), error))
        else:
            offsets[row] = spool.add(data[None])[0]
    if cells.size and (offsets < 0).all():
        spool.discard()
        raise InputError(f"{folder} has none of its traces: {name} {omissions[-1].reason}.")
    cells, offsets = cells[offsets >= 0], offsets[offsets >= 0]
    counts = frame["windows"].values.reshape(-1)[cells].astype(np.int64)
    ccf, windows = spool.cube(cells, offsets, counts, shape)
    frame = frame.assign(windows=frame["windows"].copy(data=windows))
    return frame.assign(ccf=(DIMS, ccf, ccf_attrs))
