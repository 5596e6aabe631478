"""Correlations of MSNoise 1.6 and 2. The pickle `db.ini` is never opened."""

import contextlib
import functools
import logging
import re
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from noisecloud.core.times import DAY, SECOND, to_seconds
from noisecloud.exchange import netcdf, waveform_files
from noisecloud.exchange.traces import (
    Claim,
    FileTraces,
    Reader,
    TracesOrOmissions,
    check_size,
    label,
    lag_axis,
    nanoseconds,
    open_hdf5,
    place,
    values,
)

log = logging.getLogger(__name__)

_DATE = r"\d{4}-\d\d-\d\d"
_STACK = re.compile(rf"/\d\d+/\d{{3,}}_DAYS/\w\w/[^/_]*(_[^/_]+){{3}}/{_DATE}\.(MSEED|SAC)$")
_REFERENCE = re.compile(r"/\d\d+/REF/\w\w/[^/]+\.(MSEED|SAC)$")
_WINDOWS = re.compile(rf"/\d\d+(/[^/.]*\.[^/.]+){{2}}/\w\w/{_DATE}\.h5$")
_PAIR = r"[^/_]+_[^/_]+"
_VERSION_2 = re.compile(
    rf"/_output/(daily|all)/\w\w/{_PAIR}/{_DATE}\.nc$|/stack_\d+/_output/\w+_\w+/\w\w/{_PAIR}\.nc$"
)


def _claim_stack(path: Path) -> Iterator[Claim]:
    if _STACK.search(path.as_posix()):
        days = path.parts[-4]
        yield Claim(path.parents[3], days, 0 if days == "001_DAYS" else 2)
    elif _REFERENCE.search(path.as_posix()):
        yield Claim(path.parents[2], "REF", 3)


def _read_stack(path: Path, claim: Claim) -> TracesOrOmissions:
    """Read a day's stack, or a moving stack, which is dated by its last day as ours are."""
    if path.suffix == ".SAC" and path.with_suffix(".MSEED").exists():
        return  # the same samples, and only the miniSEED file counts its windows
    reference = claim.key == "REF"
    names = (path.stem if reference else path.parts[-2]).split("_")
    a, b = label(*names[:2]), label(*names[2:])
    component = path.parts[-2 if reference else -3]
    if path.suffix == ".SAC":
        data, header = waveform_files.read_sac(path)
        delta, windows = float(header["delta"]), 1
    else:
        data, delta, location = waveform_files.read_mseed(path)
        windows = max(int(location), 1) if location.isdigit() else 1
    if data.size % 2 == 0:
        raise ValueError(f"{data.size} samples, where MSNoise writes an odd number")
    positions, attrs = _project(claim.folder, a, b)
    days = 1 if reference else int(claim.key.removesuffix("_DAYS"))
    attrs |= {"step": 86400.0} | ({"source_stack": days * 86400.0} if days > 1 else {})
    time = 0 if reference else nanoseconds(path.stem)
    yield FileTraces(
        *(a, b, (component[0], component[1]), data, delta, data.size // 2, time, windows),
        positions=positions,
        attrs=attrs,
    )


def _claim_windows(path: Path) -> Iterator[Claim]:
    if _WINDOWS.search(path.as_posix()):
        yield Claim(path.parents[3], "windows", 1)


def _read_windows(path: Path, claim: Claim) -> TracesOrOmissions:
    """Read the table of `keep_all` with h5py, since pandas' own reader can unpickle."""
    a, b, component = path.parts[-4:-1]
    with open_hdf5(path) as file:
        lags, times, data = (
            values(file["data"][name]) for name in ("axis0", "axis1", "block0_values")
        )
    positions, attrs = _project(claim.folder, a, b)
    yield FileTraces(
        *(a, b, (component[0], component[1]), data, *lag_axis(lags), nanoseconds(times)),
        positions=positions,
        attrs=attrs,
    )


def _project(folder: Path, a: str, b: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the positions and the band of the filter in `folder`, if the project uses SQLite."""
    database = folder.parent.parent / "msnoise.sqlite"
    if not database.is_file():
        return {}, {}
    positions, bands = _database(database, database.stat().st_mtime_ns)
    band = bands.get(int(folder.name))
    return {name: positions.get(name, {}) for name in (a, b)}, {"band": band} if band else {}


@functools.lru_cache(maxsize=1)
def _database(path: Path, modified: int) -> tuple[dict[str, Any], dict[int, Any]]:
    try:
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            rows = db.execute("SELECT net, sta, X, Y, altitude, coordinates FROM stations")
            positions = {
                label(network, station): {"x": x, "y": y} if kind == "UTM" else place(y, x, z)
                for network, station, x, y, z, kind in rows
                if x or y  # MSNoise fills its table with zeros
            }
            filters = db.execute("SELECT ref, low, high FROM filters")
            return positions, {ref: (low, high) for ref, low, high in filters}
    except (sqlite3.Error, TypeError, AttributeError) as error:
        log.warning("%s gives no positions and no band: %s", path, error)
        return {}, {}


def _claim_version_2(path: Path) -> Iterator[Claim]:
    if match := _VERSION_2.search(path.as_posix()):
        if match[1]:
            yield Claim(path.parents[3], match[1], 0 if match[1] == "daily" else 1)
        else:
            yield Claim(path.parents[2], path.parts[-3], 2)


def _read_version_2(path: Path, claim: Claim) -> TracesOrOmissions:
    moving = claim.key not in ("daily", "all")
    pair, component = (path.stem, path.parts[-2]) if moving else path.parts[-2:-4:-1]
    a, b = (label(*name.split(".")) for name in pair.split("_"))
    with xr.open_dataset(path, engine=netcdf.engine(), decode_timedelta=False) as file:
        check_size(file["CCF"].nbytes)
        ccf = file["CCF"].transpose(..., "taxis").load()
    attrs = {}
    if claim.key == "daily":
        times, attrs = nanoseconds(path.stem), {"step": DAY / SECOND}
    else:
        times = nanoseconds(ccf["times"].values)
    if moving:
        # These stamps are the right edge of a stack; ours is the start of its last step.
        length, step = (to_seconds(part) for part in claim.key.split("_"))
        times = times - round(step * SECOND)
        attrs = {"step": step} | ({"source_stack": length} if length > step else {})
    axis = lag_axis(ccf["taxis"].values)
    yield FileTraces(
        *(a, b, (component[0], component[1]), ccf.values, *axis, times),
        dated="end" if claim.key == "all" else "start",
        attrs=attrs,
    )


READERS = (
    Reader("msnoise", _claim_stack, _read_stack),
    Reader("msnoise", _claim_windows, _read_windows),
    Reader("msnoise", _claim_version_2, _read_version_2),
)
