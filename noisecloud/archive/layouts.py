"""What the path of a file says about its content, in the usual layouts or the user's own."""

import datetime as dt
import functools
import itertools
import re
import sys
from collections.abc import Iterable
from typing import NamedTuple

from noisecloud.core.errors import suggest
from noisecloud.core.times import DAY, FIRST_YEAR, LAST_YEAR, start_ns

_CODE = r"[A-Za-z0-9-]"
_FIELDS = {
    "network": f"{_CODE}*",
    "station": f"{_CODE}+",
    "location": f"{_CODE}*",
    "channel": f"{_CODE}+",
    "year": r"\d{4}",
    "month": r"\d\d",
    "day": r"\d\d",
    "doy": r"\d{3}",
    "hour": r"\d\d?",
}
_SDS_NAME = "{network}.{station}.{location}.{channel}.?.{year}.{doy}"
_KNOWN = {
    "SDS": "{year}/{network}/{station}/{channel}.?/" + _SDS_NAME,
    "BUD": "{network}/{station}/{station}.{network}.{location}.{channel}.{year}.{doy}",
    "IDDS": "{year}/{network}/{station}/{channel}.?/{doy}/" + _SDS_NAME + ".{hour}",
    "PDF": "{year}/{station}/{channel}.?/" + _SDS_NAME,
    "SCEDC": "{year}/{year}_{doy}/{network:2}{station:5}{channel:3}{location:2}_{year}{doy}.ms",
    "NCEDC": "{network}/{year}/{year}.{doy}/"
    "{station}.{network}.{channel}.{location}.?.{year}.{doy}",
    "GeoNet": "{year}/{year}.{doy}/{station}.{network}/"
    "{year}.{doy}.{station}.{location}-{channel}.{network}.?",
    "EarthScope": "{network}/{year}/{doy}/{station}.{network}.{year}.{doy}",
}


class Named(NamedTuple):
    """What a path says: codes (None where it is silent), and a period in ns or None."""

    network: str | None
    station: str | None
    location: str | None
    channel: str | None
    period: tuple[int, int] | None

    @property
    def seed_id(self) -> str:
        """NET.STA.LOC.CHA, blank where the path is silent."""
        return sys.intern(".".join(code or "" for code in self[:4]))


@functools.lru_cache(maxsize=65536)
def _codes(fields: tuple[str | None, ...]) -> tuple[str | None, ...]:
    """Return codes without their padding; one of dashes alone is empty."""
    return tuple(field and field.strip("_-") and field.strip("_") for field in fields)


@functools.lru_cache(maxsize=65536)
def _period(fields: tuple[str | None, ...]) -> tuple[int, int] | None:
    """Return the period of a year, month, day, day of the year and hour; None for no date."""
    year, month, day, doy, hour = (None if field is None else int(field) for field in fields)
    if year is None or not FIRST_YEAR <= year <= LAST_YEAR:
        return None
    try:
        first = start_ns(dt.date(year, month or 1, (month and day) or 1))
    except ValueError:
        return None
    if doy is None and not (month and day):
        after = dt.date(year, month + 1, 1) if month and month < 12 else dt.date(year + 1, 1, 1)
        return first, start_ns(after)
    if doy is not None:
        first = start_ns(dt.date(year, 1, 1)) + (doy - 1) * DAY
    if hour is None:
        return first, first + DAY
    return first + hour * DAY // 24, first + (hour + 1) * DAY // 24


def _expression(template: str) -> str:
    """Translate a template. A field with a width, as in {station:5}, is padded with _."""
    parts, seen = [], set()
    for token in re.findall(r"\{[^{}]*\}|\*\*/|.", template):
        if token in "{}":
            raise ValueError("has a brace without its partner")
        if not token.startswith("{"):
            parts.append(
                {"*": "[^/]*", "?": "[^/]", "**/": "(?:.*/)?"}.get(token, re.escape(token))
            )
            continue
        name, _, width = token[1:-1].partition(":")
        if name not in _FIELDS or (width and not width.isdecimal()):
            raise ValueError(f"has the unknown field {token}. {suggest(name, _FIELDS)[:-1]}")
        body = rf"\w{{{width}}}" if width else _FIELDS[name]
        parts.append(f"(?P={name})" if name in seen else f"(?P<{name}>{body})")
        seen.add(name)
    # The other fields are groups that never match, so that every match has them all.
    return "".join(parts) + "".join(f"(?P<{name}>(?!))?" for name in _FIELDS if name not in seen)


class PathTemplate:
    """A template that the ends of paths are matched against."""

    def __init__(self, name: str, template: str) -> None:
        self.name = name
        levels = template.strip("/").split("/")
        self._depth = 0 if "**" in template else len(levels)
        # Gzipped copies and EarthScope's versions, such as #2, keep the layout.
        self._file = re.compile(_expression("/".join(levels)) + r"(?:#\d+)?(?:\.gz)?")
        self._folders = [re.compile(_expression("/".join(levels[:n]))) for n in range(self._depth)]
        groups = [self._file.groupindex[field] for field in _FIELDS]
        self._code_groups, self._time_groups = tuple(groups[:4]), tuple(groups[4:])

    def starts(self, folder: str) -> list[int]:
        """Return where the layout may start in the paths of a folder's files. It ends in /."""
        starts = [0, *(slash.end() for slash in re.finditer("/", folder))]
        return starts[-self._depth :][:1] if self._depth else starts

    def match(self, paths: Iterable[str], start: int) -> list[Named | None]:
        """Return what each path says, if it fits the layout from the character `start` on."""
        codes, time, make = self._code_groups, self._time_groups, Named._make
        return [
            found and make((*_codes(found.group(*codes)), _period(found.group(*time))))
            for found in map(self._file.fullmatch, paths, itertools.repeat(start))
        ]

    def period_of(self, folder: str) -> tuple[int, int] | None:
        """Return the period that a folder holds, given its path from the layout's start."""
        depth = folder.count("/") + 1
        found = self._folders[depth].fullmatch(folder) if depth < self._depth else None
        return _period(found.group("year", "month", "day", "doy", "hour")) if found else None


@functools.lru_cache(maxsize=8)
def layouts_for(pattern: str | None) -> tuple[PathTemplate, ...]:
    """Return the user's layout, which may be the name of a known one, or else all known ones."""
    if pattern is not None:
        return (PathTemplate(pattern, _KNOWN.get(pattern, pattern)),)
    return tuple(PathTemplate(name, template) for name, template in _KNOWN.items())
