"""Make the catalog's entry for a file from its headers, and open the part that a block needs."""

import functools
import itertools
import math
import os
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import google_crc32c
import numpy as np

from noisecloud.archive import fetched, formats, mseed
from noisecloud.archive.catalog import Entry, Span
from noisecloud.archive.failures import Failure, failure_of
from noisecloud.archive.layouts import Named
from noisecloud.archive.mseed_headers import Headers
from noisecloud.archive.records import FileRecords, RecordTable, ends
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.errors import NoisecloudError
from noisecloud.core.times import DAY, SECOND, iso
from noisecloud.core.waiting import MOST_REQUESTS, side_by_side

#: Longer files are scanned in parts of this many bytes.
AT_ONCE = 1 << 27
#: A gap longer than this parts two spans. No block is shorter, up to 7 kHz.
LONG_GAP = 600 * SECOND
_PROBE = 1 << 14
#: So much of a remote file's ends is fetched, which also serves the margins of the days beside it.
_END = 3 * _PROBE // 2


class Unseen(NamedTuple):
    """A file that is new or has changed, and what its path says."""

    path: str
    size: int
    stamp: int | str
    named: Named | None


def scan_files(source: ArchiveFiles, files: Sequence[Unseen]) -> list[Entry]:
    """Scan files. One that is forbidden or has vanished gets an entry without a digest."""
    entries: list[Entry] = []
    for some in _together(files):
        # Requests are made side by side, and whole files are parsed one by one.
        look = functools.partial(_look, source)
        found = [None] * len(some) if source.local else side_by_side(look, some)
        for file, one in zip(some, found, strict=True):
            entries.append(one if isinstance(one, Entry) else _scanned(source, file, one))
    if any(entry.digest is None for entry in entries):
        source.confirm()
    return entries


def _is_probed(file: Unseen) -> bool:
    return bool(
        file.size >= 16 * _PROBE and (named := file.named) and named.channel and named.period
    )


def _together(files: Sequence[Unseen]) -> Iterator[Sequence[Unseen]]:
    """Yield the runs of files that can be fetched at once."""
    first = held = 0
    for at, file in enumerate(files):
        held += 2 * _END if _is_probed(file) else file.size
        if at > first and (held > fetched.MOST_BYTES or at - first == 4 * MOST_REQUESTS):
            yield files[first:at]
            first, held = at, file.size
    yield files[first:]


def _unopened(file: Unseen, error: OSError) -> Entry:
    if failure_of(error) is Failure.PASSING:
        raise error  # Not the file's fault, such as a full disk where its copy is made.
    problems = (f"it cannot be opened: {(error.strerror or '').lower()}",)
    return Entry(file.path, file.size, file.stamp, None, problems=problems)


def _look(source: ArchiveFiles, file: Unseen) -> Entry | memoryview | None:
    """Return a remote file's entry if its ends give that; else its bytes, if it is a small one."""
    try:
        if _is_probed(file):
            return _probe(source, file)
        return _fetcher(source, file)(0, file.size) if file.size <= AT_ONCE else None
    except OSError as error:
        return _unopened(file, error)


def _scanned(source: ArchiveFiles, file: Unseen, data: memoryview | None) -> Entry:
    try:
        if data is None and file.size <= AT_ONCE:
            data = _fetcher(source, file)(0, file.size)
        entry = _scan(source, file, data)
    except OSError as error:
        return _unopened(file, error)
    if data is not None and entry.spans and not source.local:
        fetched.keep(source.address, entry, {0: data})
    return entry


def _fetcher(source: ArchiveFiles, file: Unseen) -> formats.Fetch:
    return lambda first, end: source.read(file.path, first, end, file.size)


def _scan(source: ArchiveFiles, file: Unseen, data: memoryview | None) -> Entry:
    fetch, size = _fetcher(source, file), file.size
    if data is not None:
        fetch, size = formats.in_memory(data), len(data)
    kind = formats.kind_of(fetch(0, min(size, formats.HEAD)))
    if kind == "mseed" and size > AT_ONCE:
        records = _index_in_parts(fetch, size)
    else:
        records = formats.open_records(fetch, size, file.path, _on_disk(source, file.path))
    digest = 0
    for first in range(0, size if len(records.table) else 0, AT_ONCE):
        # Before 1.9.1, google-crc32c takes an array but no memoryview.
        part = np.frombuffer(fetch(first, min(first + AT_ONCE, size)), np.uint8)
        digest = google_crc32c.extend(digest, part)

    spans, ordered = [], kind == "mseed"
    for seed_id in sorted(records.ids):
        rows = records.of(seed_id)
        ordered &= bool((np.diff(rows["start"]) >= 0).all() and (np.diff(ends(rows)) >= 0).all())
        spans += _without_strays(_spans(_completed(seed_id, file.named), rows), records.problems)
    stride = int(np.gcd.reduce(records.table["offset"])) or size if ordered else 0
    problems = tuple(dict.fromkeys(records.problems))
    return Entry(file.path, size, file.stamp, digest, tuple(spans), stride, problems, records.site)


