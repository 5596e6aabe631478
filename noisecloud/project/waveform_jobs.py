"""The plan that brings the stored waveforms up to date with the archive."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from dask.task_spec import Task

from noisecloud.archive.catalog import Entry
from noisecloud.archive.source import ArchiveFiles as Archive
from noisecloud.cluster.runner import Runner
from noisecloud.core import traces
from noisecloud.core.attributes import provenance
from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.times import end_ns, start_ns
from noisecloud.project.source import DECODING, STORING, Source
from noisecloud.store import frozen
from noisecloud.store.jobs import Job, Outcome, Plan, Write
from noisecloud.store.layout import Layout, Variable, extended
from noisecloud.store.ledger import Ledger
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.catalog import source_of
from noisecloud.waveforms.channels import label_of
from noisecloud.waveforms.plan import WaveformPlan, plan_waveforms, survey
from noisecloud.waveforms.settings import LOCATING, WaveformSettings

#: The record of waveforms that are not kept: a ledger with no arrays.
UNKEPT = "archive"
DIMS = ("station", "channel", "block", "sample")
_STILL_USED = Omission(
    "choice",
    "stations, start and end",
    "data that they no longer select stay in the store and in the results; to be rid of them, "
    "use a new store, or --overwrite the waveforms and each cube",
)


def plan_ingest(
    given: WaveformSettings, ledger: Ledger, runner: Runner, *, quick: bool = False
) -> tuple[Plan, Source]:
    """Survey the archive and plan what is new or changed. With `quick`, trust file names."""
    keep, head = ledger.group != UNKEPT, ledger.head
    settings = frozen.thawed(given, ledger, LOCATING)
    known = {path: Entry.from_json(one) for path, one in ledger.read_files().items()}
    visible = partial(_has_files, source_of(settings))

    def scan(calls: list[Callable[[], Any]]) -> list[Any]:
        runner.require(f"the archive {settings.archive}", visible)
        return runner.map("reading headers", calls)

    catalog = survey(settings, known, scan, quick=quick)
    archive = plan_waveforms(settings, catalog)
    files = None if quick or catalog == known else catalog
    present = any(not entry.gone for entry in catalog.values())
    recorded = set(map(label_of, {span.seed_id for one in catalog.values() for span in one.spans}))
    del catalog, known
    made_with = frozen.freeze(given, archive.settings, ledger, LOCATING)

    stored = head.get("axes", {})
    axes: dict[str, list[Any]] = {
        "station": extended(stored.get("station", ()), archive.positions.labels),
        "channel": extended(stored.get("channel", ()), archive.channels),
        "block": extended(stored.get("block", ()), sorted({key[1] for key in archive.recipes})),
    }
    jobs, marks, kept = _jobs(archive, ledger, axes, recorded, quick)
    if present and (jobs or not keep):
        runner.require(f"the archive {settings.archive}", visible)
    extent = archive.extent
    if "extent" in head and (kept or settings.start or settings.end):
        extent = min(extent[0], head["extent"][0]), max(extent[1], head["extent"][1])
    positions = _positions(axes["station"], archive.positions, head.get("positions", {}))
    source = Source(
        archive,
        ledger.store if keep else None,
        positions,
        axes["channel"],
        axes["block"],
        extent,
        marks,
        made_with["settings"],
    )
    new_head = made_with | {
        "axes": axes,
        "extent": extent,
        "emptied": source.emptied,
        "sizes": {
            "station": len(axes["station"]) - len(source.emptied),
            "channel": len(axes["channel"]),
        },
        "block_ns": archive.grid.block_ns,
        "omissions": archive.omissions + [_STILL_USED] * kept,
        "positions": {
            name: [None if np.isnan(value) else value for value in column.tolist()]
            for name, column in positions.columns.items()
        },
    }
    return Plan(ledger, _layout(source) if keep else None, jobs, new_head, files), source


def _has_files(archive: Archive) -> bool:
    """A disk that is not mounted shows as a missing or an empty folder."""
    return bool(archive.single() or archive.children(""))


def _positions(labels: list[str], now: Positions, before: Mapping[str, list[Any]]) -> Positions:
    """A stored station that is no longer selected keeps the position that it had."""
    positions = now.select(labels)
    absent = set(labels) - set(now.labels)
    for name, column in positions.columns.items():
        for row, value in enumerate(before.get(name, ())):
            if labels[row] in absent and value is not None:
                column[row] = value
    return positions


def _layout(source: Source) -> Layout:
    grid = source.archive.grid
    starts = (np.array(source.blocks) * grid.block_ns).astype("datetime64[ns]")
    coords = source.positions.coords() | traces.channel_coords(source.channels)
    coords["block"] = ("block", starts, {"long_name": "time of the block's first sample (UTC)"})
    attrs = traces.waveform_attrs(source.archive.units)
    variable = Variable(DIMS, "float32", (1, 1, 1, grid.samples), attrs)
    return Layout(
        coords, {"waveform": variable}, provenance(source.settings), {"sample": grid.samples}
    )


def _jobs(
    archive: WaveformPlan,
    ledger: Ledger,
    axes: Mapping[str, list[Any]],
    recorded: Collection[str],
    quick: bool,
) -> tuple[list[Job], dict[int, dict[str, Any]], bool]:
    """Return the stale jobs, all blocks' fingerprints, and whether any is no longer selected.

    recorded: the stations that any file holds or held, whether they are selected or not.
    """
    grid, settings, keep = archive.grid, archive.settings, ledger.group != UNKEPT
    index = {label: at for dim in ("station", "block") for at, label in enumerate(axes[dim])}
    marks: dict[int, dict[str, Any]] = {}
    jobs, kept, empty = [], False, Outcome((), 0, {})

    def add(station: str, block: int, recipe: Any) -> None:
        mark: Any
        if quick and ledger.entry(block, station) is None:
            due = mark = _new(tuple(recipe.parts))
        else:
            mark = recipe.fingerprints if recipe else {}
            due = ledger.due(block, station, mark, partial(_lacking, recipe if keep else None))
        marks.setdefault(block, {})[station] = _by_channel(
            ledger.pages[block]["done"][station][0] if due is None else due
        )
        if due is None:
            return
        job = Job(block, station, due, block * grid.block_ns, empty)
        if keep:
            job.build = build = _Build(archive.recipes, index, axes["channel"], station, block)
            job.read, job.written = recipe.nbytes if recipe else 0, 4 * grid.samples * len(mark)
            job.seconds = job.read * DECODING + job.written * STORING
            if due is not mark:
                spans = {build.origins[name]: spans for name, spans in recipe.keep.items()}
                job.merge = partial(_keep_stored, spans)
        elif recipe:
            job.build = Outcome((), recipe.covered, {})
        jobs.append(job)

    for (station, block), recipe in archive.recipes.items():
        add(station, block, recipe)
    first = start_ns(settings.start) if settings.start else -np.inf
    end = end_ns(settings.end) if settings.end else np.inf
    selected = set(archive.positions.labels)
    for block, page in ledger.pages.items():
        inside = first <= block * grid.block_ns and (block + 1) * grid.block_ns <= end
        for station in page["done"].keys() - marks.get(block, {}).keys():
            if inside and (station in selected or station not in recorded):
                add(station, block, None)  # its files were replaced by others
            else:
                # A block that was being redone when it left the selection holds old or new samples.
                unsure = dict.fromkeys(axes["channel"], "unsure")
                mark = page["done"][station][0]
                marks.setdefault(block, {})[station] = unsure if mark is None else _by_channel(mark)
                kept |= bool(marks[block][station])
    return jobs, marks, kept


@cache
def _new(channels: tuple[str, ...]) -> dict[str, str]:
    """A dry run has no use for the fingerprints of a block that was never made."""
    return dict.fromkeys(channels, "new")


def _lacking(recipe: Any) -> int:
    """Count the samples that cannot be made now."""
    return (
        sum(end - first for spans in recipe.keep.values() for first, end in spans) if recipe else 0
    )


def _by_channel(mark: Any) -> Mapping[str, str]:
    """Return a ledger's mark as a fingerprint for each channel; see `Ledger.due`."""
    if isinstance(mark, list):
        return {name: f"{digest}-{mark[1]}" for name, digest in mark[0].items()}
    return mark


