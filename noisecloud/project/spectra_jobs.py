"""The plan that brings the stored spectra up to date with the waveforms."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from dask.task_spec import List, Task

from noisecloud.core import traces
from noisecloud.core.attributes import provenance
from noisecloud.correlation.graph import Loaded
from noisecloud.cube.shape import TIME_ATTRS
from noisecloud.project.source import Load, Source
from noisecloud.spectra.settings import SpectraSettings
from noisecloud.spectra.welch import DIMS, Welch, resolve
from noisecloud.store import frozen
from noisecloud.store.jobs import Graph, Job, Outcome, Plan, Write
from noisecloud.store.layout import Layout, Variable, extended
from noisecloud.store.ledger import Ledger, fingerprint

_STATIONS = 32
#: CPU seconds for a sample.
_ESTIMATING = 1.2e-8


def plan_spectra(given: SpectraSettings, ledger: Ledger, source: Source, load: Load) -> Plan:
    """Plan the blocks whose inputs differ from those in the ledger."""
    grid, samples = source.archive.grid, source.samples
    asked = fingerprint(frozen.record(given), source.settings)
    if ledger.head.get("asked", asked) != asked:
        ledger = Ledger(ledger.store, ledger.group, afresh=True)
    settings = frozen.thawed(given, ledger)
    welch = resolve(settings, rate=grid.rate, duration=len(samples) / grid.rate, block=grid.samples)
    stored = ledger.head.get("axes", {})
    stations = extended(stored.get("station", ()), source.positions.labels)
    channels = extended(stored.get("channel", ()), source.channels)
    blocks = extended(stored.get("block", ()), range(min(source.marks), max(source.marks) + 1))
    per_block = grid.samples // welch.step
    step_ns = grid.block_ns // per_block
    coords = source.positions.select(stations).coords() | traces.channel_coords(channels)
    coords |= welch.coords()
    shape = (len(channels), per_block, len(coords["frequency"][1]))

    jobs = []
    for column, block in enumerate(blocks):
        for first in range(0, len(stations), _STATIONS):
            some = stations[first : first + _STATIONS]
            marks = [source.mark(station, block, channels) for station in some]
            mark, name = fingerprint(marks), str(first)
            lost = np.array([source.lost(station, [block]) for station in some])
            due = ledger.due(block, name, mark, partial(int, lost.sum()))
            if due is None or not (any(marks) or ledger.entry(block, name)):
                continue
            origin = (first, 0, column * per_block, 0)
            build = partial(_build, welch, some, channels, block, origin, shape, load)
            job = Job(block, name, due, block * grid.block_ns, build)
            job.written = 4 * len(some) * int(np.prod(shape))
            job.seconds = sum(map(len, marks)) * grid.samples * _ESTIMATING
            if ledger.entry(block, name):
                job.merge = partial(_keep_lost, lost)
            jobs.append(job)

    times = np.add.outer(np.array(blocks) * per_block, np.arange(per_block)).ravel() * step_ns
    coords["time"] = ("time", times.astype("datetime64[ns]"), TIME_ATTRS)
    psd = Variable(DIMS, "float32", (_STATIONS, 3, *shape[1:]), welch.attrs(source.archive.units))
    first_step, last_step = samples.start // welch.step, samples[-1] // welch.step
    head = frozen.freeze(given, welch.settings, ledger) | {
        "asked": asked,
        "axes": {"station": stations, "channel": channels, "block": blocks},
        "emptied": source.emptied,
        "extent": [first_step * step_ns, last_step * step_ns],
        "sizes": dict(
            zip(DIMS, (len(stations), shape[0], last_step - first_step + 1, shape[2]), strict=True)
        ),
    }
    return Plan(ledger, Layout(coords, {"psd": psd}, provenance(welch.settings)), jobs, head)


def _build(
    welch: Welch,
    stations: Sequence[str],
    channels: Sequence[str],
    block: int,
    origin: tuple[int, ...],
    shape: tuple[int, ...],
    load: Load,
    graph: Graph,
    token: str,
) -> Task:
    rows, tasks = [], []
    for row, station in enumerate(stations):
        if loaded := load(token, graph, station, block):
            key = (f"spectra-{token}", station, block)
            graph[key] = Task(key, _estimate, welch, loaded.ref(), channels)
            rows.append(row)
            tasks.append(graph[key].ref())
    return Task(None, _outcome, List(*tasks), rows, origin, (len(stations), *shape))


def _estimate(welch: Welch, loaded: Loaded, channels: Sequence[str]) -> dict[int, np.ndarray]:
    return {channels.index(name): welch(samples) for name, samples in loaded[0].items()}


def _outcome(
    found: Sequence[Mapping[int, np.ndarray]],
    rows: Sequence[int],
    origin: tuple[int, ...],
    shape: tuple[int, ...],
) -> Outcome:
    psd = np.full(shape, np.nan, np.float32)
    for row, channels in zip(rows, found, strict=True):
        for channel, values in channels.items():
            psd[row, channel] = values
    return Outcome([Write("psd", origin, psd)], int(np.isfinite(psd[..., 0]).sum()), {})


def _keep_lost(
    lost: np.ndarray, outcome: Outcome, stored: Callable[[Write], np.ndarray]
) -> Outcome:
    """Where waveforms are out of reach, the stored spectra stay."""
    (write,) = outcome.writes
    if write.values is not None and lost.any():
        np.copyto(
            write.values, stored(write), where=lost[:, None, None, None] & np.isnan(write.values)
        )
    return outcome