def _on_disk(source: ArchiveFiles, path: str) -> str | None:
    if not source.local:
        return None
    return source.base if os.path.isfile(source.base) else os.path.join(source.base, path)


def _completed(seed_id: str, named: Named | None) -> str:
    """Take codes from the path where the header has no station code at all."""
    codes = seed_id.split(".")
    if named and named.station and not codes[1]:
        codes = [a or b for a, b in zip(codes, named.seed_id.split("."), strict=True)]
    return sys.intern(".".join(codes))


def _index_in_parts(fetch: formats.Fetch, size: int) -> FileRecords:
    """Index a long miniSEED file in bounded memory. The result cannot decode."""
    ids: dict[str, int] = {}
    tables, position, junk = [], 0, 0
    while True:
        end = min(position + AT_ONCE, size)
        found = Headers(fetch(position, end))
        channels = np.array([ids.setdefault(seed_id, len(ids)) for seed_id in found.ids], int)
        found.table["channel"] = channels[found.table["channel"]]
        found.table["offset"] += position
        tables.append(found.table)
        if end == size:
            table, problems = mseed.usable(np.concatenate(tables), junk + found.junk, found.cut)
            return FileRecords(list(ids), table, problems=problems)
        # What follows the last whole record is looked at again with the next part.
        rest = end - position - found.end if found.end else 0
        junk += max(found.junk + found.cut - rest, 0)
        position = end - rest


