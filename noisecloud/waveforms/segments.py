"""Join records into segments without gaps, each with the true time of its samples."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from noisecloud.archive.records import FileRecords, RecordTable, ends
from noisecloud.core.times import SECOND

Array = NDArray[np.float64]
#: Rows of one file that follow each other without a gap.
Fragment = tuple[FileRecords, RecordTable]

#: Rates that differ by less than this share are the same; record times settle the rest.
SAME_RATE = 1e-4
# miniSEED 2 stamps records to 100 microseconds.
_TICK = 100_000
_FAR = 1e7


@dataclass(frozen=True)
class Segment:
    """Samples without a gap. The sample `places[k]` was taken at `times[k]`, in s.

    Between those knots time runs evenly, and the outer ones lie far beyond the samples.
    """

    samples: NDArray[Any]
    rate: float
    places: Array
    times: Array

    def time(self, place: Any) -> Any:
        """Return the time (s) of samples."""
        return np.interp(place, self.places, self.times)

    def place(self, time: Any) -> Any:
        """Return the fractional sample at times (s)."""
        return np.interp(time, self.times, self.places)

    def cut(self, first: int, end: int) -> Self:
        """Return the samples from `first` up to `end`."""
        return replace(self, samples=self.samples[first:end], places=self.places - first)


def _slack(rate: Any) -> Any:
    """How far (ns) a record may be from where its predecessor ends and still follow it."""
    return np.maximum(0.5 * SECOND / rate, np.minimum(_TICK + 1000, 0.9 * SECOND / rate))


def _at_true_rate(rows: RecordTable) -> RecordTable:
    """Correct a stated rate so wrong that most records miss their predecessor's end."""
    count, rate = rows["count"][:-1], rows["rate"][:-1]
    late = (rows["start"][1:] - ends(rows)[:-1]) * (rate / SECOND)
    if late.size < 4 or np.count_nonzero(abs(late) > 0.25) < late.size / 2:
        return rows
    error = np.sort(late / count)[late.size // 2]
    steady = np.count_nonzero(abs(late - error * count) < 0.1) > 0.7 * late.size
    # Whole samples, always, are repeated or lost ones.
    if not steady or abs(error) > 0.01 or (abs(late - np.rint(late)) < 0.001).all():
        return rows
    rows = rows.copy()
    rows["rate"] /= 1 + error
    return rows


def chains(files: Sequence[Fragment]) -> list[list[Fragment]]:
    """Sort records into chains in which each follows the last. Repeated data make their own."""
    fragments = []
    for records, rows in files:
        if not len(rows):
            continue
        rows = _at_true_rate(rows)
        rates = rows["rate"]
        apart = abs(rows["start"][1:] - ends(rows)[:-1]) > _slack(rates[1:])
        breaks = np.flatnonzero(apart | (abs(np.diff(rates)) > SAME_RATE * rates[1:])) + 1
        fragments += [(records, run) for run in np.split(rows, breaks)]
    fragments.sort(key=lambda fragment: fragment[1]["start"][0])
    found: list[list[Fragment]] = []
    growing: list[tuple[int, float, list[Fragment]]] = []
    for records, rows in fragments:
        start, rate = int(rows["start"][0]), float(rows["rate"][0])
        slack = float(_slack(rate))
        growing = [chain for chain in growing if chain[0] >= start - slack]
        fits = (
            place
            for place, (end, own, _) in enumerate(growing)
            if end <= start + slack and abs(own - rate) <= SAME_RATE * rate
        )
        if (place := next(fits, None)) is None:
            found.append(chain := [])
        else:
            chain = growing.pop(place)[2]
        chain.append((records, rows))
        growing.append((int(ends(rows[-1:])[0]), float(rows["rate"][-1]), chain))
    return found


class Chain:
    """Records that follow each other, from which any period can be decoded."""

    def __init__(self, fragments: Sequence[Fragment], origin: int) -> None:
        self._files = [records for records, _ in fragments]
        self._rows = np.concatenate([rows for _, rows in fragments])
        kinds = {id(records): place for place, records in enumerate(self._files)}
        owners = [kinds[id(records)] for records in self._files]
        self._owners = np.repeat(owners, [len(rows) for _, rows in fragments])
        self._starts = (self._rows["start"] - origin) / SECOND
        self._ends = (ends(self._rows) - origin) / SECOND
        self.first, self.end = float(self._starts[0]), float(self._ends[-1])
        self.rate = float(self._rows["rate"][len(self._rows) // 2])

    def decode(self, first: float, end: float) -> tuple[Segment, Array] | None:
        """Return the records that reach into a period (s), and the times of damaged ones."""
        a, b = np.searchsorted(self._ends, first, "right"), np.searchsorted(self._starts, end)
        if a >= b:
            return None
        rows, starts, owners = self._rows[a:b], self._starts[a:b], self._owners[a:b]
        limits = [0, *(np.flatnonzero(np.diff(owners)) + 1), len(rows)]
        decoded = [self._files[owners[i]].decode(rows[i:j]) for i, j in itertools.pairwise(limits)]
        samples = decoded[0][0] if len(decoded) == 1 else np.concatenate([x for x, _ in decoded])
        places = np.cumsum(rows["count"]) - rows["count"]
        damaged = starts[np.isnan(samples[places])] if any(n for _, n in decoded) else starts[:0]

        rate = float(rows["rate"][len(rows) // 2])
        late = np.sort(starts - places / rate)
        coarse = not (rows["start"] % _TICK).any()
        jitter = 1.01 * _TICK / SECOND if coarse else min(1.01 * _TICK / SECOND, 0.02 / rate)
        if late[-1] - late[0] <= jitter:
            places, starts = places[:1], late[len(late) // 2 :][:1]
        knots = np.concatenate([[-_FAR], places, [places[-1] + _FAR]])
        times = np.concatenate([starts[:1] - _FAR / rate, starts, starts[-1:] + _FAR / rate])
        return Segment(samples, rate, knots, times), damaged


def merge(segments: Sequence[Segment]) -> tuple[list[Segment], list[tuple[float, float]]]:
    """Join segments that repeat each other's samples; return also the periods of disagreement.

    Where two disagree, nothing tells which is right, and both lose those samples.
    """
    order = itertools.count()
    waiting = [(float(s.time(0)), next(order), s) for s in segments if s.samples.size]
    heapq.heapify(waiting)
    merged: list[Segment] = []
    conflicts = []
    while waiting:
        start, _, new = heapq.heappop(waiting)
        old = merged[-1] if merged else new
        at = max(round(float(old.place(start))), 0)
        if not merged or at > old.samples.size:
            merged.append(new)
            continue
        shared = min(old.samples.size - at, new.samples.size)
        if abs(old.rate - new.rate) <= SAME_RATE * old.rate:
            a, b = old.samples[at : at + shared], new.samples[:shared]
            # A copy in float32 has rounded large counts.
            differ = np.flatnonzero(a != b)
            differ = differ[a[differ].astype(np.float32) != b[differ].astype(np.float32)]
            if not differ.size:
                merged[-1] = _joined(old, new, shared)
                continue
            period = float(old.time(at + differ[0] - 0.5)), float(old.time(at + differ[-1] + 0.5))
        elif shared:
            end = min(old.time(old.samples.size - 0.5), new.time(new.samples.size - 0.5))
            period = float(new.time(-0.5)), float(end)
        else:
            merged.append(new)
            continue
        conflicts.append(period)
        merged[-1] = old.cut(0, max(int(np.ceil(old.place(period[0]))), 0))
        for rest in _after(period[1], old, new):
            heapq.heappush(waiting, (float(rest.time(0)), next(order), rest))
    return [segment for segment in merged if segment.samples.size], conflicts


def _after(time: float, *segments: Segment) -> Iterator[Segment]:
    for segment in segments:
        first = max(int(np.floor(segment.place(time))) + 1, 1)
        if first < segment.samples.size:
            yield segment.cut(first, segment.samples.size)


def _joined(old: Segment, new: Segment, shared: int) -> Segment:
    """Append to `old` what `new` has beyond its first `shared` samples."""
    if shared == new.samples.size:
        return old
    size = old.samples.size
    mine = np.append(old.places[old.places < size - 1], size - 1)
    theirs = np.append(shared, new.places[new.places > shared])
    return Segment(
        np.concatenate([old.samples, new.samples[shared:]]),
        old.rate,
        np.concatenate([mine, theirs + size - shared]),
        np.concatenate([old.time(mine), new.time(theirs)]),
    )
