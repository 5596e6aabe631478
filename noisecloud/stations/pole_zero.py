"""SAC pole-zero files: the response from displacement to counts, with poles and zeros in rad/s."""

import datetime as dt
import math
import os
import re
from dataclasses import dataclass, field

import numpy as np

from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission, advice
from noisecloud.stations.inventory import (
    ALWAYS,
    ANY,
    FOREVER,
    Epoch,
    RawMetadata,
    Response,
    ResponseStage,
    StationSite,
    instant,
    label_of,
    location_code,
    si_sensitivity,
    si_units,
)
from noisecloud.tables.cells import to_dates

#: A line that only a pole-zero file has.
KEYWORD = re.compile(r"^[ \t]*(ZEROS|POLES)[ \t]+\d+\s*$", re.IGNORECASE | re.MULTILINE)
_MOST_ROOTS = 1000
# The names that rdseed, EarthScope's service, ObsPy and the USGS give each field of the comments.
_FIELDS = {
    "network": "NETWORK",
    "station": "STATION",
    "location": "LOCATION",
    "channel": "CHANNEL|COMPONENT",
    "start": "START|EFFECTIVE",
    "end": "END|ENDDATE",
    "latitude": "LATITUDE|LAT-SEED",
    "longitude": "LONGITUDE|LONG-SEED",
    "elevation": "ELEVATION|ELEV-SEED",
    "azimuth": "AZIMUTH",
    "dip": "DIP",
    "units": "INPUT UNIT",
    "sensitivity": "SENSITIVITY",
    "a0": "A0",
}
_COMMENT = re.compile(
    r"\*\s*(?:"
    + "|".join(f"(?P<{name}>{words})" for name, words in _FIELDS.items())
    + r")(?:\s*\((?P<note>\w+)\)\s*:|\s*:|\s|$)(?P<value>.*)",
    re.IGNORECASE,
)
_DAY = r"\d{4}\.\d{3}(?:\.\d\d){3}"
_NAMES = (
    r"SAC_PZs_(?P<network>[^_]*)_(?P<station>[^_]+)_(?P<channel>[^_.]{3})"
    r"(?:_(?P<location>__?|[^_.]*))?"
    # rdseed writes an open end as 99999.9999.24.60.60.
    rf"(?:_(?P<start>{_DAY})[.\d]*(?:_(?P<end>{_DAY})?[.\d]*)?)?",
    r"(?:SAC_?PZs?[._])?(?P<network>\w{0,2})\.(?P<station>\w+)\.(?:(?P<location>[\w-]{0,2})\.)?"
    r"(?P<channel>\w{3})",
)


