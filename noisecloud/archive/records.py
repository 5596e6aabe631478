"""A file of any format as a table of records, whose samples are decoded on demand."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.times import DAY, SECOND

RecordTable = NDArray[np.void]
Samples = NDArray[Any]

#: `channel` is a place in `FileRecords.ids`, `start` is in ns and `rate` in Hz. The rest is for
#: the decoder: where the record lies, its length, where its samples begin, and their form.
RECORD = np.dtype(
    [
        ("channel", "i4"),
        ("start", "i8"),
        ("count", "i8"),
        ("rate", "f8"),
        ("offset", "i8"),
        ("length", "i4"),
        ("data", "i4"),
        ("encoding", "i2"),
        ("swap", "u1"),
    ],
    align=True,
)
#: 1900 and 2101, in ns: differences between such instants fit 64 bits.
EARLIEST, LATEST = -25567 * DAY, 47847 * DAY
SLOWEST, FASTEST = 1e-4, 1e7
BAD_TIMES = "a date outside the years 1900 to 2100, or an impossible sampling rate"
_CUT = 4096


class HeaderSite(NamedTuple):
    """What a waveform's own header says of its sensor; None or "" where it is silent.

    Degrees and metres; dip is down from horizontal; `quantity` is set for physical units.
    """

    latitude: float | None = None
    longitude: float | None = None
    elevation: float | None = None
    azimuth: float | None = None
    dip: float | None = None
    quantity: str = ""


@dataclass
class FileRecords:
    """The records of a file. `decode(rows of the table)` returns their samples end to end.

    It also returns how many of them were damaged; their samples are NaN.
    """

    ids: list[str] = field(default_factory=list)
    table: RecordTable = field(default_factory=lambda: np.zeros(0, RECORD))
    decode: Callable[[RecordTable], tuple[Samples, int]] = lambda rows: (np.zeros(0), 0)
    problems: list[str] = field(default_factory=list)
    site: HeaderSite | None = None

    def of(self, seed_id: str) -> RecordTable:
        """Return the records of one channel, in the order of the file."""
        if seed_id not in self.ids:
            return self.table[:0]
        if len(self.ids) == 1:
            return self.table
        return self.table[self.table["channel"] == self.ids.index(seed_id)]


class SampleRun(NamedTuple):
    """Evenly spaced samples. `load(first, end)` returns some of them."""

    seed_id: str
    start: int
    rate: float
    size: int
    load: Callable[[int, int], Samples]


def seed_id(*codes: str) -> str:
    """Join network, station, location and channel. A code cannot hold the dot that parts them."""
    network, station, location, channel = (
        "".join(c if c.isprintable() and c != "." else "_" for c in code.strip(" \0"))
        for code in codes
    )
    return ".".join([network, station, location.strip("-_") and location, channel.strip("_")])


def ends(table: RecordTable) -> NDArray[np.int64]:
    """Return the instant (ns) at which the sample after each record is due."""
    return table["start"] + np.rint(table["count"] * (SECOND / table["rate"])).astype(np.int64)


def plausible(start: Any, rate: Any, count: Any) -> Any:
    """Whether records, given as numbers or as arrays, have times that can be worked with."""
    timed = (rate >= SLOWEST) & (rate <= FASTEST) & (count <= rate * 86400 * 3660)
    return timed & (start >= EARLIEST) & (start < LATEST)


def from_series(series: Sequence[SampleRun]) -> FileRecords:
    """Cut whole traces into records, so that every format is handled in the same way."""
    records, tables = FileRecords(), []
    loaders: list[Callable[[int, int], Samples]] = []
    for trace in series:
        if not trace.size:
            continue
        if not plausible(trace.start, trace.rate, trace.size):
            records.problems.append(f"{trace.seed_id} has {BAD_TIMES}")
            continue
        if trace.seed_id not in records.ids:
            records.ids.append(trace.seed_id)
        table = np.zeros(math.ceil(trace.size / _CUT), RECORD)
        first = table["offset"] = np.arange(0, trace.size, _CUT)
        table["channel"], table["data"] = records.ids.index(trace.seed_id), len(loaders)
        table["start"] = trace.start + np.rint(first * (SECOND / trace.rate)).astype(np.int64)
        table["count"], table["rate"] = np.minimum(trace.size - first, _CUT), trace.rate
        tables.append(table)
        loaders.append(trace.load)

    def decode(rows: RecordTable) -> tuple[Samples, int]:
        parts = [
            loaders[run["data"][0]](
                int(run["offset"][0]), int(run["offset"][-1] + run["count"][-1])
            )
            for run in np.split(rows, np.flatnonzero(np.diff(rows["data"])) + 1)
        ]
        samples = np.concatenate(parts)
        return samples.astype(
            np.float32 if samples.dtype == np.float32 else np.float64, copy=False
        ), 0

    records.table, records.decode = np.concatenate([records.table, *tables]), decode
    return records
