"""What each file of an archive holds: enough to plan the work without opening it again."""

import sys
from typing import Any, NamedTuple

from noisecloud.archive.records import HeaderSite


class Span(NamedTuple):
    """A stretch of one channel in a file, from `start` up to `end` (ns), at `rate` Hz.

    `filled` is the share of it that has samples. Its records lie from the byte `first` up to
    the byte `last`. Gaps of over ten minutes and changes of rate part spans.
    """

    seed_id: str
    start: int
    end: int
    rate: float
    filled: float = 1.0
    first: int = 0
    last: int = 0


class Entry(NamedTuple):
    """One file.

    path: from the archive's root. size: in bytes. stamp: its time of change or its ETag.
    digest: CRC-32C of the content; None if the file was not read, so that the next survey
        looks at it again.
    stride: for plain miniSEED in order of time, a number of bytes that records start at
        multiples of; 0 for a file that cannot be read in parts that way.
    problems: what was wrong with it. site: what a SAC header says of the sensor.
    gone: whether it has left the archive.
    """

    path: str
    size: int
    stamp: int | str
    digest: int | None
    spans: tuple[Span, ...] = ()
    stride: int = 0
    problems: tuple[str, ...] = ()
    site: HeaderSite | None = None
    gone: bool = False

    @property
    def start(self) -> int:
        """An instant (ns) of the file's data, which the record of files is sorted by; else 0."""
        return self.spans[0].start if self.spans else 0

    def to_json(self) -> tuple[Any, ...]:
        """Return the entry as JSON can hold it: named tuples are written as lists."""
        return self

    @classmethod
    def from_json(cls, values: list[Any]) -> "Entry":
        """Undo `to_json`."""
        path, size, stamp, digest, spans, stride, problems, site, gone = values
        spans = tuple([Span(sys.intern(seed_id), *rest) for seed_id, *rest in spans])
        site = HeaderSite(*site) if site else None
        return cls(path, size, stamp, digest, spans, stride, tuple(problems), site, gone)
