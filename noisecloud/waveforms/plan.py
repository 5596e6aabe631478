"""From the catalog and the station metadata to a recipe for each station and block."""

import collections
import contextlib
import itertools
import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from noisecloud.archive.catalog import Entry
from noisecloud.core.attributes import derive
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND, iso
from noisecloud.stations.changes import as_attrs, phase_changes
from noisecloud.stations.reading import Metadata
from noisecloud.waveforms.catalog import (
    period_of,
    source_of,
    survey,
    without_collection,
)
from noisecloud.waveforms.channels import OUTPUTS, code_of, label_of, rank
from noisecloud.waveforms.grid import Grid
from noisecloud.waveforms.recipe import Recipe, Rules
from noisecloud.waveforms.selection import SLOWEST, Selected, nothing_usable
from noisecloud.waveforms.settings import WaveformSettings
from noisecloud.waveforms.station import UNITS, ChannelSelection, Station, Track

__all__ = ["WaveformPlan", "plan_waveforms", "survey"]

#: For each block of a station that holds data: how it is made, and the share that has records.
Selections = dict[int, tuple[ChannelSelection, float]]
#: The blocks that each omission is about.
Notes = dict[Omission, list[int]]


class Recipes(Mapping[tuple[str, int], Recipe]):
    """The recipe of each (station label, block) that holds data, put together when asked for."""

    def __init__(self, settings: WaveformSettings, rules: Rules) -> None:
        self._source, self._rules, self._period = source_of(settings), rules, period_of(settings)
        self.stations: dict[str, Station] = {}
        self.selections: dict[str, Selections] = {}
        self._latest: dict[str, tuple[object, range, Recipe]] = {}

    def __len__(self) -> int:
        return sum(map(len, self.selections.values()))

    def __iter__(self) -> Iterator[tuple[str, int]]:
        return ((label, block) for label, blocks in self.selections.items() for block in blocks)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and key[1] in self.selections.get(key[0], ())

    def __getitem__(self, key: tuple[str, int]) -> Recipe:
        label, block = key[0], int(key[1])
        selection, covered = self.selections[label][block]
        grid, margin, station = self._rules.grid, self._rules.margin, self.stations[label]
        first, end = block * grid.block_ns - margin, (block + 1) * grid.block_ns + margin
        files = {name: station.tracks[name].within(first, end) for name in selection.used}
        clip, whole = (0, grid.samples), station.whole
        if first < self._period[0] or end > self._period[1]:
            low, high = (grid.sample_at(block, ns) for ns in self._period)
            clip = min(max(low, 0), grid.samples), min(max(high, 0), grid.samples)
            covered, whole = min(covered, (clip[1] - clip[0]) / grid.samples), False
        parts = selection.parts
        return Recipe(self._source, self._rules, block, parts, files, clip, covered, whole)

    def alike(self, label: str, block: int) -> Recipe | None:
        """Return a recipe with the channels and the cost of a block, if that holds data.

        In a dry run one span stands for many files, and the blocks inside it share a recipe.
        """
        chosen = self.selections.get(label, {}).get(block)
        if chosen is None:
            return None
        if (latest := self._latest.get(label)) and block in latest[1] and latest[0] == chosen:
            return latest[2]
        recipe, length = self[label, block], self._rules.grid.block_ns
        spans = [span for files in recipe.files.values() for _, span in files]
        if recipe.whole and spans and max(span.start for span in spans) <= recipe.period[0]:
            end = min(self._period[1], *(span.end for span in spans)) - self._rules.margin
            self._latest[label] = chosen, range(block, end // length), recipe
        return recipe


@dataclass(frozen=True)
class WaveformPlan:
    """What an archive yields.

    settings: with the derived defaults filled in. positions: of the stations with data, sorted.
    channels: those of Z, N and E that occur. extent: the first and the end instant (ns) of the
    selected data. omissions: all that was left out or chosen. misdated: the periods (ns) that
    are left out as those of wrong clocks. sensors: the attribute of their changes, if any.
    """

    settings: WaveformSettings
    grid: Grid
    units: str
    positions: Positions
    channels: tuple[str, ...]
    extent: tuple[int, int]
    omissions: list[Omission]
    recipes: Recipes
    misdated: list[tuple[int, int]]
    sensors: Mapping[str, str]


@without_collection()
def plan_waveforms(settings: WaveformSettings, catalog: Mapping[str, Entry]) -> WaveformPlan:
    """Decide what is made from which files. Raises InputError if nothing can be."""
    selected = Selected(settings, catalog)
    metadata, omissions = selected.metadata, selected.omissions
    if not selected.spans:
        raise nothing_usable(settings, catalog, omissions)
    settings = _with_defaults(settings, selected, metadata)
    rules = _rules(settings)
    grid, period = rules.grid, period_of(settings)
    selected.leave_out_slow(grid.rate)

    recipes = Recipes(settings, rules)
    notes: dict[str, Notes] = {}
    made: set[str] = set()
    for label, ids in itertools.groupby(sorted(selected.spans, key=label_of), label_of):
        tracks = [Track(seed_id, selected.spans.pop(seed_id), metadata) for seed_id in ids]
        station = Station(tracks, settings, rules)
        selections, notes[label] = _blocks_of(station, grid, period)
        if selections:
            recipes.stations[label], recipes.selections[label] = station, selections
    every = range(
        min(map(min, recipes.selections.values()), default=0),
        max(map(max, recipes.selections.values()), default=-1) + 1,
    )
    for label, found in notes.items():
        if selections := recipes.selections.get(label, {}):
            offers = {tuple(selection.parts) for selection, _ in selections.values()}
            found |= _absences(label, selections, offers, every)
            made.update(*offers)
        for note, blocks in found.items():
            omissions += _dated(note, blocks, every, grid)
    if not recipes:
        raise nothing_usable(settings, catalog, omissions)

    sensors = _sensor_changes(recipes, settings, omissions)
    units = {"none": "counts", "velocity": "m s-1"}.get(settings.response)
    positions = _positions(recipes.stations, metadata, omissions)
    return WaveformPlan(
        settings,
        grid,
        units or UNITS[settings.quantity or "velocity"][1],
        positions,
        tuple(out for out in OUTPUTS if out in made),
        _extent(recipes, every, grid, period),
        list(dict.fromkeys(omissions)),
        recipes,
        selected.misdated,
        as_attrs(sensors, grid.rate),
    )


def _sensor_changes(
    recipes: Recipes, settings: WaveformSettings, omissions: list[Omission]
) -> dict[str, dict[str, list[Any]]]:
    """Return the changes of phase that stay in the samples, and add each to `omissions`."""
    found: dict[str, dict[str, list[Any]]] = {}
    rate, scaled = settings.sampling_rate or 0, settings.response == "sensitivity"
    reason = (
        "its sensor's response changes, and stays in the data; dv/v corrects for that, and "
        'response = "velocity" would for every analysis'
    )
    for label, station in recipes.stations.items() if settings.response != "velocity" else ():
        blocks = {block: selection for block, (selection, _) in recipes.selections[label].items()}
        for out, epochs in station.sensors(blocks).items():
            if len({epoch.response for _, epoch in epochs}) > 1 and (
                changes := phase_changes(epochs, rate, scaled)
            ):
                found.setdefault(label, {})[out] = changes
                omissions += [Omission("choice", label, reason, time) for time, _ in changes]
    return found


def _with_defaults(
    settings: WaveformSettings, selected: Selected, metadata: Metadata | None
) -> WaveformSettings:
    """Derive what is not set from each station's foremost channel."""
    foremost: dict[str, str] = {}
    for seed_id in sorted(
        selected.spans, key=lambda n: (rank(code_of(n)[:-1], settings.priority), n)
    ):
        foremost.setdefault(label_of(seed_id), seed_id)
    if settings.sampling_rate is None:
        rates = [selected.usual_rate(seed_id) for seed_id in foremost.values()]
        usual = statistics.median_high(rates)
        lowest = min(rate for rate in rates if rate >= SLOWEST * usual)
        settings = derive(settings, sampling_rate=_round_rate(lowest))
    rate = settings.sampling_rate or 0
    if settings.response == "velocity":
        low = min(max(0.01, rate / 10000), rate / 100)
        settings = derive(settings, pre_filter=(low / 2, low, 0.4 * rate, 0.5 * rate))
        try:
            settings.check_pre_filter()
        except ValueError as error:
            raise InputError(f"At a sampling_rate of {rate:g} Hz, {error}.") from None
    if settings.response == "sensitivity" and metadata:
        units = [{epoch.input_units for epoch in metadata.epochs(n)} for n in foremost.values()]
        counts = {name: sum(unit in found for found in units) for name, (unit, _) in UNITS.items()}
        quantity = max(counts, key=lambda name: (counts[name], name == "velocity"))
        settings = derive(settings, quantity=quantity)
    return settings


def _round_rate(rate: float) -> float:
    """Return the nominal rate behind a slightly wrong one, or the nearest that makes a grid."""
    simple = [float(f"{rate:.{digits}g}") for digits in range(1, 6)]
    for nominal in [*simple, round(rate * 86400) / 86400]:
        with contextlib.suppress(InputError):
            if abs(nominal / rate - 1) < 0.0012:
                return Grid(nominal).rate
    raise InputError(f"The data are sampled at {rate:g} Hz, which fits no grid. Set sampling_rate.")


def _rules(settings: WaveformSettings) -> Rules:
    return Rules(
        Grid(float(settings.sampling_rate or 0)),
        settings.response,
        settings.max_gap,
        settings.flat_run,
        settings.spike_threshold,
        tuple(map(float, settings.pre_filter or ())),
        settings.water_level,
    )


def _blocks_of(station: Station, grid: Grid, period: tuple[int, int]) -> tuple[Selections, Notes]:
    """Decide each of a station's blocks that has records in the period (ns)."""
    length = grid.block_ns
    first, last = period[0] // length, (period[1] - 1) // length
    shares: dict[int, dict[str, float]] = collections.defaultdict(dict)
    for seed_id, track in station.tracks.items():
        for block, share in track.coverage(grid, first, last).items():
            shares[block][seed_id] = share
    selections, notes = {}, collections.defaultdict(list)
    for block, covered in sorted(shares.items()):
        selection = station.select(block, covered)
        used = selection.used
        if block in (first, last):
            chosen = max(period[0], block * length), min(period[1], (block + 1) * length)
            if grid.sample_at(block, chosen[0]) >= grid.sample_at(block, chosen[1]):
                continue
            used = tuple(seed_id for seed_id in used if station.tracks[seed_id].within(*chosen))
        if used:
            fullest = max(map(covered.__getitem__, used))
            selections[block] = selection, fullest if fullest < 1 else 1.0
        for note in selection.notes:
            notes[note].append(block)
    return selections, dict(notes)


def _absences(
    label: str, selections: Selections, offers: set[tuple[str, ...]], every: range
) -> Notes:
    """Find the blocks in which a station, or a channel that it has at other times, is missing.

    offers: the sets of output channels that its blocks have.
    """
    found = {Omission("station", label, "no usable data"): sorted(set(every) - selections.keys())}
    for out in OUTPUTS:
        if 0 < sum(out in offer for offer in offers) < len(offers):
            without = [block for block, (one, _) in selections.items() if out not in one.parts]
            found[Omission("channel", label, f"no usable data for {out}")] = without
    return found


def _dated(note: Omission, blocks: Iterable[int], every: range, grid: Grid) -> Iterator[Omission]:
    """Say a note once for each run of blocks; with no date if it holds for them all."""
    for _, group in itertools.groupby(enumerate(blocks), lambda pair: pair[1] - pair[0]):
        run = [block for _, block in group]
        if (run[0] <= every.start and run[-1] >= every.stop - 1) or not every:
            yield note
        else:
            until = f" (through {iso(run[-1] * grid.block_ns)})" if len(run) > 1 else ""
            yield note._replace(reason=note.reason + until, time=iso(run[0] * grid.block_ns))


def _extent(recipes: Recipes, every: range, grid: Grid, period: tuple[int, int]) -> tuple[int, int]:
    first = max(period[0], every.start * grid.block_ns)
    end = min(period[1], every.stop * grid.block_ns)
    spans = [
        span
        for label, selections in recipes.selections.items()
        for block in {every[0], every[-1]} & selections.keys()
        for files in recipes[label, block].files.values()
        for _, span in files
        if span.end > first and span.start < end
    ]
    # A recorded sample also gives the point of the grid that lies just before it.
    early = [round(SECOND / 2 / max(span.rate, grid.rate)) for span in spans]
    limits = [(s.start - half, s.end - half) for s, half in zip(spans, early, strict=True)]
    samples = grid.sample_at(0, min(limits)[0]), grid.sample_at(0, max(b for _, b in limits))
    first = max(first, samples[0] * grid.block_ns // grid.samples)
    end = min(end, samples[1] * grid.block_ns // grid.samples)
    if grid.sample_at(0, first) >= grid.sample_at(0, end):
        raise InputError(
            f"The data from {iso(first)} last less than one sample at {grid.rate:g} Hz. "
            "Raise sampling_rate, or select more."
        )
    return first, end


def _positions(
    stations: Mapping[str, Station], metadata: Metadata | None, omissions: list[Omission]
) -> Positions:
    """Take positions from the station file, or else from the latest SAC header that has one."""
    labels = sorted(stations)
    if metadata and metadata.positions.columns:
        return metadata.positions.select(labels)
    places = np.full((len(labels), 3), np.nan)
    for row, label in enumerate(labels):
        sites = [
            (span.start, entry.site[:2], entry.site)
            for track in stations[label].tracks.values()
            for entry, span in track.files
            if entry.site and entry.site.latitude is not None
        ]
        if sites:
            places[row] = np.array(
                max(sites, key=lambda site: (any(site[1]), site[:2]))[2][:3], float
            )
    columns = dict(zip(("latitude", "longitude", "elevation"), places.T, strict=True))
    found = Positions(tuple(labels), columns).without_placeholders(omissions)
    known = {name: values for name, values in found.columns.items() if np.isfinite(values).any()}
    return Positions(tuple(labels), known)