@dataclass(slots=True)
class _Build:
    """Makes a job's task. The recipe is put together again then: millions would not fit."""

    recipes: Mapping[tuple[str, int], Any]
    index: Mapping[Any, int]
    channels: Sequence[str]
    station: str
    block: int

    @property
    def origins(self) -> dict[str, tuple[int, ...]]:
        station, block = self.index[self.station], self.index[self.block]
        return {name: (station, row, block, 0) for row, name in enumerate(self.channels)}

    def __call__(self, *_: Any) -> Task:
        recipe = self.recipes.get((self.station, self.block))
        return Task(None, _decode, self.station, recipe, self.origins)


def _decode(station: str, recipe: Any, origins: Mapping[str, tuple[int, ...]]) -> Outcome:
    samples, omissions = read_block(recipe, list(recipe.fingerprints)) if recipe else ({}, [])
    writes = [
        Write("waveform", origin, samples[name][None, None, None] if name in samples else None)
        for name, origin in origins.items()
    ]
    return Outcome(writes, _coverage(writes), {station: omissions})


def _coverage(writes: Sequence[Write]) -> float:
    """Return the fraction of the block that has samples, over the channels that have any."""
    gaps = [np.count_nonzero(np.isnan(v)) / v.size for _, _, v in writes if v is not None]
    return 1 - sum(gaps) / len(gaps) if gaps else 0.0


def _keep_stored(
    spans: Mapping[tuple[int, ...], Sequence[tuple[int, int]]],
    outcome: Outcome,
    stored: Callable[[Write], np.ndarray],
) -> Outcome:
    """Where files have left the archive or the selection, the stored samples stay."""
    for write in outcome.writes:
        if write.values is not None and spans.get(write.origin):
            old = stored(write)
            for first, end in spans[write.origin]:
                part = old[..., first:end]
                np.copyto(write.values[..., first:end], part, where=~np.isnan(part))
    return outcome._replace(amount=_coverage(outcome.writes))
