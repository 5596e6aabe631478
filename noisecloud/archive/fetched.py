"""Bytes that were fetched to describe remote files, kept for when those are decoded."""

import threading

from noisecloud.archive.catalog import Entry

#: The most that a process keeps. The oldest go first.
MOST_BYTES = 48 << 20
#: Parts of a file, by the place of their first byte.
Parts = dict[int, memoryview]

_kept: dict[tuple[str, str, int | None], Parts] = {}
_size, _lock = 0, threading.Lock()


def keep(address: str, entry: Entry, parts: Parts) -> None:
    """Keep parts of the file that `entry` describes, in the archive at `address`."""
    global _size
    with _lock:
        if (key := (address, entry.path, entry.digest)) not in _kept:
            _kept[key], _size = parts, _size + sum(map(len, parts.values()))
        while _size > MOST_BYTES:
            _size -= sum(map(len, _kept.pop(next(iter(_kept))).values()))


def find(address: str, entry: Entry, first: int, end: int) -> memoryview | None:
    """Return a file's bytes from `first` up to `end`, if they are kept."""
    for start, part in _kept.get((address, entry.path, entry.digest), {}).items():
        if start <= first and end <= start + len(part):
            return part[first - start : end - start]
    return None
