"""The plan that brings a stored cube up to date with the waveforms."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

from noisecloud.core.omissions import Omission
from noisecloud.core.times import iso
from noisecloud.correlation.defaults import resolve
from noisecloud.correlation.graph import Chunk, Correlator
from noisecloud.correlation.pairs import oriented, select_pairs, unserved
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.correlation.tile import Pair
from noisecloud.cube.shape import DIMS, TIME_ATTRS, WINDOWS_ATTRS, pair_coords
from noisecloud.project.source import STORING, Load, Source
from noisecloud.store import frozen
from noisecloud.store.jobs import Graph, Job, Outcome, Plan, Write
from noisecloud.store.layout import Layout, Variable, extended
from noisecloud.store.ledger import Ledger, fingerprint

_READ_BYTES = 4 << 20
#: CPU seconds to prepare a sample, and to correlate a coarse sample and a lag of a pair.
_PREPARING, _MULTIPLYING, _FINISHING = 2.2e-8, 1e-9, 1.5e-8


def make_correlator(given: CorrelationSettings, ledger: Ledger, source: Source) -> Correlator:
    """Resolve a table's settings, with the defaults that its first run derived."""
    grid = source.archive.grid
    settings = resolve(
        frozen.thawed(given, ledger),
        rate=grid.rate,
        duration=len(source.samples) / grid.rate,
        channels=source.channels,
        positions=source.positions,
    )
    return Correlator(settings, source.sample_ns, grid.samples, source.samples)


def plan_cube(
    given: CorrelationSettings,
    correlator: Correlator,
    ledger: Ledger,
    source: Source,
    load: Load,
    memory: int,
) -> Plan:
    """Plan the chunks whose inputs differ from those in the ledger."""
    settings, schedule, head = correlator.settings, correlator.schedule, ledger.head
    made_with = frozen.freeze_with_source(given, settings, source.settings, ledger)
    stored = head.get("axes", {})
    held = source.positions.select(sorted(set(source.positions.labels) - set(source.emptied)))
    wanted = select_pairs(settings, held, correlator.side)
    labels = extended(map(tuple, stored.get("pair", ())), wanted)
    stations = extended(stored.get("station", ()), source.positions.labels)
    positions = source.positions.select(stations)
    steps = schedule.steps(source.samples, settings.min_coverage)
    blocks = extended(stored.get("block", ()), schedule.blocks(steps))
    pairs = oriented(labels, positions, settings)

    planner = _Planner(correlator, source, load, memory, stations, pairs)
    jobs, orphans = [], False
    for column, block in enumerate(blocks):
        inputs = planner.inputs(block)
        known = any(number in source.marks for number in inputs.blocks)
        # A block that outlived its waveforms, as after --overwrite of those, is left as it is.
        orphans |= not known and bool(ledger.pages.get(block))
        jobs += planner.jobs(ledger, block, column, inputs) if known else []

    extent = [steps.start * schedule.step_ns, steps[-1] * schedule.step_ns]
    if orphans:
        extent = [min(extent[0], head["extent"][0]), max(extent[1], head["extent"][1])]
    selected = set(wanted) if len(wanted) < len(labels) else None
    new_head = made_with | {
        "axes": {"pair": labels, "station": stations, "block": blocks},
        "hidden": [at for at, pair in enumerate(labels) if selected and pair not in selected],
        "emptied": source.emptied,
        "extent": extent,
        "sizes": {
            "pair": len(wanted),
            "component": len(correlator.components),
            "time": (extent[1] - extent[0]) // schedule.step_ns + 1,
            "lag": correlator.sizes.lags,
        },
        "omissions": unserved(settings, held, pairs)
        + _incomplete(correlator, source)
        + _beyond(correlator, source, steps),
    }
    times = np.concatenate([schedule.times(schedule.steps_of(block)) for block in blocks])
    coords = pair_coords(labels, positions) | correlator.coords()
    coords["time"] = ("time", times, TIME_ATTRS)
    layout = Layout(coords, _variables(correlator, source.archive.units), correlator.attrs())
    return Plan(ledger, layout, jobs, new_head)


