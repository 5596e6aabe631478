"""SAC, versions 6 and 7: headers, and binary samples (SAC user guide, "SAC data file format")."""

import datetime as dt
import re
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
_UNSET_TEXT = re.compile(rb"(^|\s)\s*-12345(\.0*)?\s*$")
_FOOTER = 22 * 8
# Places among the header's 70 floats, 40 integers and 24 words of 8 letters.
_FLOATS = {"delta": 0, "b": 5, "stla": 31, "stlo": 32, "stel": 33, "evla": 35, "evlo": 36}
_FLOATS |= {"evel": 37, "user0": 40, "dist": 50, "az": 51, "baz": 52, "cmpaz": 57, "cmpinc": 58}
_INTEGERS = {"nzyear": 0, "nzjday": 1, "nzhour": 2, "nzmin": 3, "nzsec": 4, "nzmsec": 5}
_INTEGERS |= {"nvhdr": 6, "npts": 9, "iftype": 15, "idep": 16, "leven": 35}
_WORDS = {"kstnm": 0, "kevnm": 1, "khole": 3, "kuser0": 17, "kcmpnm": 20, "knetwk": 21}
_QUANTITIES = {6: "displacement", 7: "velocity", 8: "acceleration"}


def byte_order(head: memoryview, size: int = 0) -> str | None:
    """Return "<" or ">" if `head` starts a binary SAC file, and otherwise None.

    size: the bytes of a file that is known to be SAC. Its header may then state any version, as
        those of home-made writers do, and the order is that in which its samples fill it best.
    """
    counts = {}
    for order in "<>" if len(head) >= HEADER else "":
        integers = np.frombuffer(head, order + "i4", 40, 280).tolist()
        if integers[6] in (6, 7) and integers[9] >= 0 and integers[35] in (0, 1, UNSET):
            return order
        if HEADER < HEADER + 4 * integers[9] <= size:
            counts[order] = integers[9], 0 < integers[6] < 20
    return max(counts, key=counts.__getitem__, default=None)


def read_header(head: bytes | memoryview, size: int = 0) -> dict[str, Any] | None:
    """Return the fields that a binary or alphanumeric header sets; None if `head` is neither.

    Besides SAC's own names there is "seed_id". `size` is as for `byte_order`.
    """
    if order := byte_order(memoryview(head), size):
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
    words = [letters[at : at + 8] for at in range(0, len(letters), 8)]
    words[1] += words[2]  # The event's name is two words long.
    header: dict[str, Any] = {name: floats[at] for name, at in _FLOATS.items()}
    header |= {name: integers[at] for name, at in _INTEGERS.items()}
    header |= {name: _text(words[at]) or UNSET for name, at in _WORDS.items()}
    header = {name: value for name, value in header.items() if value != UNSET}
    codes = (header.get(name, "") for name in ("knetwk", "kstnm", "khole", "kcmpnm"))
    return header | {"seed_id": seed_id(*codes)}


def _text(word: bytes) -> str:
    """Return a field up to its NUL, behind which programs in C leave stray bytes; "" if unset."""
    # Either half of the event's name may be marked as unset.
    text = _UNSET_TEXT.sub(b"", _UNSET_TEXT.sub(b"", word.partition(b"\0")[0]))
    return text.strip().decode("ascii", "replace")


def reference_time(header: Mapping[str, Any]) -> dt.datetime:
    """Return the instant from which the header's times count; 1970 if it has no date."""
    if "nzyear" not in header:
        return dt.datetime(1970, 1, 1)
    year = header["nzyear"]
    return dt.datetime(year + 1900 * (0 <= year < 100), 1, 1) + dt.timedelta(
        days=header["nzjday"] - 1,
        hours=header.get("nzhour", 0),
        minutes=header.get("nzmin", 0),
        seconds=header.get("nzsec", 0),
        milliseconds=header.get("nzmsec", 0),
    )


def start_of(header: Mapping[str, Any]) -> int | None:
    """Return the first sample's time (ns), or None if it is invalid."""
    try:
        return start_ns(reference_time(header)) + round(float(header.get("b", 0)) * SECOND)
    except (KeyError, ValueError, OverflowError):
        return None


def is_time_series(header: Mapping[str, Any]) -> bool:
    """Whether the file holds evenly spaced samples in time."""
    return bool(header.get("iftype", 1) == 1 and header.get("leven", 1))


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
    if not is_time_series(header):
        return FileRecords(problems=["it is SAC, but no evenly sampled time series"])

    stated = header["npts"]
    count = min(stated, (size - HEADER) // 4)
    if header["nvhdr"] == 7 and size >= HEADER + 4 * stated + _FOOTER:
        footer = fetch(HEADER + 4 * stated, HEADER + 4 * stated + 16)
        exact = zip(("delta", "b"), np.frombuffer(footer, order + "f8").tolist(), strict=True)
        header |= {name: value for name, value in exact if value != UNSET}
    rate, start = true_rate(float(header.get("delta", 0))), start_of(header)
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
