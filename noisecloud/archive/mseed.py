"""Decode miniSEED with libmseed: any choice of records in one call, straight into an array."""

import functools
import itertools
import re

import numpy as np

from noisecloud.archive import libmseed
from noisecloud.archive.mseed_headers import STEIM1, SWAP_PAYLOAD, Headers
from noisecloud.archive.records import BAD_TIMES, FileRecords, RecordTable, Samples, plausible
from noisecloud.kernels import kernel

TEXT, STEIM2 = 0, 11
_INTEGERS, _FLOATS = (1, 3, STEIM1, STEIM2, 16, 30, 32), (4, 12, 13, 14)
_TYPES = dict.fromkeys(_INTEGERS, "i4") | dict.fromkeys(_FLOATS, "f4") | {5: "f8"}
# Bytes for each sample, at the least: a header cannot claim more than its record can hold.
# It is 0 for an encoding that cannot be read.
_WIDTHS = np.zeros(256)
_WIDTHS[list(_TYPES)] = 2
_WIDTHS[[3, 4, 5, STEIM1, STEIM2, 12]] = 4, 4, 8, 1, 4 / 7, 3
_START = re.compile(rb"[\d \x00]{6}[DRQM][ \x00]|\d{6}V[ *]0|MS\x03")


def is_mseed(head: memoryview) -> bool:
    """Whether a file that starts with `head` is miniSEED or SEED, even with a damaged start."""
    starts = _START.match(head)
    if starts and (len(head) < 128 or head[6:7] == b"V" or head[8:20] != bytes(12)):
        return True
    found = Headers(head)
    return bool(len(found.table) or found.cut) if starts else len(found.table) > 1


def read_mseed(buffer: memoryview) -> FileRecords:
    """Index the whole records in `buffer`."""
    found = Headers(buffer)
    table, problems = usable(found.table, found.junk, found.cut)
    return FileRecords(found.ids, table, functools.partial(_decode, buffer), problems)


def usable(table: RecordTable, junk: int, cut: int) -> tuple[RecordTable, list[str]]:
    """Keep the records that hold a time series, and say what else was found."""
    problems = []
    if junk:
        problems.append(f"{junk} bytes are damaged, no miniSEED, or have {BAD_TIMES}")
    if cut:
        problems.append(f"it ends {cut} bytes into a record: truncated, or still being written")
    series = (table["count"] > 0) & (table["encoding"] != TEXT) & (table["rate"] != 0)
    if len(table) and not series.any():
        problems.append("it holds only text or empty records, such as a log")
    width = _WIDTHS[table["encoding"] & 255]
    fits = (table["data"] >= 40) & (table["count"] * width <= table["length"] - table["data"])
    for good, fault in [
        (width > 0, "an encoding that libmseed cannot read"),
        (fits, "more samples than fit into them"),
        (plausible(table["start"], table["rate"], table["count"]), BAD_TIMES),
    ]:
        if bad := np.count_nonzero(series & ~good):
            problems.append(f"{bad} records have {fault}")
        series &= good
    return table if series.all() else table[series], problems


def _fail_check(raw: Samples, rows: RecordTable, last: Samples) -> Samples:
    """Tell which Steim records do not end on the value that their first frame announces."""
    steim = (rows["encoding"] == STEIM1) | (rows["encoding"] == STEIM2)
    at = np.where(steim, rows["offset"] + rows["data"] + 8, 0)
    stated = raw[np.minimum(at[:, None] + np.arange(4), raw.size - 1)].view(np.int32)[:, 0]
    stated = np.where(rows["swap"] & SWAP_PAYLOAD, stated.byteswap(), stated)
    failed = steim & (stated != last)
    # Some recorders never fill that value in.
    return failed & (failed.mean() < 0.9 or len(rows) < 3) & (stated != 0)


def _unpack_steim(raw: Samples, rows: RecordTable, out: Samples) -> bool:
    """Decode sound, big-endian Steim records of one kind; False leaves the rest to libmseed."""
    steim, encoding = kernel("steim"), int(rows["encoding"][0])
    if not steim or encoding not in (STEIM1, STEIM2) or not (rows["swap"] & SWAP_PAYLOAD).all():
        return False
    start, version = rows["offset"], 1 if encoding == STEIM1 else 2
    frames = np.stack([start + rows["data"], start + rows["length"], rows["count"]], axis=1)
    return steim(raw, raw.size, frames, len(rows), version, out, out.size) == out.size


def _decode(buffer: memoryview, rows: RecordTable) -> tuple[Samples, int]:
    raw, unpack = np.frombuffer(buffer, np.uint8), libmseed.reader_class()(buffer).unpack
    edges = np.concatenate([[0], np.cumsum(rows["count"])])
    changes = np.flatnonzero(np.diff(rows["encoding"])) + 1
    parts, damaged = [], np.zeros(len(rows), bool)
    for first, end in itertools.pairwise([0, *changes, len(rows)]):
        out = np.empty(edges[end] - edges[first], _TYPES[int(rows["encoding"][first])])
        if not (_unpack_steim(raw, rows[first:end], out) or unpack(rows[first:end], out)):
            for row in range(first, end):
                own = out[edges[row] - edges[first] : edges[row + 1] - edges[first]]
                damaged[row] = not unpack(rows[row : row + 1], own)
        parts.append(out)
    samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
    damaged |= _fail_check(raw, rows, samples[edges[1:] - 1])
    if damaged.any():
        samples = np.where(np.repeat(damaged, rows["count"]), np.nan, samples)
    return samples, int(damaged.sum())