def _variables(correlator: Correlator, units: str) -> dict[str, Variable]:
    """A shard is what one task writes; its chunks hold a few pairs, for reading along time."""
    unit = (correlator.chunk_pairs, len(correlator.components), correlator.schedule.block_steps)
    rows = correlator.side
    while rows > 1 and rows * correlator.pair_bytes > _READ_BYTES:
        rows //= 2
    lags = correlator.sizes.lags
    attrs = correlator.ccf_attrs(units)
    return {
        "ccf": Variable(DIMS, "float32", (*unit, lags), attrs, (rows, *unit[1:], lags)),
        "windows": Variable(DIMS[:3], "int32", unit, WINDOWS_ATTRS),
    }


def _incomplete(correlator: Correlator, source: Source) -> list[Omission]:
    """Name the stations that never have a channel which the components need."""
    channels: dict[str, set[str]] = {}
    for page in source.marks.values():
        for station, marks in page.items():
            channels.setdefault(station, set()).update(marks)
    return [
        Omission("channel", station, f"it has no {name}, so components that need it are empty")
        for station, present in sorted(channels.items())
        for name in correlator.channels
        if present and name not in present
    ]


def _beyond(correlator: Correlator, source: Source, steps: range) -> list[Omission]:
    """Name the scraps of data before the first block and after the last."""
    schedule = correlator.schedule
    blocks = schedule.blocks(steps)
    length = source.archive.grid.block_ns
    begin, end = (
        edge * schedule.block_steps * schedule.step_ns for edge in (blocks.start, blocks.stop)
    )
    return [
        Omission("station", station, "too little data for a window", iso(block * length))
        for block, marks in sorted(source.marks.items())
        if (block + 1) * length <= begin or block * length >= end
        for station in sorted(marks)
        if marks[station]
    ]


@dataclass
class _Inputs:
    """One block of the cube: its blocks of waveforms, and a digest of them for each station."""

    blocks: range
    digests: NDArray[np.uint64]


@dataclass
class _Planner:
    correlator: Correlator
    source: Source
    load: Load
    memory: int
    stations: Sequence[str]
    pairs: Sequence[Pair]

    @cached_property
    def chunks(self) -> list[tuple[Sequence[Pair], NDArray[np.intp], bytes]]:
        """Each chunk's pairs, the stations in them, and a digest of their labels and angles."""
        row = {label: index for index, label in enumerate(self.stations)}
        size = self.correlator.chunk_pairs
        runs = (self.pairs[start : start + size] for start in range(0, len(self.pairs), size))
        return [
            (run, np.unique([row[n] for pair in run for n in pair[:2]]), fingerprint(run).encode())
            for run in runs
        ]

    def inputs(self, block: int) -> _Inputs:
        schedule, channels = self.correlator.schedule, self.correlator.channels
        pieces = schedule.pieces(schedule.steps_of(block))
        samples = range(pieces[0].samples.start, pieces[-1].samples.stop) if pieces else None
        blocks = schedule.sources(samples) if samples else range(0)
        digests = np.zeros(len(self.stations), np.uint64)
        for row, station in enumerate(self.stations):
            marks = [self.source.mark(station, number, channels) for number in blocks]
            if any(marks):
                digest = hashlib.blake2b(str(marks).encode(), digest_size=8).digest()
                digests[row] = int.from_bytes(digest)
        return _Inputs(blocks, digests)

    def jobs(self, ledger: Ledger, block: int, column: int, inputs: _Inputs) -> list[Job]:
        correlator, source = self.correlator, self.source
        schedule, sizes = correlator.schedule, correlator.sizes
        steps = schedule.steps_of(block)
        samples = round(len(steps) * schedule.step_ns / schedule.sample_ns)
        pair_seconds = len(correlator.components) * (
            samples / sizes.hop * sizes.coarse * _MULTIPLYING + len(steps) * sizes.lags * _FINISHING
        )
        jobs, time = [], steps.start * schedule.step_ns
        unseen = np.ones(len(self.stations), bool)

        @cache
        def lost() -> NDArray[np.bool_]:
            return np.array([source.lost(station, inputs.blocks) for station in self.stations])

        def lacking(rows: NDArray[np.intp]) -> int:
            return int(lost()[rows].sum())

        for number, (pairs, rows, about) in enumerate(self.chunks):
            digests = inputs.digests[rows]
            mark = hashlib.blake2b(about + digests.tobytes(), digest_size=8).hexdigest()
            name = str(number)
            due = ledger.due(block, name, mark, partial(lacking, rows))
            if due is None or not (digests.any() or ledger.entry(block, name)):
                continue
            work = _Work(self, ledger.group, number, block, column, steps, samples)
            written = len(pairs) * correlator.pair_bytes
            job = Job(block, name, due, time, work, shared=work.shared, written=written)
            job.seconds = len(pairs) * pair_seconds + job.written * STORING
            for row in rows[unseen[rows]].tolist():
                station, unseen[row] = self.stations[row], False
                for one in inputs.blocks:
                    size, seconds = source.cost(station, one, correlator.channels)
                    job.read, job.seconds = job.read + size, job.seconds + seconds
                job.seconds += (
                    samples * len(correlator.channels) * _PREPARING * sizes.window / sizes.hop
                )
            if ledger.entry(block, name) and due is not mark:
                out = {self.stations[row] for row in rows[lost()[rows]]}
                job.merge = partial(
                    _keep_fuller, np.array([p.a in out or p.b in out for p in pairs])
                )
            jobs.append(job)
        return jobs


