"""The plan of the waveforms: one job for each station and block."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from noisecloud.archive import fetched
from noisecloud.core.attributes import described, provenance
from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.plan import (
    BlockJob,
    Call,
    Cost,
    Layout,
    Outcome,
    Plan,
    StoredRecord,
    Variable,
    extended,
    runs,
)
from noisecloud.core.times import DAY, end_ns, start_ns
from noisecloud.waveforms.block import Single, read_block
from noisecloud.waveforms.plan import WaveformPlan
from noisecloud.waveforms.recipe import Recipe
from noisecloud.waveforms.settings import LOCATING
from noisecloud.waveforms.tail import only_tail_is_new, with_new_tail

DIMS = ("station", "channel", "block", "sample")
#: CPU seconds to decode and resample a byte of an archive.
DECODING = 6e-9
#: Bytes for each byte of a channel's files while they are decoded and resampled.
_DECODING_BYTES = 6
#: About the share of a block that its last piece is.
_TAIL = 0.12
#: The most of a block that the last records of the day before cover.
_EDGE = 0.01
_STILL_USED = Omission(
    "choice",
    "stations, start and end",
    "data that they no longer select stay in the store and in the results; to be rid of them, "
    "use a new store, or --overwrite the waveforms and each cube",
)


def channel_coords(channels: Sequence[str]) -> dict[str, Any]:
    """Return the coordinate along `channel`."""
    return {"channel": ("channel", np.array(channels, object), {"long_name": "up, north or east"})}


#: Is given the rows of a station, of each channel and of a block, and returns the stored samples.
ReadStored = Callable[[int, Mapping[str, int], int], tuple[Mapping[str, Single], Any]]


class Decoding:
    """The calls that make the blocks of a store, which the later stages may share.

    read: None where no stored block may be built on.
    """

    def __init__(self, read: ReadStored | None = None) -> None:
        self.read = read
        #: For each (station, block) of which only the end is stale, what gives its stored samples.
        self.tails: dict[tuple[str, int], Callable[[], Any]] = {}

    def call(
        self, station: str, block: int, recipe: Recipe | None, channels: Sequence[str], size: int
    ) -> Call:
        """Return the call that gives the Outcome of a block of `size` samples."""
        stored, key = self.tails.get((station, block)), ("decode", station, block, *channels)
        return Call(_decode, station, recipe, channels, size, stored, key=key)


def plan(
    archive: WaveformPlan,
    stored: StoredRecord | None = None,
    recorded: Collection[str] = (),
    *,
    keep: bool = True,
    quick: bool = False,
    decoding: Decoding | None = None,
) -> Plan:
    """Plan the blocks of an archive, with their axes in order of arrival.

    stored: the record of earlier runs. Without it each channel is a job, so that a lazy Dataset
        decodes only the channels that are selected.
    recorded: the stations that any file holds or held, whether they are selected or not.
    keep: False makes no arrays, and only records the blocks.
    quick: spare the fingerprints of blocks that were never made, as a dry run can.
    """
    head, pages = (stored.head, stored.pages) if stored else ({}, {})
    before, grid, settings = head.get("axes", {}), archive.grid, archive.settings
    stations = extended(before.get("station", ()), archive.positions.labels)
    channels = extended(before.get("channel", ()), archive.channels)
    blocks = extended(before.get("block", ()), sorted({block for _, block in archive.recipes}))
    positions = _positions(stations, archive.positions, head.get("positions", {}))
    deselected = _deselected(archive, pages, recorded)
    # A block that was being redone has the fingerprint None, and holds old or new samples.
    kept = {name for name, block in deselected if pages[block]["done"][name][0] != {}}
    emptied = sorted(set(stations) - kept - set(archive.positions.labels))
    extent = archive.extent
    if "extent" in head and (kept or settings.start or settings.end):
        extent = min(extent[0], head["extent"][0]), max(extent[1], head["extent"][1])
    channel_runs = [
        (run, channels[run]) for run in runs(len(channels), len(channels) if stored else 1)
    ]
    decoding = decoding or Decoding()
    rows = list(zip(runs(len(stations), 1), stations, strict=True))

    def jobs() -> Iterator[BlockJob]:
        for block, column in sorted((block, column) for column, block in enumerate(blocks)):
            done = pages.get(block, {}).get("done", {})
            at, time = slice(column, column + 1), block * grid.block_ns
            for row, station in rows:
                if (station, block) in deselected:
                    continue
                if quick and station not in done:
                    recipe = archive.recipes.alike(station, block)
                    made_from = _new(tuple(recipe.parts)) if recipe else {}
                else:
                    recipe = archive.recipes.get((station, block))
                    made_from = recipe.fingerprints if recipe else {}
                    changed = recipe and station in done and done[station][0] != made_from
                    if changed and decoding.read and _builds_on(recipe, pages[block], station):
                        own = {name: channels.index(name) for name in made_from}
                        decoding.tails[station, block] = partial(
                            decoding.read, row.start, own, column
                        )
                for run, some in channel_runs:
                    call = partial(decoding.call, station, block, recipe, some, grid.samples)
                    yield BlockJob(
                        {"station": row, "channel": run, "block": at},
                        block,
                        station,
                        time,
                        made_from,
                        call if keep else Outcome({}, recipe.covered if recipe else 0),
                        partial(_cost, recipe, (station, block) in decoding.tails),
                        recipe is not None,
                        partial(_lacking, recipe) if keep and recipe and not recipe.whole else int,
                        partial(_keeper, recipe, some),
                    )

    starts = (np.array(blocks) * grid.block_ns).astype("datetime64[ns]")
    coords = positions.coords() | channel_coords(channels)
    coords["block"] = ("block", starts, {"long_name": "time of the block's first sample (UTC)"})
    about = described(archive.units, "ground motion, NaN in gaps")
    waveform = Variable(DIMS, "float32", about, dict.fromkeys(DIMS[:3], 1), sparse=True)
    attrs = provenance({key: value for key, value in settings if key not in LOCATING})
    attrs |= archive.sensors
    layout = Layout(
        coords, {"waveform": waveform} if keep else {}, attrs, {}, {"sample": grid.samples}
    )
    new_head = {
        "axes": {"station": stations, "channel": channels, "block": blocks},
        "extent": extent,
        "emptied": emptied,
        "sizes": {"station": len(stations) - len(emptied), "channel": len(channels)},
        "block_ns": grid.block_ns,
        "omissions": archive.omissions + [_STILL_USED] * bool(kept),
        "positions": {
            name: [None if np.isnan(value) else value for value in column.tolist()]
            for name, column in positions.columns.items()
        },
    }
    needs = station_needs(grid.samples, len(channels)) | decoding_needs(archive)
    return Plan(layout, jobs, needs, head=new_head)


def station_needs(samples: int, channels: int) -> dict[str, int]:
    """Return the bytes that a block of one station takes while it is worked on."""
    advice = "lower `sampling_rate` or select fewer `channels` in [waveforms]"
    return {advice: 4 * samples * (channels + 2)}


def decoding_needs(archive: WaveformPlan) -> dict[str, int]:
    """Channels are decoded one by one; a thousand blocks are enough to meet the largest."""
    recipes = archive.recipes
    some = (recipes[key] for key in islice(recipes, 0, None, max(1, len(recipes) // 1000)))
    largest = max(recipe.nbytes // max(1, len(recipe.parts)) for recipe in some)
    kept = 0 if recipes[next(iter(recipes))].source.local else fetched.MOST_BYTES
    return {
        "select `channels` that were recorded at a lower rate": _DECODING_BYTES * largest + kept
    }


def _deselected(
    archive: WaveformPlan, pages: Mapping[int, Any], recorded: Collection[str]
) -> set[tuple[str, int]]:
    """Return the stored blocks that `stations`, `start`, `end` or their dates leave out. They stay.

    So do the orphans, whose files a damaged record may have forgotten, if the archive has no more
    than a neighbour's edge for them. Any other block that has no recipe is emptied, since its files
    were replaced by others.
    """
    settings, length = archive.settings, archive.grid.block_ns
    first = start_ns(settings.start) if settings.start else -np.inf
    end = end_ns(settings.end) if settings.end else np.inf
    unselected = set(recorded) - set(archive.positions.labels)
    # A date may be right after all, and its files gone, unless it is that of an unset clock.
    doubted = [range(a // length, b // length + 1) for a, b in archive.misdated if a > 31 * DAY]
    return {
        (station, block)
        for block, page in pages.items()
        for station in page["done"]
        if station in unselected
        or not first <= block * length <= end - length
        or any(block in blocks for blocks in doubted)
        if (station, block) not in archive.recipes
    } | {
        (station, block)
        for block, page in pages.items()
        for station in page.get("orphans", ())
        if not (recipe := archive.recipes.get((station, block)))
        or recipe.covered < min(_EDGE, page["done"][station][1] / 2)
    }


def _positions(labels: list[str], now: Positions, before: Mapping[str, list[Any]]) -> Positions:
    """A stored station that is no longer selected keeps the position that it had."""
    positions = now.select(labels)
    absent = set(labels) - set(now.labels)
    for name, column in positions.columns.items():
        for row, value in enumerate(before.get(name, ())):
            if labels[row] in absent and value is not None:
                column[row] = value
    return positions


def _builds_on(recipe: Any, page: Mapping[str, Any], station: str) -> bool:
    """Whether a stored block is sound and has no notes, and only its end is stale."""
    marked = any(station in page.get(part, ()) for part in ("notes", "damaged", "lost", "orphans"))
    return not marked and only_tail_is_new(recipe, page["done"][station][0])


@cache
def _new(channels: tuple[str, ...]) -> dict[str, str]:
    return dict.fromkeys(channels, "new")


def _cost(recipe: Recipe | None, only_tail: bool) -> Cost:
    if not recipe:
        return Cost()
    channels, read = len(recipe.parts), round(recipe.nbytes * (_TAIL if only_tail else 1))
    written, gets = 4 * recipe.rules.grid.samples * channels, recipe.requests
    cost = Cost(read, written, read * DECODING, gets, channels)
    return cost + Cost(written, gets=channels) if only_tail else cost


def _lacking(recipe: Recipe) -> int:
    """Count the samples that cannot be made now."""
    return sum(end - first for spans in recipe.keep.values() for first, end in spans)


def _decode(
    station: str,
    recipe: Recipe | None,
    channels: Sequence[str],
    size: int,
    stored: Callable[[], Any] | None,
) -> Outcome:
    present = [name for name in channels if recipe and name in recipe.parts]
    read = partial(with_new_tail, stored=lambda: stored()[0]) if stored else read_block
    samples, omissions = read(recipe, present) if recipe and present else ({}, [])
    rows = [
        samples.pop(name) if name in present else np.full(size, np.nan, "f4") for name in channels
    ]
    values = rows[0][None] if len(rows) == 1 else np.stack(rows)
    coverage = _coverage(values, [name in present for name in channels])
    return Outcome({"waveform": values[None, :, None]}, coverage, {station: omissions})


def _coverage(values: np.ndarray, present: Sequence[bool]) -> float:
    """Return the fraction of (channel, sample) that has samples, over the `present` channels."""
    gaps = [np.count_nonzero(np.isnan(values[row])) for row in np.flatnonzero(present)]
    return 1 - float(np.mean(gaps)) / values.shape[1] if gaps else 0.0


def _keeper(recipe: Recipe | None, channels: Sequence[str]) -> Any:
    assert recipe
    return partial(_keep_stored, [recipe.keep.get(name) for name in channels])


def _keep_stored(
    stretches: Sequence[Sequence[tuple[int, int]] | None],
    outcome: Outcome,
    stored: Mapping[str, np.ndarray],
) -> Outcome:
    """Where files have left the archive or the selection, each channel's stored samples stay."""
    new, old = outcome.values["waveform"][0, :, 0], stored["waveform"][0, :, 0]
    for row, spans in enumerate(stretches):
        for first, end in spans or ():
            part = old[row, first:end]
            np.copyto(new[row, first:end], part, where=~np.isnan(part))
    return outcome._replace(amount=_coverage(new, [spans is not None for spans in stretches]))
