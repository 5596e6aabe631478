"""Bring the catalog of an archive up to date, opening only files that are new or changed."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from noisecloud.archive.access import Access
from noisecloud.archive.catalog import Entry, Span
from noisecloud.archive.layouts import Named, layouts_for
from noisecloud.archive.listing import File, Listing
from noisecloud.archive.scan import Unseen, scan_files
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.times import DAY, end_ns, iso, start_ns
from noisecloud.stations.inventory import Period
from noisecloud.stations.reading import Metadata, matched, read_records
from noisecloud.waveforms.channels import (
    OUTPUTS,
    asked_of,
    code_of,
    label_of,
    rank,
    sensor_of,
    typical_rate,
    wanted,
)
from noisecloud.waveforms.orientation import off_level
from noisecloud.waveforms.settings import WaveformSettings

MapCalls = Callable[[list[Callable[[], Any]]], list[Any]]

_NEVER, _EVER = -(2**62), 2**62
_CALL_BYTES, _CALL_FILES = 1 << 28, 256


def source_of(settings: WaveformSettings) -> ArchiveFiles:
    """Return the archive that the settings name."""
    return ArchiveFiles(settings.archive, settings.storage_options or Access())


def metadata_of(settings: WaveformSettings, recorded: Mapping[str, Period]) -> Metadata:
    """Read what `stations` says of some channels, each with the period (ns) that it covers.

    A URL on the archive's service is opened with the archive's options.
    """
    url = str(settings.stations) if isinstance(settings.stations, str | os.PathLike) else ""
    labels = set(map(label_of, recorded))
    records = read_records(settings.stations, source_of(settings).options_for(url), labels)
    used = [seed_id for seed_id in recorded if asked_of(seed_id, settings.channels)]
    used.sort(key=lambda seed_id: (rank(code_of(seed_id)[:-1], settings.priority), seed_id))
    return matched(records, recorded, used)


def period_of(settings: WaveformSettings) -> tuple[int, int]:
    """Return the selected period in ns; it reaches far where an end is left open."""
    return (
        start_ns(settings.start) if settings.start else _NEVER,
        end_ns(settings.end) if settings.end else _EVER,
    )


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would walk a million new entries again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def survey(
    settings: WaveformSettings,
    known: Mapping[str, Entry],
    map_calls: MapCalls,
    *,
    quick: bool = False,
    join: bool = True,
) -> dict[str, Entry]:
    """List the archive, and return an entry for each of its files and for each in `known`.

    map_calls: runs picklable calls, in parallel if it can, and returns their results.
    quick: believe the paths of a recognised layout, and open none of its files.
    join: with `quick`, let one entry stand for a run of a channel's new files; see `_JoinedFiles`.
    """
    source = source_of(settings)
    listing = Listing(source, layouts_for(settings.pattern), _listed_period(settings))
    entries, unseen = _sort_out(listing, settings, known, quick, quick and join)
    for found in map_calls(_calls(source, unseen)) if unseen else []:
        for entry in found:
            old = known.get(entry.path)
            if entry.digest is None and old and old.digest is not None:
                # Out of reach for now: what was made from it stays.
                entry = old._replace(gone=True)
            elif not entry.spans and _is_station_file(settings, source, entry.path):
                entry = entry._replace(problems=())
            entries[entry.path] = entry
    for folder in listing.forbidden:
        problems = ("the folder cannot be opened: permission denied",)
        entries[folder + "/"] = Entry(folder + "/", 0, "", None, problems=problems)
    _add_absent(entries, known, listing)
    return entries


def _listed_period(settings: WaveformSettings) -> tuple[int, int]:
    first, last = period_of(settings)
    # The neighbouring days hold the records that cross midnight, and the filters' margins.
    return (first // DAY - 1) * DAY, (1 - (-last // DAY)) * DAY


def passed_over(settings: WaveformSettings) -> str:
    """Say why files were not opened for their names, and what to do; "" if there is none.

    It lists the archive up to the first such file, and opens that one.
    """
    source, (first, end) = source_of(settings), _listed_period(settings)
    listing = Listing(source, layouts_for(settings.pattern), (_NEVER, _EVER))
    for files in listing:
        names = listing.names([file[0] for file in files])
        for (path, size, stamp), named in zip(files, names, strict=True):
            if settings.pattern and not named:
                return f"Those whose names do not fit `pattern` were not, such as {path}."
            if named and named.period and (named.period[1] <= first or named.period[0] >= end):
                spans = scan_files(source, [Unseen(path, size, stamp, None)])[0].spans
                held = f" and holds data from {iso(min(s.start for s in spans))}" if spans else ""
                return (
                    f"Others were passed over for the dates in their names, such as {path}, which "
                    f"is named for {iso(named.period[0])}{held}. Change `start` and `end`; if the "
                    'names are wrong, set pattern = "**/*", with which the headers decide.'
                )
    return ""


def _add_absent(entries: dict[str, Entry], known: Mapping[str, Entry], listing: Listing) -> None:
    """Keep the entries of known files that were not listed, unless they have only been moved."""
    absent = [entry for path, entry in known.items() if path not in entries]
    present = {entry.digest: entry for entry in entries.values()} if absent else {}
    for entry in absent:
        twin = present.get(entry.digest)
        moved = twin and (twin.size, twin.spans) == (entry.size, entry.spans) and not twin.gone
        if entry.digest is not None and moved:
            continue
        if not listing.covers(entry.path):
            entries[entry.path] = entry
        elif entry.digest is not None and entry.spans:
            entries[entry.path] = entry._replace(gone=True)


@without_collection()
def _sort_out(
    listing: Listing,
    settings: WaveformSettings,
    known: Mapping[str, Entry],
    quick: bool,
    join: bool,
) -> tuple[dict[str, Entry], list[Unseen]]:
    """Return the entries that need no file to be opened, and the files that do."""
    patterned = settings.pattern is not None
    dated = bool(settings.start or settings.end)
    entries: dict[str, Entry] = {}
    unseen: list[Unseen] = []
    by_name: dict[str, list[Unseen]] = {}
    runs: list[_JoinedFiles] = []
    latest: dict[tuple[str | None, ...], _JoinedFiles] = {}
    for files in listing:
        same = _unchanged(files, known) if known else {}
        if same and not (dated or patterned):  # Then their names decide nothing.
            entries |= same
            files = [file for file in files if file[0] not in same]
        names = listing.names([path for path, _, _ in files]) if files else []
        for (path, size, stamp), named in zip(files, names, strict=True):
            old = known.get(path)
            if dated and named and listing.outside(named.period):
                continue
            if patterned and named is None:
                if not (old and old.spans):
                    problems = ("it does not fit `pattern`",)
                    entries[path] = Entry(path, size, "", None, problems=problems)
            elif path in same:
                entries[path] = same[path]
            elif not (named and named.station and named.period):
                unseen.append(Unseen(path, size, stamp, named))
            elif not quick:
                by_name.setdefault(named.seed_id, []).append(Unseen(path, size, stamp, named))
            elif old or not join:
                entries[path] = _JoinedFiles(path, named, *named.period, size).entry()
            elif not ((run := latest.get(named[:4])) and run.extend(named.period, size)):
                run = latest[named[:4]] = _JoinedFiles(path, named, *named.period, size)
                runs.append(run)
    entries |= {run.path: run.entry() for run in runs}
    opened = _worth_opening(settings, {code: own[0].named for code, own in by_name.items()})
    for seed_id, own in by_name.items():
        if seed_id in opened:
            unseen += own
            continue
        for path, size, _, named in own:
            assert named and named.period
            entries[path] = _JoinedFiles(path, named, *named.period, size).entry()
    return entries, unseen


def _unchanged(files: list[File], known: Mapping[str, Entry]) -> dict[str, Entry]:
    """Return the entries of the files that are as they were when they were read."""
    return {
        old.path: old._replace(gone=False) if old.gone else old
        for path, size, stamp in files
        if (old := known.get(path)) and old.digest is not None
        if old.size == size and old.stamp == stamp
    }


@dataclass(slots=True)
class _JoinedFiles:
    """Unopened files of one channel that adjoin in time (ns) and are of about the same size.

    A dry run needs only their period and bytes, and an entry for each of a million files would
    take 0.5 GB. `path` and `named` are those of the first file that was listed.
    """

    path: str
    named: Named
    start: int
    end: int
    size: int
    count: int = 1

    def extend(self, period: tuple[int, int], size: int) -> bool:
        """Add a file to either end, and return whether it belongs there."""
        if not 0.8 * self.size <= size * self.count <= 1.25 * self.size:
            return False
        if period[0] == self.end:
            self.end = period[1]
        elif period[1] == self.start:
            self.start = period[0]
        else:
            return False
        self.size += size
        self.count += 1
        return True

    def entry(self) -> Entry:
        """Return what the paths promise: three components where they name no channel."""
        seed_id, channel = self.named.seed_id, self.named.channel
        ids = [seed_id] if channel else [f"{seed_id}HH{last}" for last in OUTPUTS]
        rate, share = typical_rate(channel or "HH"), self.size // len(ids)
        spans = tuple(Span(one, self.start, self.end, rate, 1.0, 0, share) for one in ids)
        return Entry(self.path, self.size, "", None, spans)


def _is_station_file(settings: WaveformSettings, source: ArchiveFiles, path: str) -> bool:
    if not isinstance(settings.stations, Path):
        return False
    stations, file = settings.stations.resolve(), Path(source.base, path).resolve()
    holds_archive = Path(source.base).resolve().is_relative_to(stations)
    return (file.is_relative_to(stations) and not holds_archive) or file.match(str(stations))


def _worth_opening(settings: WaveformSettings, names: Mapping[str, Named | None]) -> set[str]:
    """Tell from their paths which channels' files may be needed. names: one for each channel."""
    ids, tilted = set(names), set()
    if settings.stations is not None and names:
        # A vertical's dip counts even if none of its files is new.
        verticals = [sensor_of(seed_id) + letter for seed_id in names for letter in "Z3"]
        every = dict.fromkeys([*names, *verticals], period_of(settings))
        metadata = metadata_of(settings, every)
        ids = {seed_id for seed_id in ids if label_of(seed_id) in metadata.named}
        tilted = off_level((n, epoch.dip) for n in every for epoch in metadata.epochs(n))
    return {
        seed_id
        for seed_id in ids
        if not ((named := names[seed_id]) and None not in named and len(named.channel or "") == 3)
        or wanted(seed_id, settings.channels, level=sensor_of(seed_id) not in tilted)
    }


def _calls(source: ArchiveFiles, files: list[Unseen]) -> list[Callable[[], Any]]:
    batches: list[list[Unseen]] = [[]]
    held = 0
    for file in files:
        if held >= _CALL_BYTES or len(batches[-1]) >= _CALL_FILES:
            batches.append([])
            held = 0
        batches[-1].append(file)
        held += file.size
    return [functools.partial(scan_files, source, batch) for batch in batches]
