"""The archive that a download fills: day files, and the record of what was asked for them."""

import json
import threading
import time
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymseed import MiniSEEDError, MS3Record, sourceid2nslc

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.files import write_whole
from noisecloud.core.times import DAY, SECOND
from noisecloud.fdsn.client import RequestLine

_MOST_GAPS = 50


class Record(NamedTuple):
    """One miniSEED record; `end` is where the next sample would be, `interval` the step (ns)."""

    start: int
    end: int
    interval: int
    seed_id: str
    content: bytes


def split(content: bytes) -> tuple[list[Record], bool]:
    """Return the records with samples, up to any damage, and whether there was none."""
    records, names, offset = [], {}, 0
    try:
        for record in MS3Record.from_buffer(content):
            source, size = record.sourceid, record.reclen
            if source not in names:
                names[source] = ".".join(code or "" for code in sourceid2nslc(source))
            if record.samplecnt:
                step = record.samprate_period_ns
                span = record.starttime, record.endtime + step
                records.append(Record(*span, step, names[source], content[offset : offset + size]))
            offset += size
    except (MiniSEEDError, ValueError):
        return records, False
    return records, True


def parse(content: bytes) -> list[Record]:
    """Return the records of a reply; raise ValueError unless it is all whole miniSEED."""
    records, intact = split(content)
    if not intact:
        raise ValueError(f"it is not miniSEED after {len(records)} records")
    return records


def gaps(records: Iterable[Record], wanted: RequestLine) -> list[RequestLine]:
    """Return the parts of `wanted` that lack a sample or more, the longest 50 apart."""
    found, reached, step = [], wanted.start, 0
    for record in sorted(records):
        if record.end > wanted.start and record.start < wanted.end:
            step = record.interval
            if record.start - reached >= max(step, 1):
                found.append(wanted._replace(start=reached, end=record.start))
            reached = max(reached, record.end)
    if wanted.end - reached > step // 100:
        found.append(wanted._replace(start=reached))
    while len(found) > _MOST_GAPS:
        found = [
            first._replace(end=found[min(2 * n + 1, len(found) - 1)].end)
            for n, first in enumerate(found[::2])
        ]
    return found


class Archive:
    """An SDS folder. Each channel must be written by one thread at a time."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._own = root / ".download"
        self._ledger = self._own / "ledger.jsonl"
        self._lock = threading.Lock()
        self._answers: dict[tuple[str, int, int], tuple[str, int]] = {}
        for line in self._ledger.read_bytes().splitlines() if self._ledger.is_file() else []:
            try:
                seed_id, start, end, outcome, size = json.loads(line)
                self._answers[seed_id, start, end] = outcome, size
            except (ValueError, TypeError):
                continue  # A crash cut this line; its day is looked at again.

    def prepare(self) -> None:
        """Make the folder, and clear what a killed download has left in it."""
        self._own.mkdir(parents=True, exist_ok=True)
        for part in self._own.glob("*.part"):
            if time.time() - part.stat().st_mtime > 3600:
                part.unlink(missing_ok=True)

    def path(self, seed_id: str, instant: int) -> Path:
        """Return the file of a channel on the day of `instant` (ns)."""
        network, station, _, channel = seed_id.split(".")
        year, day = np.datetime64(instant // DAY, "D").item().strftime("%Y %j").split()
        return self.root / year / network / station / f"{channel}.D" / f"{seed_id}.D.{year}.{day}"

    def _size(self, wanted: RequestLine) -> int:
        path = self.path(wanted.seed_id, wanted.start)
        return path.stat().st_size if path.is_file() else 0

    def answer(self, wanted: RequestLine) -> str | None:
        """Return the final outcome for a part of a day, if its file has not shrunk since."""
        outcome, size = self._answers.get(wanted, (None, 0))
        return outcome if outcome and self._size(wanted) >= size else None

    def note(self, wanted: RequestLine, outcome: str) -> None:
        """Record a final outcome, after the data is on disk."""
        entry = outcome, self._size(wanted)
        with self._lock:
            if self._answers.get(wanted) != entry:
                self._answers[wanted] = entry
                with self._ledger.open("a", encoding="ascii") as file:
                    file.write("\n" + json.dumps([*wanted, *entry]))

    def held(self, wanted: RequestLine) -> list[Record]:
        """Return the records of the day's file that reach into `wanted`."""
        path = self.path(wanted.seed_id, wanted.start)
        records = split(path.read_bytes())[0] if path.is_file() else []
        return [record for record in records if overlaps(record, wanted)]

    def missing(self, wanted: RequestLine, held: Sequence[Record]) -> list[RequestLine]:
        """Return what to ask for. A day's first samples may lie in the file of the day before."""
        found = gaps(held, wanted)
        if held and found and found[0].start % DAY == 0 and found[0].end < wanted.end:
            before = wanted._replace(start=wanted.start - SECOND)
            return gaps([*self.held(before), *held], wanted)
        return found

    def add(self, wanted: RequestLine, records: Sequence[Record]) -> int:
        """Merge records into the files, and return the number of new bytes.

        A record belongs to the day on which it starts. One from before midnight stays with
        `wanted` if the day before has no file, so that no day of a few seconds appears.
        """
        home = self.path(wanted.seed_id, wanted.start)
        midnight = wanted.start // DAY * DAY
        eve = self.path(wanted.seed_id, midnight - 1)
        early = [r for r in records if r.start < midnight] if eve.is_file() else []
        return self._merge(eve, early) + self._merge(home, [r for r in records if r not in early])

    def _merge(self, path: Path, records: Sequence[Record]) -> int:
        if not records:
            return 0
        content = path.read_bytes() if path.is_file() else b""
        old, intact = split(content)
        known = {(record.seed_id, record.start, record.end) for record in old}
        new = {key: r for r in records if (key := (r.seed_id, r.start, r.end)) not in known}
        if new and not intact:
            self.write(self._own / "damaged" / f"{path.name}.{uuid.uuid4().hex[:8]}", content)
        if new:
            self.write(path, b"".join(r.content for r in sorted([*old, *new.values()])))
        return sum(len(record.content) for record in new.values())

    def write(self, path: Path, content: bytes) -> None:
        """Replace a file in one step, so that a crash leaves the old one or the new one."""
        try:
            write_whole(path, content, draft=self._own / f"{uuid.uuid4().hex}.part", sync=True)
        except OSError as error:
            raise NoisecloudError(
                f"{path} cannot be written: {error.strerror}. Put that right and run the same "
                "download again: it resumes."
            ) from None


def overlaps(record: Record, wanted: RequestLine) -> bool:
    """Whether a record is of the wanted channel and has a sample in the wanted time."""
    return (
        record.seed_id == wanted.seed_id
        and record.start < wanted.end
        and record.end - record.interval >= wanted.start
    )
