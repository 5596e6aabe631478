"""SAC, versions 6 and 7: headers, and binary samples (SAC user guide, "SAC data file format")."""

import datetime as dt
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from noisecloud.archive.records import (
    BAD_TIMES,
    FileRecords,
    HeaderSite,
    SampleRun,
    from_series,
    seed_id,
)
from noisecloud.core.times import SECOND, start_ns

HEADER = 632
UNSET = -12345
_FOOTER = 22 * 8
# Places among the header's 70 floats, 40 integers and 24 words of 8 letters.
_FLOATS = {"delta": 0, "b": 5, "stla": 31, "stlo": 32, "stel": 33, "cmpaz": 57, "cmpinc": 58}
_INTEGERS = {"nvhdr": 6, "npts": 9, "iftype": 15, "idep": 16, "leven": 35}
_CODES = (21, 0, 3, 20)  # knetwk, kstnm, khole, kcmpnm
_QUANTITIES = {6: "displacement", 7: "velocity", 8: "acceleration"}


def byte_order(head: memoryview) -> str | None:
    """Return "<" or ">" if `head` starts a binary SAC file, and otherwise None."""
    for order in "<>" if len(head) >= HEADER else "":
        integers = np.frombuffer(head, order + "i4", 40, 280)
        if integers[6] in (6, 7) and integers[9] >= 0 and integers[35] in (0, 1, UNSET):
            return order
    return None


def read_header(head: bytes | memoryview) -> dict[str, Any] | None:
    """Return the fields of a binary or alphanumeric header, or None if `head` starts neither.

    Besides SAC's own names there are "date" (nzyear to nzmsec) and "seed_id".
    """
    if order := byte_order(memoryview(head)):
        floats = np.frombuffer(head, order + "f4", 70)
        integers = np.frombuffer(head, order + "i4", 40, 280).tolist()
        letters = bytes(head[440:HEADER])
    else:
        lines = bytes(head).splitlines()[:30]
        try:
            floats = np.array(b" ".join(lines[:14]).split(), np.float32)
            integers = [int(word) for word in b" ".join(lines[14:22]).split()]
        except ValueError:
            return None
        if (floats.size, len(integers), len(lines)) != (70, 40, 30) or integers[6] not in (6, 7):
            return None
        letters = b"".join(line.ljust(24)[:24] for line in lines[22:])
    words = (letters[8 * at : 8 * at + 8].partition(b"\0")[0].strip() for at in _CODES)
    codes = ("" if word == b"-12345" else word.decode("ascii", "replace") for word in words)
    return {
        **{name: floats[at] for name, at in _FLOATS.items()},
        **{name: integers[at] for name, at in _INTEGERS.items()},
        "date": integers[:6],
        "seed_id": seed_id(*codes),
    }


def start_of(header: Mapping[str, Any]) -> int | None:
    """Return the first sample's time (ns), counted from 1970 without a date; None if invalid."""
    year, day, hour, minute, second, milli = header["date"]
    try:
        start = 0 if header["b"] == UNSET else round(float(header["b"]) * SECOND)
        if year != UNSET:
            start += start_ns(dt.date(year + 1900 * (0 <= year < 100), 1, 1)) + milli * 10**6
            start += ((((day - 1) * 24 + hour) * 60 + minute) * 60 + second) * SECOND
    except (ValueError, OverflowError):
        return None
    return start


def true_rate(delta: float) -> float:
    """Return the simplest rate (Hz) whose interval float32 cannot tell from `delta` (s)."""
    if not 0 < delta < np.inf:
        return 0.0
    for digits in range(6):
        for rate in (float(f"{1 / delta:.{digits}e}"), 1 / float(f"{delta:.{digits}e}")):
            if abs(rate * delta - 1) < 2e-7:
                return rate
    return 1 / delta


def site_of(header: Mapping[str, Any]) -> HeaderSite:
    """Take position, orientation and units from a SAC header."""
    stla, stlo, stel, cmpaz, cmpinc = (
        # Through text, so that the float32 of 35.67264 gives 35.67264.
        float(str(value)) if value != UNSET and np.isfinite(value) else None
        for value in (header.get(key, UNSET) for key in ("stla", "stlo", "stel", "cmpaz", "cmpinc"))
    )
    if stla is None or stlo is None or abs(stla) > 90 or abs(stlo) > 360:
        stla = stlo = stel = None
    dip = None if cmpinc is None else cmpinc - 90
    return HeaderSite(stla, stlo, stel, cmpaz, dip, _QUANTITIES.get(int(header.get("idep", 0)), ""))


def read_sac(fetch: Callable[[int, int], memoryview], size: int) -> FileRecords:
    """Index a binary file of `size` bytes, of which `fetch(first, end)` returns any part."""
    head = fetch(0, HEADER)
    order, header = byte_order(head), read_header(head)
    assert order and header
    if header["iftype"] not in (1, UNSET) or header["leven"] == 0:
        return FileRecords(problems=["it is SAC, but no evenly sampled time series"])

    stated = header["npts"]
    count = min(stated, (size - HEADER) // 4)
    if header["nvhdr"] == 7 and size >= HEADER + 4 * stated + _FOOTER:
        footer = fetch(HEADER + 4 * stated, HEADER + 4 * stated + 16)
        header["delta"], header["b"] = np.frombuffer(footer, order + "f8").tolist()
    rate, start = true_rate(float(header["delta"])), start_of(header)
    if start is None:
        return FileRecords(problems=[f"it has {BAD_TIMES}"])

    def load(first: int, end: int) -> Any:
        samples = np.frombuffer(fetch(HEADER + 4 * first, HEADER + 4 * end), order + "f4")
        return samples.astype(np.float32, copy=False)

    records = from_series([SampleRun(header["seed_id"], start, rate, count, load)])
    records.site = site_of(header)
    if count < stated:
        records.problems.append(f"it is truncated: {count} of {stated} samples are there")
    return records
