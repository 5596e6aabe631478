"""The plan of a cube: one job for each run of pairs and block of steps."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.omissions import Omission
from noisecloud.core.plan import (
    BlockJob,
    Cost,
    Layout,
    Outcome,
    Plan,
    StoredRecord,
    Variable,
    extended,
    runs,
)
from noisecloud.core.times import iso
from noisecloud.correlation.calls import Correlator
from noisecloud.correlation.defaults import resolve
from noisecloud.correlation.pairs import oriented, select_pairs, unserved
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.tile import Pair
from noisecloud.cube.shape import DIMS, TIME_ATTRS, WINDOWS_ATTRS, pair_coords
from noisecloud.waveforms.supply import Waveforms

_READ_BYTES = 4 << 20
#: CPU seconds to prepare a sample, and to correlate a coarse sample and a lag of a pair.
_PREPARING, _MULTIPLYING, _FINISHING = 2.2e-8, 1e-9, 1.5e-8
#: Copies of a job's values: its sums, its means and the shard that is being encoded.
_COPIES = 4


def plan(
    waveforms: Waveforms,
    settings: CorrelationSettings,
    memory: int,
    stored: StoredRecord | None = None,
) -> Plan:
    """Plan a cube, with its axes in order of arrival.

    stored: the record of earlier runs. A stored cube has whole blocks, so that it can grow.
    """
    settings = resolve(
        settings,
        rate=waveforms.rate,
        duration=len(waveforms.samples) / waveforms.rate,
        channels=waveforms.channels,
        positions=waveforms.positions,
    )
    correlator = Correlator(settings, waveforms, memory)
    waveforms.wanted.update(correlator.channels)
    schedule, head = correlator.schedule, stored.head if stored else {}
    before, known = head.get("axes", {}), waveforms.positions
    held = known.select(sorted(set(known.labels) - set(waveforms.emptied)))
    wanted = select_pairs(settings, held, correlator.side)
    labels = extended(map(tuple, before.get("pair", ())), wanted)
    stations = extended(before.get("station", ()), known.labels if stored else held.labels)
    positions = known.select(stations)
    pairs = oriented(labels, positions, settings)
    steps = schedule.steps(waveforms.samples, settings.min_coverage)
    blocks = {}
    for block in extended(before.get("block", ()), schedule.blocks(steps)):
        own = schedule.steps_of(block)
        blocks[block] = (
            own if stored else range(max(own.start, steps.start), min(own.stop, steps.stop))
        )

    # A block that outlived its waveforms, as after --overwrite of those, is left as it is.
    bare = {b for b in blocks if not waveforms.fingerprints.keys() & _reach(correlator, blocks[b])}
    orphans = {block for block in bare if stored and stored.pages.get(block)}
    extent = [steps.start * schedule.step_ns, steps[-1] * schedule.step_ns]
    if orphans:
        extent = [min(extent[0], head["extent"][0]), max(extent[1], head["extent"][1])]

    tiles = _tiles(pairs, stations, correlator.chunk_pairs)
    starts = np.cumsum([0, *map(len, blocks.values())]).tolist()

    def jobs() -> Iterator[BlockJob]:
        for block, start in sorted(zip(blocks, starts, strict=False)):
            if block not in orphans:
                yield from _Block(correlator, stations, block, blocks[block], start).jobs(tiles)

    times = np.concatenate([schedule.times(own) for own in blocks.values()])
    coords = pair_coords(labels, positions) | correlator.coords()
    coords["time"] = ("time", times, TIME_ATTRS)
    selected = set(wanted) if len(wanted) < len(labels) else None
    new_head = {
        "axes": {"pair": labels, "station": stations, "block": list(blocks)},
        "hidden": [at for at, pair in enumerate(labels) if selected and pair not in selected],
        "emptied": waveforms.emptied,
        "extent": extent,
        "sizes": {
            "pair": len(wanted),
            "component": len(correlator.components),
            "time": (extent[1] - extent[0]) // schedule.step_ns + 1,
            "lag": correlator.sizes.lags,
        },
        "omissions": unserved(settings, held, pairs)
        + _incomplete(correlator, waveforms)
        + _beyond(correlator, waveforms, steps),
    }
    needs = waveforms.needs | _needs(correlator, len(stations), len(wanted))
    layout = Layout(coords, _variables(correlator), correlator.attrs() | dict(waveforms.sensors))
    shard = min(correlator.chunk_pairs, len(wanted)) * correlator.pair_bytes
    holds = max(sum(waveforms.needs.values()), 2 * shard)
    return Plan(layout, jobs, needs, head=new_head, settings=settings, holds=holds)


def _variables(correlator: Correlator) -> dict[str, Variable]:
    """A shard is what one task writes; its chunks hold a few pairs, for reading along time."""
    unit = {"pair": correlator.chunk_pairs, "time": correlator.schedule.block_steps}
    rows = correlator.side
    while rows > 1 and rows * correlator.pair_bytes > _READ_BYTES:
        rows //= 2
    return {
        "ccf": Variable(DIMS, "float32", correlator.ccf_attrs(), unit, {"pair": rows}),
        "windows": Variable(DIMS[:3], "int32", WINDOWS_ATTRS, unit),
    }


def _needs(correlator: Correlator, stations: int, pairs: int) -> dict[str, int]:
    """Return the large arrays of a tile, each under the way to make it smaller."""
    prepared = correlator.prepared_bytes(correlator.schedule.source_block)
    return {
        "lower `overlap` or narrow `band`": (min(2 * correlator.tile_side, stations) + 1)
        * prepared,
        "lower `max_lag` or choose fewer `components`": (
            _COPIES * min(correlator.chunk_pairs, pairs) * correlator.pair_bytes
        ),
    }


def _incomplete(correlator: Correlator, waveforms: Waveforms) -> list[Omission]:
    """Name the stations that never have a channel which the components need."""
    channels: dict[str, set[str]] = {}
    for page in waveforms.fingerprints.values():
        for station, held in page.items():
            channels.setdefault(station, set()).update(held)
    return [
        Omission("channel", station, f"it has no {name}, so components that need it are empty")
        for station, present in sorted(channels.items())
        for name in correlator.channels
        if present and name not in present
    ]


def _beyond(correlator: Correlator, waveforms: Waveforms, steps: range) -> list[Omission]:
    """Name the scraps of data before the first block and after the last."""
    schedule = correlator.schedule
    blocks = schedule.blocks(steps)
    length = round(waveforms.block_size * waveforms.sample_ns)
    begin, end = (
        edge * schedule.block_steps * schedule.step_ns for edge in (blocks.start, blocks.stop)
    )
    return [
        Omission("station", station, "too little data for a window", iso(block * length))
        for block, page in sorted(waveforms.fingerprints.items())
        if (block + 1) * length <= begin or block * length >= end
        for station in sorted(page)
        if page[station]
    ]


def _reach(correlator: Correlator, steps: range) -> range:
    """Return the blocks of waveforms that the windows of `steps` reach."""
    pieces = correlator.schedule.pieces(steps)
    if not pieces:
        return range(0)
    return correlator.schedule.sources(range(pieces[0].samples.start, pieces[-1].samples.stop))


class _Tile(NamedTuple):
    """The pairs of a job, their place, the rows of their stations, and their fingerprint.

    first: the rows of the stations that are in no earlier tile, whose loading counts here.
    """

    pairs: Sequence[Pair]
    run: slice
    rows: NDArray[np.intp]
    first: list[int]
    fingerprint: bytes


def _tiles(pairs: Sequence[Pair], stations: Sequence[str], size: int) -> list[_Tile]:
    row = {label: index for index, label in enumerate(stations)}
    tiles, seen = [], set[int]()
    for run in runs(len(pairs), size):
        rows = {row[label] for pair in pairs[run] for label in pair[:2]}
        about = fingerprint(pairs[run]).encode()
        tiles.append(_Tile(pairs[run], run, np.array(sorted(rows)), list(rows - seen), about))
        seen |= rows
    return tiles


class _Block:
    """One block of the cube: its `steps`, which begin at `start` on the axis."""

    def __init__(
        self, correlator: Correlator, stations: Sequence[str], number: int, steps: range, start: int
    ) -> None:
        self.correlator, self.waveforms, self.stations = correlator, correlator.waveforms, stations
        self.number, self.steps, self.start = number, steps, start
        self.reach = _reach(correlator, steps)

    def jobs(self, tiles: Sequence[_Tile]) -> Iterator[BlockJob]:
        correlator, inputs = self.correlator, np.zeros(len(self.stations), np.uint64)
        for row, station in enumerate(self.stations):
            held = [self.waveforms.fingerprint(station, b, correlator.channels) for b in self.reach]
            if any(held):
                inputs[row] = int.from_bytes(_hash(str(held).encode()).digest())
        steps = slice(self.start, self.start + len(self.steps))
        # The job waits for the last block of waveforms that it reads, to find that in memory.
        length = round(self.waveforms.block_size * self.waveforms.sample_ns)
        time = max(self.steps.start * correlator.schedule.step_ns, (self.reach.stop - 1) * length)
        for number, tile in enumerate(tiles):
            own = inputs[tile.rows].tobytes()
            yield BlockJob(
                {"pair": tile.run, "time": steps},
                self.number,
                str(number),
                time,
                _hash(tile.fingerprint + own).hexdigest(),
                partial(correlator.stack, tile.pairs, self.steps),
                partial(self._cost, tile),
                has_data=any(own),
                lacking=partial(self._lacking, tile),
                merge=partial(self._keeper, tile),
            )

    @cached_property
    def _lost(self) -> set[int]:
        """The rows of the stations whose waveforms are out of reach."""
        schedule, lost = self.correlator.schedule, self.waveforms.lost
        # The last window reaches into the next block, whose data say nothing of this one's.
        own = [one.samples.start // schedule.source_block for one in schedule.pieces(self.steps)]
        spans = [own] if own == list(self.reach) else [own, self.reach]
        return {row for span in spans for row, name in enumerate(self.stations) if lost(name, span)}

    def _lacking(self, tile: _Tile) -> int:
        return len(self._lost.intersection(tile.rows.tolist())) if self._lost else 0

    def _keeper(self, tile: _Tile) -> Any:
        lost = {self.stations[row] for row in self._lost}
        return partial(_keep_fuller, np.array([p.a in lost or p.b in lost for p in tile.pairs]))

    @cached_property
    def _seconds(self) -> tuple[float, float]:
        """The CPU seconds to correlate a pair, and to prepare a station."""
        correlator, sizes, steps = self.correlator, self.correlator.sizes, len(self.steps)
        windows = steps * correlator.settings.step * sizes.rate / sizes.hop
        trace = windows * sizes.coarse * _MULTIPLYING + steps * sizes.lags * _FINISHING
        channel = windows * sizes.window * _PREPARING
        return len(correlator.components) * trace, len(correlator.channels) * channel

    def _cost(self, tile: _Tile) -> Cost:
        correlator, (pair, station) = self.correlator, self._seconds
        seconds = len(tile.pairs) * pair + len(tile.first) * station
        cost = Cost(0, len(tile.pairs) * correlator.pair_bytes, seconds, puts=2)
        for row in tile.first:
            for block in self.reach:
                cost += self.waveforms.cost(self.stations[row], block, correlator.channels)
        return cost


def _hash(content: bytes) -> Any:
    return hashlib.blake2b(content, digest_size=8)


def _keep_fuller(
    lost: NDArray[np.bool_], outcome: Outcome, stored: Mapping[str, np.ndarray]
) -> Outcome:
    """Where waveforms are out of reach, a stored step with more windows than the new one stays."""
    new = outcome.values
    fuller = lost[:, None, None] & (stored["windows"] > new["windows"])
    if not fuller.any():
        return outcome
    ccf = np.where(fuller[..., None], stored["ccf"], new["ccf"])
    windows = np.where(fuller, stored["windows"], new["windows"])
    return Outcome({"ccf": ccf, "windows": windows}, int(windows.sum()))
