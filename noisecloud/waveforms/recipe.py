"""All that is needed to make one block of one station, and the fingerprints of it."""

import functools
import hashlib
import marshal
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from noisecloud.archive.catalog import Entry, Span
from noisecloud.archive.source import ArchiveFiles
from noisecloud.core.times import SECOND
from noisecloud.stations.reading import Epoch
from noisecloud.waveforms.grid import Grid
from noisecloud.waveforms.settings import FILTER_CYCLES

#: Samples at the working rate that the resampler and the guards look beyond a block.
CONTEXT = 128
#: Files of one channel, each with one of its spans.
Files = list[tuple[Entry, Span]]


@dataclass(frozen=True)
class Rules:
    """The settings that shape samples, with the meanings of `WaveformSettings`."""

    grid: Grid
    response: str
    max_gap: float
    flat_run: float
    spike_threshold: float
    pre_filter: tuple[float, ...]
    water_level: float

    @functools.cached_property
    def reach(self) -> int:
        """Samples to either side of the filter that removes the response."""
        if self.response != "velocity" or not self.pre_filter:
            return 0
        return math.ceil(FILTER_CYCLES * self.grid.rate / (self.pre_filter[1] - self.pre_filter[0]))

    @functools.cached_property
    def longest_fill(self) -> int:
        """The most samples in a gap that is filled."""
        return math.floor(self.max_gap * self.grid.rate + 1e-6)

    @functools.cached_property
    def pad(self) -> int:
        """Samples that are made on either side of a block, and dropped in the end."""
        return self.reach + self.longest_fill + 1

    @functools.cached_property
    def margin(self) -> int:
        """How far (ns) a recorded sample can reach into the result."""
        return math.ceil(((self.pad + CONTEXT) / self.grid.rate + self.flat_run) * SECOND)

    @functools.cached_property
    def text(self) -> str:
        """The rules as they enter a fingerprint.

        The wording is part of the store's format: a change has every stored block made again.
        Add a new rule only where it differs from its default.
        """
        text = (
            f"Rules(grid=Grid(rate={self.grid.rate!r}), response={self.response!r}, "
            f"max_gap={self.max_gap!r}, flat_run={self.flat_run!r}, "
            f"spike_threshold={self.spike_threshold!r}, pre_filter={self.pre_filter!r}, "
            f"water_level={self.water_level!r})"
        )
        return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


class Term(NamedTuple):
    """A recorded channel and its weight; `epoch` is set where a response is applied."""

    seed_id: str
    weight: float
    epoch: Epoch | None


@dataclass(frozen=True)
class Part:
    """From `start` up to `end` (ns), an output channel is the sum of `terms`."""

    start: int
    end: int
    terms: tuple[Term, ...]

    @functools.cached_property
    def signature(self) -> str:
        """What decides the samples, apart from the files and the period."""
        return repr([(t.seed_id, t.weight, t.epoch.digest if t.epoch else "") for t in self.terms])


@dataclass
class Recipe:
    """One block of one station.

    parts: for each output channel that can be made, in order of time.
    files: for each recorded channel, the spans that reach into the block or its margin.
    clip: the first and the end sample that `start` and `end` select.
    covered: the share of the block that has records.
    whole: True if it is known that nothing is clipped and no file is gone.
    """

    source: ArchiveFiles
    rules: Rules
    block: int
    parts: Mapping[str, tuple[Part, ...]]
    files: Mapping[str, Files]
    clip: tuple[int, int]
    covered: float
    whole: bool

    @property
    def period(self) -> tuple[int, int]:
        """The block with its margins, in ns."""
        length, margin = self.rules.grid.block_ns, self.rules.margin
        return self.block * length - margin, (self.block + 1) * length + margin

    def _inputs(self, channel: str) -> Files:
        return [
            (entry, span)
            for part in self.parts[channel]
            for term in part.terms
            for entry, span in self.files[term.seed_id]
            if span.start < part.end and span.end > part.start
        ]

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """A digest of the inputs of each output channel."""
        found = {}
        for channel, parts in self.parts.items():
            files = sorted({(entry.digest or 0, entry.size) for entry, _ in self._inputs(channel)})
            made = [(part.start, part.end, part.signature) for part in parts]
            # Version 2 of the format is frozen, and several times as fast as repr.
            text = marshal.dumps((self.rules.text, self.block, self.clip, made, files), 2)
            found[channel] = hashlib.blake2b(text, digest_size=12).hexdigest()
        return found

    @functools.cached_property
    def nbytes(self) -> int:
        """About how many bytes are read to make all channels."""
        first, end = self.period
        # Interleaved channels lie in the same bytes, which count once.
        sizes: dict[object, float] = {}
        for files in self.files.values():
            for entry, (_, opens, closes, _, _, first_byte, last_byte) in files:
                inside = (end if end < closes else closes) - (first if first > opens else opens)
                size = last_byte - first_byte if entry.stride else entry.size
                place = (entry.path, first_byte >> 16) if entry.stride else entry.path
                sizes[place] = 0 if entry.gone else size / (closes - opens) * inside
        return round(sum(sizes.values()))

    @functools.cached_property
    def requests(self) -> int:
        """About how many requests fetch those bytes, with those that describe new remote files."""
        if self.source.local:
            return 0
        first, end = self.period[0] + self.rules.margin, self.period[1] - self.rules.margin
        inside = {
            entry.path: 1 if entry.digest is not None else 3
            for files in self.files.values()
            for entry, span in files
            if span.start < end - self.rules.margin and span.end > first + self.rules.margin
        }
        return sum(inside.values())

    @property
    def keep(self) -> dict[str, list[tuple[int, int]]]:
        """The stretches (first sample, end sample) of each channel that cannot be made again."""
        grid, margin = self.rules.grid, self.rules.margin
        if self.whole:
            return {channel: [] for channel in self.parts}
        found = {}
        for channel in self.parts:
            stretches = [(0, self.clip[0]), (self.clip[1], grid.samples)]
            for entry, span in self._inputs(channel):
                if entry.gone and not self._replaced(span):
                    first = grid.sample_at(self.block, span.start - margin)
                    end = grid.sample_at(self.block, span.end + margin)
                    stretches.append((max(first, 0), min(end, grid.samples)))
            found[channel] = _union(stretches)
        return found

    def _replaced(self, lost: Span) -> bool:
        """Whether files under other names now hold all that a span held in this block."""
        (first, end), sample = self.period, round(SECOND / lost.rate)
        present = _union(
            [
                (span.start - sample, span.end + sample)
                for entry, span in self.files[lost.seed_id]
                if not entry.gone and span.filled >= lost.filled
            ]
        )
        return any(a <= max(lost.start, first) and b >= min(lost.end, end) for a, b in present)


def _union(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for first, end in sorted(ranges):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        elif first < end:
            joined.append((first, end))
    return joined