def _spans(seed_id: str, rows: RecordTable) -> list[Span]:
    if not len(rows):
        return []
    rows = rows[np.argsort(rows["start"], kind="stable")]
    start, end, rate = rows["start"], np.maximum.accumulate(ends(rows)), rows["rate"]
    gap = np.maximum(start[1:] - end[:-1], 0)
    breaks = np.flatnonzero((gap > LONG_GAP) | (abs(np.diff(rate)) > 0.01 * rate[1:])) + 1
    spans = []
    for a, b in itertools.pairwise([0, *breaks.tolist(), len(rows)]):
        first, last, offset = int(start[a]), int(end[b - 1]), rows["offset"][a:b]
        filled = round(1 - int(gap[a : b - 1].sum()) / (last - first), 4)
        place = int(offset.min()), int((offset + rows["length"][a:b]).max())
        spans.append(Span(seed_id, first, last, float(rate[(a + b) // 2]), filled, *place))
    return spans


def _without_strays(spans: list[Span], problems: list[str]) -> list[Span]:
    """Drop the few records that a clock without a fix has put years away from the others."""
    main = max(spans, key=lambda span: span.end - span.start, default=None)
    far = [s for s in spans if main and max(s.start - main.end, main.start - s.end) > 366 * DAY]
    if not far or 20 * sum(s.end - s.start for s in far) > sum(s.end - s.start for s in spans):
        return spans
    problems.append(f"a few records are dated {iso(far[0].start)}, over a year from the others")
    return [span for span in spans if span not in far]


def _probe(source: ArchiveFiles, file: Unseen) -> Entry | None:
    """Describe a remote file by its two ends, if they bear out the channel and day in its name."""
    named, fetch = file.named, _fetcher(source, file)
    assert named and named.period
    parts = {0: fetch(0, _END)}
    if formats.kind_of(head := parts[0][:_PROBE]) != "mseed":
        return None
    parts[file.size - _END] = fetch(file.size - _END, file.size)
    tail = parts[file.size - _END][-_PROBE:]
    opening, closing = mseed.read_mseed(head), mseed.read_mseed(tail)
    rows = np.concatenate([opening.table, closing.table])
    if not (
        opening.ids == closing.ids == [named.seed_id] and len(opening.table) * len(closing.table)
    ):
        return None
    start, end, rate = int(rows["start"][0]), int(ends(rows)[-1]), float(rows["rate"][0])
    slack = int((ends(rows) - rows["start"]).max()) + 60 * SECOND
    whole = abs(start - named.period[0]) < slack and abs(end - named.period[1]) < slack
    if not whole or np.ptp(rows["rate"]) > 0.01 * rate or (np.diff(rows["start"]) < 0).any():
        return None
    digest = google_crc32c.value(bytes(head) + bytes(tail) + str(file.stamp).encode())
    stride = math.gcd(*rows["length"].tolist(), file.size)
    span = Span(named.seed_id, start, end, rate, 1.0, 0, file.size)
    entry = Entry(file.path, file.size, file.stamp, digest, (span,), stride)
    fetched.keep(source.address, entry, parts)
    return entry


def _byte_range(
    entry: Entry, span: Span, period: tuple[int, int], slack: int = 1
) -> tuple[int, int]:
    """Guess which bytes hold a span's records of `period` (ns); `slack` widens the guess."""
    if not entry.stride:
        return 0, entry.size
    size = span.last - span.first
    early, late = (min(max((t - span.start) / (span.end - span.start), 0), 1) for t in period)
    extra = slack * (
        _PROBE + min((late - early) / 4, 0.02) * size + min(early, 1 - late) * size / 50
    )
    first = max(span.first + early * size - extra, span.first) // entry.stride
    last = -(-(span.first + late * size + extra) // entry.stride)
    return int(first) * entry.stride, min(int(last) * entry.stride, span.last)


class Opener:
    """Opens the parts of files that one block needs; a multiplexed file only once."""

    def __init__(self, source: ArchiveFiles) -> None:
        self.source = source
        self._open: dict[str, tuple[int, int, FileRecords]] = {}

    def records(
        self, entry: Entry, span: Span, period: tuple[int, int]
    ) -> tuple[FileRecords, RecordTable]:
        """Return the opened file, and the rows of `span` in it that reach into `period` (ns)."""
        for attempt in itertools.count():
            first, last = _byte_range(entry, span, period, 4**attempt)
            records = self._read(entry, first, last)
            rows = records.of(_as_in_file(span.seed_id, records.ids))
            end = ends(rows)
            early = first <= span.first or (len(rows) and rows["start"][0] <= period[0])
            late = last >= span.last or (len(rows) and end[-1] >= period[1])
            if not entry.stride or (early and late):
                break
        wanted = (end > max(period[0], span.start)) & (rows["start"] < min(period[1], span.end))
        if len(entry.spans) > 1:
            wanted &= abs(rows["rate"] - span.rate) <= 0.05 * span.rate
        return records, rows[wanted]

    def _changed(self, entry: Entry, cause: str) -> NoisecloudError:
        return NoisecloudError(
            f"{entry.path} cannot be read as it was when the archive was listed "
            f"({self.source.access.scrub(cause)}). Run again."
        )

    def _fetch(self, entry: Entry, first: int, end: int) -> memoryview:
        if (kept := fetched.find(self.source.address, entry, first, end)) is not None:
            return kept
        try:
            data = self.source.read(entry.path, first, end, entry.size)
        except OSError as error:
            raise self._changed(entry, error.strerror or type(error).__name__) from None
        if len(data) < end - first:
            raise self._changed(entry, "it has become shorter")
        return data

    def _read(self, entry: Entry, first: int, last: int) -> FileRecords:
        held = self._open.get(entry.path)
        if held and held[0] <= first and last <= held[1]:
            return held[2]
        shared = any(span.seed_id != entry.spans[0].seed_id for span in entry.spans)
        fetch = functools.partial(self._fetch, entry)
        if not entry.stride:
            path = _on_disk(self.source, entry.path)
            records = formats.open_records(fetch, entry.size, entry.path, path)
            if not len(records.table):
                raise self._changed(entry, "; ".join(records.problems))
        else:
            # Interleaved channels begin and end a few records apart.
            extra = shared * 4 * _PROBE // entry.stride * entry.stride
            first, last = max(first - extra, 0), min(last + extra, entry.size)
            records = mseed.read_mseed(fetch(first, last))
            if (first, last) != (0, entry.size):
                records.problems = []  # A part may begin and end inside records.
            if not shared and np.diff(records.table["channel"]).any():
                records.problems.append("it holds other channels than its name says, left unread")
        if shared:
            self._open[entry.path] = first, last, records
        return records


def _as_in_file(seed_id: str, ids: Sequence[str]) -> str:
    """Undo `_completed`."""
    codes = seed_id.split(".")
    for other in () if seed_id in ids else ids:
        theirs = other.split(".")
        if not theirs[1] and all(a in ("", b) for a, b in zip(theirs, codes, strict=True)):
            return other
    return seed_id
