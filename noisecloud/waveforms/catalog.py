"""Bring the catalog of an archive up to date, opening only files that are new or changed."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from noisecloud.archive.access import Access
from noisecloud.archive.catalog import Entry, Span
from noisecloud.archive.layouts import Named, layouts_for
from noisecloud.archive.listing import Listing
from noisecloud.archive.scan import Unseen, scan_files
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.times import DAY, end_ns, start_ns
from noisecloud.stations.reading import Metadata, read_metadata
from noisecloud.waveforms.channels import OUTPUTS, typical_rate, wanted
from noisecloud.waveforms.settings import WaveformSettings

MapCalls = Callable[[list[Callable[[], Any]]], list[Any]]

_NEVER, _EVER = -(2**62), 2**62
_CALL_BYTES, _CALL_FILES = 1 << 28, 256


def source_of(settings: WaveformSettings) -> ArchiveFiles:
    """Return the archive that the settings name."""
    return ArchiveFiles(settings.archive, settings.storage_options or Access())


def metadata_of(settings: WaveformSettings) -> Metadata:
    """Read `stations`; a URL on the archive's service is opened with the archive's options."""
    url = str(settings.stations) if isinstance(settings.stations, str | os.PathLike) else ""
    return read_metadata(settings.stations, source_of(settings).options_for(url))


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
) -> dict[str, Entry]:
    """List the archive, and return an entry for each of its files and for each in `known`.

    map_calls: runs picklable calls, in parallel if it can, and returns their results.
    quick: believe the paths of a recognised layout, and open none of its files.
    """
    source = source_of(settings)
    first, last = period_of(settings)
    # The neighbouring days hold the records that cross midnight, and the filters' margins.
    period = (first // DAY - 1) * DAY, (1 - (-last // DAY)) * DAY
    listing = Listing(source, layouts_for(settings.pattern), period)
    entries, unseen = _sort_out(listing, settings, known, quick)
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
    return entries


@without_collection()
def _sort_out(
    listing: Listing, settings: WaveformSettings, known: Mapping[str, Entry], quick: bool
) -> tuple[dict[str, Entry], list[Unseen]]:
    """Return the entries that need no file to be opened, and the files that do."""
    selected, patterned = _Selection(settings), settings.pattern is not None
    entries, unseen = {}, []
    dated = bool(settings.start or settings.end)
    for path, size, stamp in listing:
        old = known.get(path)
        same = old and old.digest is not None and old.size == size and old.stamp == stamp
        named = listing.named(path) if dated or patterned or not same else None
        if dated and named and listing.outside(named.period):
            continue
        if patterned and named is None:
            if not (old and old.spans):
                entries[path] = Entry(path, size, "", None, problems=("it does not fit `pattern`",))
        elif old and same:
            entries[old.path] = old._replace(gone=False) if old.gone else old
        elif named and named.station and named.period and (quick or not selected(named)):
            entries[path] = Entry(path, size, "", None, _by_name(named, size))
        else:
            unseen.append(Unseen(path, size, stamp, named))
    return entries, unseen


def _is_station_file(settings: WaveformSettings, source: ArchiveFiles, path: str) -> bool:
    if not isinstance(settings.stations, Path):
        return False
    stations, file = settings.stations.resolve(), Path(source.base, path).resolve()
    inside = file.is_relative_to(stations) and not Path(source.base).resolve().is_relative_to(
        stations
    )
    return inside or file.match(str(stations))


class _Selection:
    """Tells from a path whether the file is worth opening."""

    def __init__(self, settings: WaveformSettings) -> None:
        self._settings = settings

    @functools.cached_property
    def _codes(self) -> set[str]:
        metadata = metadata_of(self._settings)
        labels = [*metadata.positions.labels, *metadata.channels]
        return {code for label in labels for code in label.split(".")[:2]}

    def __call__(self, named: Named) -> bool:
        whole = None not in named and len(named.channel or "") == 3
        if whole and not wanted(named.seed_id, self._settings.channels):
            return False
        return self._settings.stations is None or named.station in self._codes


def _by_name(named: Named, size: int) -> tuple[Span, ...]:
    """Return the spans that a path promises: three components where it names no channel."""
    assert named.period
    if named.channel:
        return (Span(named.seed_id, *named.period, typical_rate(named.channel), 1.0, 0, size),)
    return tuple(
        Span(f"{named.seed_id}HH{last}", *named.period, 100.0, 1.0, 0, size // 3)
        for last in OUTPUTS
    )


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
