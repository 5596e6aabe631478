"""Correlations and stacks of NoisePy, in its ASDF, numpy and Zarr stores."""

import datetime as dt
import io
import json
import re
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.times import SECOND
from noisecloud.exchange.traces import (
    Claim,
    FileTraces,
    Reader,
    TracesOrOmissions,
    check_size,
    each_dataset,
    guarded,
    label,
    nanoseconds,
    open_hdf5,
    place,
    values,
)

_STAMP = r"\d{4}(?:_\d\d){5}"
_SPAN = re.compile(rf"/({_STAMP})T({_STAMP})(\.h5|\.tar\.gz|/\.zarray)$")
# Older versions name a stack by its pair, and not by its span of time.
_PAIR = re.compile(r"/([^/_.]*\.[^/_]+)_([^/_.]*\.[^/_]+)\.h5$")
_CORRELATIONS = "correlations"
_ADVICE = "NoisePy's stores keep it in SOURCE/RECEIVER/, each named NET.STA"


def _key(name: str) -> str:
    """Name the set of a stack, or of an ASDF group."""
    if name.startswith("Allstack"):
        return name
    return "substacks" if re.fullmatch(r"T\d+", name) else _CORRELATIONS


def _entry_key(entry: Sequence[Any]) -> str:
    return _key(entry[1]) if len(entry) == 3 else _CORRELATIONS


def _claim(path: Path) -> Iterator[Claim]:
    pair = _PAIR.search(path.as_posix())
    if not (pair or _SPAN.search(path.as_posix())):
        return
    if path.suffix == ".h5":
        with open_hdf5(path) as file:
            keys = {_key(name) for name in file.get("AuxiliaryData", ()) if name != "Progress"}
    else:
        keys = {_entry_key(entry) for entry in _entries(path)}
    for key in sorted(keys - {_CORRELATIONS} if pair else keys):
        if pair:
            folder = path.parents[path.parent.name == pair[1]]
        else:
            flat = path.suffix == ".h5" and key == _CORRELATIONS
            folder = path.parent if flat else _item(path).parents[2]
        yield Claim(folder, key, {_CORRELATIONS: 0, "substacks": 1}.get(key, 2))


def _item(path: Path) -> Path:
    return path.parent if path.name == ".zarray" else path


def _member(path: Path, name: str) -> bytes:
    """Read one member of an archive into memory. Nothing is extracted."""
    with tarfile.open(path, "r|gz") as archive:
        for member in archive:
            check_size(member.size)
            if member.name == name and member.isfile() and (file := archive.extractfile(member)):
                return file.read()
    raise KeyError(name)


def _entries(path: Path) -> list[list[Any]]:
    is_zarr = path.name == ".zarray"
    content = path.with_name(".zattrs").read_bytes() if is_zarr else _member(path, "params.json")
    return json.loads(content)["metadata"]


def _array(path: Path) -> NDArray[Any]:
    if path.name != ".zarray":
        return np.load(io.BytesIO(_member(path, "array.npy")), allow_pickle=False)
    import zarr

    # Zarr would run any codec that the file names, and one of them unpickles.
    head = json.loads(path.read_bytes())
    codec = (head["compressor"] or {"id": "blosc"})["id"]
    if head["filters"] or codec not in ("blosc", "zstd", "zlib", "gzip", "lz4"):
        raise ValueError("it uses a codec that NoisePy does not write")
    array = zarr.open_array(path.parent, mode="r", zarr_format=2)
    if array.nchunks_initialized < array.nchunks:
        raise ValueError("a chunk of it is missing")
    return values(array)


def _read(path: Path, claim: Claim) -> TracesOrOmissions:
    if pair := _PAIR.search(path.as_posix()):
        span, named = None, pair.groups()
    else:
        stamps = _SPAN.findall(path.as_posix())[0][:2]
        span = nanoseconds([dt.datetime.strptime(stamp, "%Y_%m_%d_%H_%M_%S") for stamp in stamps])
        named = _item(path).parts[-3:-1]

    def from_asdf(dataset: Any) -> TracesOrOmissions:
        group, name = dataset.name.split("/")[-2:]
        if claim.key == _CORRELATIONS:
            stations, codes = group.split("_"), _codes(name)
            yield from _traces(stations, codes, values(dataset), dataset.attrs, span, claim.key)
        else:
            yield from _traces(named, [name], values(dataset), dataset.attrs, span, claim.key)

    if path.suffix == ".h5":
        with open_hdf5(path) as file:
            for name, group in file["AuxiliaryData"].items():
                if name != "Progress" and _key(name) == claim.key:
                    yield from each_dataset(group, path, from_asdf)
        return
    for entry, data in zip(_entries(path), _array(path), strict=True):
        if _entry_key(entry) == claim.key:
            found = _traces(named, entry[:-1], data, entry[-1], span, claim.key)
            yield from guarded(f"{path}:{entry[0]}", found)


def _codes(name: str) -> list[str]:
    """Split CHA_CHA, where each channel may be followed by a location."""
    match = re.fullmatch(r"([^_]{3})(?:_([^_]{0,2}))?_([^_]{3})(?:_([^_]{0,2}))?", name)
    if not match:
        raise ValueError(f"{name!r} names no two channels")
    return list(match.groups(""))


def _traces(
    stations: Sequence[str],
    codes: Sequence[str],
    data: NDArray[Any],
    params: Mapping[str, Any],
    span: NDArray[np.int64] | None,
    key: str,
) -> TracesOrOmissions:
    """Read one pair of channels. `codes`: channel and location twice, or a stack's component."""
    if len(stations) != 2 or not all("." in name for name in stations):
        raise ValueError(f"its stations are unknown; {_ADVICE}")
    if key == _CORRELATIONS:
        a, b = label(stations[0], codes[1].upper()), label(stations[1], codes[3].upper())
        channels = (codes[0].upper(), codes[2].upper())
    elif codes[0] == "ZZ_R":
        return  # the copy of ZZ that the rotation makes
    else:
        (a, b), channels = stations, (codes[0][0], codes[0][1])
    windows = np.atleast_1d(params["ngood"])
    # The packed stores pad each pair of channels with NaN.
    data = np.atleast_2d(data)[: windows.size]
    if (filled := np.flatnonzero(~np.isnan(data).all(axis=0))).size:
        data = data[:, : filled[-1] + 1]
    attrs = {}
    whole = key.startswith("Allstack") or (key == _CORRELATIONS and not params["substack"])
    if whole and span is not None:
        times, attrs = span[:1], {"step": float(span[1] - span[0]) / SECOND}
    else:
        seconds = np.rint(np.atleast_1d(params["time"]).astype(float))
        # Stacks pass their time through float32, which rounds it to 128 s. Steps are multiples
        # of 150 s in practice, and only one such multiple lies that near.
        rounded = (seconds % 128 == 0) & ((windows > 1) | (key != _CORRELATIONS))
        seconds = np.where(rounded, np.rint(seconds / 150) * 150, seconds)
        times = nanoseconds(seconds.astype(np.int64).astype("datetime64[s]"))
    positions = {
        name: place(*(np.float32(params[axis + side]) for axis in ("lat", "lon")))
        for name, side in ((a, "S"), (b, "R"))
        if "lat" + side in params
    }
    # NoisePy cuts its lags with an axis that is one sample out.
    zero = data.shape[1] // 2 + 1
    yield FileTraces(
        *(a, b, channels, data, float(params["dt"]), zero, times, windows),
        dated="whole" if whole and span is None else "start",
        positions=positions,
        attrs=attrs,
    )


READERS = (Reader("noisepy", _claim, _read),)