@dataclass
class _PoleZeroBlock:
    """One epoch's lines. Zeros and poles that are counted but not listed lie at the origin."""

    fields: dict[str, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    roots: dict[str, list[complex]] = field(default_factory=lambda: {"ZEROS": [], "POLES": []})
    constant: float | None = None

    def number(self, name: str) -> float | None:
        try:
            value = float(self.fields.get(name, "").partition("(")[0])
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def padded(self, kind: str) -> bytes:
        missing = self.counts.get(kind, 0) - len(self.roots[kind])
        return np.array(self.roots[kind] + [0] * missing, complex).tobytes()


def read_pole_zero(text: str, name: str) -> RawMetadata:
    """Read a file of one or more epochs. Codes that its comments lack come from its name."""
    records = RawMetadata()
    for block in _blocks(text, name):
        if not {"station", "channel"} <= block.fields.keys():
            block.fields = _from_name(name) | block.fields
        records.add(_epoch(block, name))
    return records


def _blocks(text: str, name: str) -> list[_PoleZeroBlock]:
    blocks, kind = [_PoleZeroBlock()], ""
    for number, line in enumerate(text.split("\n"), 1):
        words, block = line.upper().split(), blocks[-1]
        comment = _COMMENT.match(line.strip())
        begun = block.counts or block.constant is not None
        again = words and (words[0] in block.counts or (words[0] == "CONSTANT" and block.constant))
        if (comment and begun) or again:
            blocks.append(block := _PoleZeroBlock())
        if comment:
            own = next(own for own in _FIELDS if comment[own])
            block.fields[own] = comment["value"].strip()
            block.fields[f"{own} note"] = (comment["note"] or "").upper()
        elif words and words[0][0] not in "*#":
            try:
                kind = _take(block, words, kind)
            except (ValueError, KeyError):
                raise InputError(
                    f"{name}, line {number}: {line.strip()[:40]!r} does not fit a SAC pole-zero "
                    "file. It has ZEROS n and POLES n, each with at most n lines of two numbers, "
                    "and a CONSTANT."
                ) from None
    return [block for block in blocks if block.counts]


def _take(block: _PoleZeroBlock, words: list[str], kind: str) -> str:
    """Add a line to a block, and return whether zeros or poles follow."""
    first, second = words
    if first in block.roots:
        block.counts[first] = int(second)
        if block.counts[first] > _MOST_ROOTS:
            raise ValueError(second)
        return first
    if first == "CONSTANT":
        block.constant = float(second.replace("D", "E"))
    elif len(block.roots[kind]) < block.counts[kind]:
        block.roots[kind].append(complex(*(float(word.replace("D", "E")) for word in words)))
    else:
        raise ValueError(first)
    return kind


def _from_name(name: str) -> dict[str, str]:
    stem = re.sub(r"(?i)(\.(sac_?)?pzs?|\.txt|\.gz)+$", "", os.path.basename(name))
    match = next(filter(None, (re.fullmatch(form, stem, re.IGNORECASE) for form in _NAMES)), None)
    if not match:
        raise InputError(
            f"{name} is a SAC pole-zero file that does not say which channel it is for. Name it "
            "SAC_PZs_NET_STA_CHA_LOC or NET.STA.LOC.CHA."
        )
    return {own: text for own, text in match.groupdict().items() if text is not None}


def _time(text: str, default: int, name: str) -> int:
    if re.fullmatch(_DAY, text):
        year, day, hour, minute, second = map(int, text.split("."))
        since = dt.timedelta(day - 1, 3600 * hour + 60 * minute + second)
        return instant(np.datetime64(f"{year:04}") + np.timedelta64(since), default)
    open_end = text.lower().startswith("no ending")
    return default if open_end else instant(to_dates([text], lambda _: name)[0], default)


def _dip(block: _PoleZeroBlock) -> float | None:
    """Return SEED's dip. Some programs write SAC's inclination, 0 for up, under that name."""
    value, note = block.number("dip"), block.fields.get("dip note")
    if value is None or value < 0 or note == "SEED":
        return value
    by_sac = note == "SAC" or block.fields.get("station note") == "KSTNM" or value > 90
    # Otherwise take the reading that lies nearer to what the channel's code says.
    upright = block.fields["channel"][-1:] == "Z"
    return value - 90 if by_sac or upright == (value < 45) else value


def _epoch(block: _PoleZeroBlock, name: str) -> RawMetadata:
    fields = block.fields
    network, station = fields.get("network", ""), fields["station"].replace(".", "_")
    location = location_code(fields.get("location", ANY)).strip("_")
    seed_id = ".".join([network, station, location, fields["channel"]])
    if not block.constant:
        raise InputError(f"{name} has no CONSTANT for {seed_id}. Fetch the pole-zero file again.")
    start = _time(fields.get("start", ""), ALWAYS, name)
    end = _time(fields.get("end", ""), FOREVER, name)
    units = fields.get("units", "").upper() or "M"
    stage = ResponseStage(
        "laplace", block.constant, None, block.padded("ZEROS"), block.padded("POLES")
    )
    stated = re.search(r"\((.*)\)", fields.get("sensitivity", ""))
    gain = si_sensitivity(block.number("sensitivity"), stated and stated[1])
    angles = block.number("azimuth"), _dip(block)
    epoch = Epoch(seed_id, start, end, *angles, *gain, Response((stage,), units, None))
    east, north, up = (
        math.nan if (value := block.number(own)) is None else value
        for own in ("longitude", "latitude", "elevation")
    )
    label = label_of(network, station, location.strip(ANY))
    site = StationSite(label, east, north, up, name, True, start, end, seed_id)
    return RawMetadata([site], [epoch], _doubts(block, epoch, units))


def _doubts(block: _PoleZeroBlock, epoch: Epoch, units: str) -> list[Omission]:
    if "units" not in block.fields:
        seen, done = "its pole-zero file states no unit", "it is read as counts per metre"
        remedy = "for another unit, add a line such as '* INPUT UNIT : NM'"
        return [advice(epoch.seed_id, seen=seen, done=done, remedy=remedy)]
    stated = (block.number("a0") or 0) * (epoch.sensitivity or 0)
    ratio = (block.constant or 0) * si_units(units)[1] / stated if stated else 1
    if abs(ratio - 1) <= 0.05:
        return []
    seen = f"its CONSTANT is {ratio:.3g} times A0 times its stated sensitivity"
    done, remedy = 'response = "velocity" follows the CONSTANT', "correct the one that is wrong"
    return [advice(epoch.seed_id, seen=seen, done=done, remedy=remedy)]
