"""One seismogram for each event, all from the same channel."""

import fnmatch
import glob
import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.archive.formats import FOREIGN, open_records
from noisecloud.archive.records import FileRecords, ends
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.errors import InputError, listed, suggest
from noisecloud.core.times import SECOND, iso

log = logging.getLogger(__name__)

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

MOST_EVENTS = 10_000
#: Samples of one record, and events × the longest record.
LONGEST, MOST_SAMPLES = 2**20, 2**27


class EventRecord(NamedTuple):
    """A file's record. `channel` is NET.STA.LOC.CHA, `start` in ns since 1970, `rate` in Hz."""

    path: Path
    channel: str
    start: int
    rate: float
    samples: NDArray[np.floating]


def read_events(files: Files, channel: str | None) -> list[EventRecord]:
    """Read files in the order given; a folder or a pattern stands for its files, by name."""
    given = [files] if isinstance(files, str | os.PathLike) else list(files)
    paths = [found for item in given for found in _expand(item)]
    if len(paths) > MOST_EVENTS:
        raise InputError(
            f"{len(paths)} files are more than the {MOST_EVENTS} events that can be compared. "
            "Split them by region or period."
        )
    events, longest = [], 0
    for path, named in paths:
        records = _open(path)
        if not named and records.problems == [FOREIGN]:
            log.warning("%s is left out: %s", path, FOREIGN)
        elif named or not records.ids or _matching(records, channel):
            events.append(_event(path, records, channel))
            longest = max(longest, events[-1].samples.size)
            check_size(len(events), longest)
    if len(events) < 2:
        wanted = f" with channel = {channel!r}" if channel else ""
        raise InputError(
            f"A doublet needs two events, and {listed(given) or 'the list of files'} gives "
            f"{len(events)}{wanted}. Give one file for each event."
        )
    _check_alike(events)
    return events


def check_size(events: int, samples: float) -> None:
    """Refuse records that would not fit in memory."""
    if samples > LONGEST or events * samples > MOST_SAMPLES:
        raise InputError(
            f"{events} records of up to {samples:.0f} samples pass the limits of {LONGEST} for "
            f"one and {MOST_SAMPLES} for all. Cut the records to the events, or give fewer."
        )


def _expand(item: str | os.PathLike[str]) -> list[tuple[Path, bool]]:
    """Return the files that `item` stands for, and whether the user named each one."""
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"files must be paths, not {type(item).__name__}. Save each event first.")
    path = Path(os.path.expanduser(item))
    if os.path.isfile(path):
        return [(path, True)]
    pattern = os.path.join(glob.escape(str(path)), "*") if os.path.isdir(path) else str(path)
    found = [(Path(name), False) for name in sorted(glob.glob(pattern)) if os.path.isfile(name)]
    if not found:
        raise InputError(f"{path}: there is no such file, and none inside or like it. Check it.")
    return found


def _open(path: Path) -> FileRecords:
    source = ArchiveFiles(str(path.absolute().parent))
    try:
        return open_records(
            lambda first, end: source.read(path.name, first, end),
            path.stat().st_size,
            path.name,
            str(path),
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the file.") from None


def _matching(records: FileRecords, channel: str | None) -> list[str]:
    return [
        name
        for name in records.ids
        if not channel or any(fnmatch.fnmatchcase(name, start + channel) for start in ("", "*."))
    ]


def _event(path: Path, records: FileRecords, channel: str | None) -> EventRecord:
    if not records.table.size:
        raise InputError(f"{path}: {'; '.join(records.problems)}. Replace it or leave it out.")
    if records.problems:
        log.warning("%s: %s", path, "; ".join(records.problems))
    names = _matching(records, channel)
    if not names:
        raise InputError(f"{path} has no channel {channel!r}. {suggest(channel, records.ids)}")
    if len(names) > 1:
        raise InputError(f"{path} holds {listed(names)}. Choose one with `channel` (--channel).")
    _, station, _, component = names[0].split(".")
    if not station or not component:
        missing = "component (KCMPNM" if station else "station (KSTNM"
        raise InputError(f"{path}: the header names no {missing} in SAC). Fill it in.")

    table = records.of(names[0])
    table = table[np.unique(table["start"], return_index=True)[1]]
    rate = float(table["rate"][0])
    check_size(1, table["count"].sum())
    torn = np.flatnonzero(np.abs(table["start"][1:] - ends(table)[:-1]) > SECOND / rate / 2)
    if torn.size or np.ptp(table["rate"]) > 1e-6 * rate:
        when = f" at {iso(ends(table)[torn[0]])}" if torn.size else ""
        raise InputError(
            f"{path} has a gap, an overlap or a change of rate{when}. Give each event as one "
            "continuous record."
        )
    samples = records.decode(table)[0]
    if not np.isfinite(samples).all() or samples.min() == samples.max():
        cause = "is flat" if np.isfinite(samples).all() else "has damaged or missing samples"
        raise InputError(f"{path} {cause}. Replace it or leave it out.")
    return EventRecord(path, names[0], int(table["start"][0]), rate, samples)


def _check_alike(events: Sequence[EventRecord]) -> None:
    first = events[0]
    for event in events[1:]:
        if not _same_sensor(event.channel, first.channel):
            raise InputError(
                f"{event.path} is from {event.channel}, but {first.path} is from {first.channel}. "
                "Give records of the same component of the same station, or choose them from a "
                "folder with `channel` (--channel)."
            )
        if abs(event.rate - first.rate) > 1e-6 * first.rate:
            raise InputError(
                f"{event.path} is sampled at {event.rate:.7g} Hz, but {first.path} at "
                f"{first.rate:.7g} Hz. Resample them to the same sampling rate."
            )
    channels = sorted({event.channel for event in events})
    if len(channels) > 1:
        log.warning("%s are taken for one sensor", listed(channels))


def _same_sensor(one: str, other: str) -> bool:
    """Compare codes, of which older files often lack the network or the location."""
    return all(
        a == b or not a or not b for a, b in zip(one.split("."), other.split("."), strict=True)
    )
