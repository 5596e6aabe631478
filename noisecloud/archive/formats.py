"""Tell a waveform file's format from its content, and open it as records."""

import functools
import os
import re
import tempfile
import threading
import warnings
import zlib
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

import numpy as np

from noisecloud.archive import sac
from noisecloud.archive.mseed import is_mseed, read_mseed
from noisecloud.archive.records import FileRecords, SampleRun, from_series, seed_id

Fetch = Callable[[int, int], memoryview]

HEAD = 1 << 16
#: The most bytes of a file that cannot be read in parts: gzipped, or neither miniSEED nor SAC.
LARGEST = 1 << 30
#: A gzipped file may unpack to this many times its size, or else to `ALWAYS_UNPACKED` bytes.
MOST_INFLATION, ALWAYS_UNPACKED = 200, 1 << 27
FOREIGN = "it is in no known waveform format"
# Asking ObsPy about a file takes a second for the import alone.
_DOCUMENT = re.compile(
    r"\.(cfg|csv|dataless|db|docx|html|ini|ipynb|jpg|json|kml|log|md|nc|np[yz]|pdf|png|py|resp|sh"
    r"|sqlite|svg|toml|tsv|xlsx|xml|ya?ml)$|(^|/)(licen[cs]e|readme)[^/]*$",
    re.IGNORECASE,
)
# PICKLE would run code from the file. The others are read by the modules beside this one.
_NOT_OBSPY = frozenset({"PICKLE", "MSEED", "SAC"})
# ObsPy's readers share C globals and the warning filters.
_OBSPY = threading.Lock()


def kind_of(head: memoryview) -> str:
    """Return "gzip", "sac", "mseed" or "other", from the first `HEAD` bytes."""
    if head[:3] == b"\x1f\x8b\x08":
        return "gzip"
    if sac.byte_order(head):
        return "sac"
    return "mseed" if is_mseed(head) else "other"


def in_memory(data: memoryview) -> Fetch:
    """Return a `fetch` over bytes that are at hand."""
    return lambda first, end: data[first:end]


def open_records(fetch: Fetch, size: int, name: str, path: str | None = None) -> FileRecords:
    """Index a file of any format; what is wrong with its content is in the result's `problems`.

    `fetch(first, end)` returns its bytes. `path` is its place on disk, if it has one: some
    formats keep their samples in a second file.
    """
    kind = kind_of(fetch(0, min(size, HEAD)))
    problems: list[str] = []
    if kind in ("gzip", "other") and size > LARGEST:
        return FileRecords(
            problems=[f"it is over {LARGEST >> 30} GiB, and neither miniSEED nor SAC"]
        )
    if kind == "gzip":
        data, problems = _gunzip(fetch(0, size))
        if not data and problems:
            return FileRecords(problems=problems)
        fetch, size, name, path = in_memory(data), len(data), name.removesuffix(".gz"), None
        kind = kind_of(data[:HEAD])
    if not size:
        records = FileRecords(problems=["it is empty"])
    elif kind == "mseed":
        records = read_mseed(fetch(0, size))
    elif kind == "sac":
        records = sac.read_sac(fetch, size)
    elif _DOCUMENT.search(name):
        records = FileRecords(problems=[FOREIGN])
    elif path:
        records = _read_with_obspy(path)
    else:
        with tempfile.TemporaryDirectory() as folder:
            with open(path := os.path.join(folder, "waveform"), "wb") as file:
                file.write(fetch(0, size))
            records = _read_with_obspy(path)
    records.problems += problems
    if not len(records.table) and not records.problems:
        records.problems.append("it holds no samples")
    return records


def _gunzip(packed: memoryview) -> tuple[memoryview, list[str]]:
    """Unpack all members, or as much as precedes the point where the file was cut."""
    data, member, position = bytearray(), zlib.decompressobj(31), 0
    while position < len(packed):
        if member.eof:
            if packed[position : position + 2] != b"\x1f\x8b":
                break
            member = zlib.decompressobj(31)
        piece = packed[position : position + HEAD]
        limit = min(max(MOST_INFLATION * (position + len(piece)), ALWAYS_UNPACKED), LARGEST)
        try:
            data += member.decompress(piece, max(limit + 1 - len(data), 1))
        except zlib.error as error:
            return memoryview(b""), [f"its gzip data are damaged ({error})"]
        if len(data) > limit:
            return memoryview(b""), [f"it unpacks to over {limit >> 20} MiB; unpack it yourself"]
        position += len(piece) - len(member.unused_data)
    return memoryview(data), [] if member.eof else ["its gzip data are truncated"]


@functools.cache
def _obspy_readers() -> list[tuple[str, Any]]:
    from obspy.core.util.base import ENTRY_POINTS

    plugins = entry_points()
    return [
        (name, plugins.select(group=f"obspy.plugin.waveform.{name}"))
        for name in ENTRY_POINTS["waveform"]
        if name not in _NOT_OBSPY
    ]


def _claims(plugin: Any, path: str) -> bool:
    try:
        return bool(plugin["isFormat"].load()(path))
    except Exception:
        return False


def _read_with_obspy(path: str) -> FileRecords:
    """Call ObsPy's readers one by one: `obspy.read` would also try to unpickle the file."""
    with _OBSPY, warnings.catch_warnings(action="ignore"):
        open(path, "rb").close()  # A file that cannot be opened is not a foreign one.
        found = next((reader for reader in _obspy_readers() if _claims(reader[1], path)), None)
        if found is None:
            return FileRecords(problems=[FOREIGN])
        try:
            stream = found[1]["readFormat"].load()(path)
        except Exception as error:
            cause = " ".join(str(error).replace(path, "").split())[:120]
            return FileRecords(problems=[f"it looks like {found[0]}, but cannot be read: {cause}"])
    # SEG-2 and SEG-Y name no stations: traces recorded side by side are told apart by number.
    unnamed = [trace.stats for trace in stream if not trace.stats.station]
    if len({(stats.channel, stats.starttime.ns) for stats in unnamed}) < len(unnamed):
        for number, stats in enumerate(unnamed, 1):
            stats.station = f"{number:03d}"
    series = [
        SampleRun(
            seed_id(*(trace.stats[key] for key in ("network", "station", "location", "channel"))),
            trace.stats.starttime.ns,
            trace.stats.sampling_rate,
            len(trace.data),
            functools.partial(_part, trace.data),
        )
        for trace in stream
        if trace.data.dtype.kind in "iuf"
    ]
    records = from_series(series)
    if len(stream) and "sac" in stream[0].stats:
        records.site = sac.site_of(stream[0].stats.sac)
    return records


def _part(samples: Any, first: int, end: int) -> Any:
    return np.ma.filled(samples[first:end].astype(np.float64), np.nan)
