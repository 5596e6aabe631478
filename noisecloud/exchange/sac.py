"""Folders of SAC files, one correlation in each."""

import datetime as dt
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisecloud.archive.sac import reference_time
from noisecloud.core.omissions import Omission
from noisecloud.exchange.settings import PATTERN_FIELDS
from noisecloud.exchange.traces import (
    Claim,
    FileTraces,
    Reader,
    TracesOrOmissions,
    label,
    nanoseconds,
    place,
)
from noisecloud.exchange.waveform_files import read_sac

_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_CLOCK = r"(?:[T_](\d\d)[-:_]?(\d\d)(?:[-:_]?(\d\d))?)?"
_DATE = re.compile(rf"{_YEAR}[-._/]?(0[1-9]|1[0-2])[-._/]?([0-3]\d){_CLOCK}(?!\d)")
_DAY_OF_YEAR = re.compile(rf"{_YEAR}[-._/]?([0-3]\d\d)(?!\d)")
_EPOCH = re.compile(r"(?<![\d.])1\d{9}(?!\d)")
_SET = Claim(Path(), "SAC files", 9)


def _claim(path: Path) -> Iterator[Claim]:
    if path.suffix.lower() == ".sac":
        yield _SET


@functools.lru_cache(maxsize=1)
def _compiled(pattern: str) -> re.Pattern[str]:
    parts, seen = [], set()
    for part in re.split(r"(\{\w+\}|\*+)", pattern):
        if re.fullmatch(r"\{\w+\}", part):
            name = part[1:-1]
            parts.append(f"(?P={name})" if name in seen else f"(?P<{name}>{PATTERN_FIELDS[name]})")
            seen.add(name)
        else:
            parts.append("[^/]*?" if part.startswith("*") else re.escape(part))
    return re.compile(f"/{''.join(parts)}$")


def _read(path: Path, claim: Claim, pattern: str | None = None) -> TracesOrOmissions:
    """Read a file whose event is station a and whose station is b, as is the custom."""
    fields: dict[str, str] = {}
    if pattern:
        match = _compiled(pattern).search(path.as_posix())
        if not match:
            yield Omission("file", str(path), f"does not match the pattern {pattern!r}")
            return
        fields = match.groupdict()
    data, head = read_sac(path)
    a = fields.get("a") or head.get("kevnm", "")
    # A station needs one label on either side, so b gets as many codes as a has.
    codes = [head.get(key, "") for key in ("knetwk", "kstnm", "khole")]
    b = fields.get("b") or label(*(codes[: a.count(".") + 1] if "." in a else codes[1:2]))
    if not (a and (codes[1] or "b" in fields)):
        reason = "names no two stations in kevnm and kstnm; give a `pattern` with {a} and {b}"
        yield Omission("file", str(path), reason)
        return
    time = _time(path, fields, head)
    if time is None:
        reason = "has no date in its path or header, and is dated 1970-01-01; give a `pattern`"
        yield Omission("choice", str(path), reason)
    delta, begin = float(head["delta"]), float(head.get("b", 0))
    distance, *angles = (float(head.get(key, "nan")) for key in ("dist", "az", "baz"))
    counted = head.get("user0", 1) if head.get("kuser0") == "windows" else 1
    yield FileTraces(
        *(a, b, _channels(path, fields, head), data, delta),
        # ObsPy writes b = 0 unless it is told otherwise, so that says nothing about zero lag.
        zero=-begin / delta if begin < 0 else None,
        times=nanoseconds(time or dt.datetime(1970, 1, 1)),
        windows=int(fields.get("windows", counted)),
        positions={
            name: place(*(head.get(side + key) for key in ("la", "lo", "el")))
            for name, side in ((a, "ev"), (b, "st"))
        },
        path=(1000 * distance, angles[0], angles[1]),
    )


def _channels(path: Path, fields: dict[str, str], head: dict[str, Any]) -> tuple[str, str]:
    code = (fields.get("component") or head.get("kcmpnm", "")).strip().upper()
    if both := re.fullmatch(r"(\w{3})[-_.]?(\w{3})|(\w)[-_.]?(\w)", code):
        first, second = (part for part in both.groups() if part)
        return first, second
    named = [part for part in path.parts[:-4:-1] if re.fullmatch("[ZNERT]{2}", part)]
    named += re.findall(r"[-._]([ZNERT]{2})$", path.stem)
    # With one channel's code or none, the same channel at both stations is all that can be meant.
    code = named[0] if named else 2 * (code[-1:] or "Z")
    return code[0], code[1]


def _time(path: Path, fields: dict[str, str], head: dict[str, Any]) -> dt.datetime | None:
    """Take the date from the pattern, else the file's name, else the header, else its folders."""
    if "epoch" in fields:
        return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(fields["epoch"]))
    if "doy" in fields or "date" in fields:
        written = fields.get("date") or f"{fields['year']}.{fields['doy']:0>3}"
        if not (time := _date_in(written)):
            raise ValueError(f"{written!r} is no date")
        return time
    if time := _date_in(path.stem):
        return time
    if head.get("nzyear", 0) > 1970:
        return reference_time(head).replace(microsecond=0)
    return _date_in("/".join(path.parts[-4:-1]))


def _date_in(text: str) -> dt.datetime | None:
    if match := _DATE.search(text):
        year, month, day, hour, minute, second = map(int, match.groups("0"))
        return dt.datetime(year, month, day, hour, minute, second)
    if match := _DAY_OF_YEAR.search(text):
        return dt.datetime.strptime(match[1] + match[2], "%Y%j")
    if match := _EPOCH.search(text):
        return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(match[0]))
    return None


def matching(pattern: str) -> Reader:
    """Return a reader that also takes the files of any suffix that match `pattern`."""

    def claim(path: Path) -> Iterator[Claim]:
        return iter([_SET]) if _compiled(pattern).search(path.as_posix()) else _claim(path)

    return Reader("sac", claim, functools.partial(_read, pattern=pattern))


READERS = (Reader("sac", _claim, _read),)