@dataclass(slots=True)
class _Work:
    """Makes the task of one chunk in one block; small, since a large plan holds millions."""

    planner: _Planner
    group: str
    number: int
    block: int
    column: int
    steps: range
    samples: int

    def shared(self) -> dict[Hashable, int]:
        correlator, rows = self.planner.correlator, self.planner.chunks[self.number][1]
        size = correlator.prepared_bytes(min(self.samples, correlator.schedule.source_block))
        return {(self.group, self.block, row): size for row in rows.tolist()}

    def __call__(self, graph: Graph, token: str) -> Task:
        planner, correlator = self.planner, self.planner.correlator
        first_step = self.column * correlator.schedule.block_steps
        origin = (self.number * correlator.chunk_pairs, 0, first_step)
        own = fingerprint(token, self.group)
        key = (f"stack-{own}", *origin)
        pairs, load = planner.chunks[self.number][0], partial(planner.load, token)
        correlator.add_chunk(graph, key, pairs, self.steps, load, token=own, memory=planner.memory)
        # Stacking and writing in one task spares the chunk a trip between workers.
        return Task(None, _outcome, graph.pop(key), origin)


def _outcome(chunk: Chunk, origin: tuple[int, int, int]) -> Outcome:
    # `windows` comes last: `_keep_fuller` must find the old counts until `ccf` is safe.
    writes = [Write("ccf", (*origin, 0), chunk.ccf), Write("windows", origin, chunk.windows)]
    return Outcome(writes, int(chunk.windows.sum()), chunk.notes)


def _keep_fuller(
    lost: NDArray[np.bool_], outcome: Outcome, stored: Callable[[Write], np.ndarray]
) -> Outcome:
    """Where waveforms are out of reach, a stored step with more windows than the new one stays."""
    ccf, windows = outcome.writes
    assert ccf.values is not None and windows.values is not None
    before = stored(windows)
    fuller = lost[:, None, None] & (before > windows.values)
    if not fuller.any():
        return outcome
    counts = np.where(fuller, before, windows.values)
    writes = [
        ccf._replace(values=np.where(fuller[..., None], stored(ccf), ccf.values)),
        windows._replace(values=counts),
    ]
    return Outcome(writes, int(counts.sum()), {})
