"""The waveforms as the later stages see them: blocks of samples, wherever those come from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.geometry import POSITION_ATTRS, Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.plan import STORING, Call, Cost, Outcome, Plan
from noisecloud.core.times import SECOND
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.plan import WaveformPlan
from noisecloud.waveforms.stage import DECODING, Decoding, ReadStored, decoding_needs, station_needs

#: One block of one station: each channel's samples, and what was left out in reading them.
Loaded = tuple[Mapping[str, NDArray[np.float32]], Sequence[Omission]]


@dataclass
class Waveforms:
    """Blocks of `block_size` samples, each `sample_ns` long, that count from 1970-01-01.

    samples: from the first to the last. fingerprints: by block, station and channel with data.
    emptied: the stations whose files have all been replaced by others, which are hidden.
    sensors: the attribute of the sensors' changes, if there are any.
    """

    positions: Positions
    channels: Sequence[str]
    units: str
    samples: range
    sample_ns: Fraction
    block_size: int
    fingerprints: Mapping[int, Mapping[str, Mapping[str, str]]]
    emptied: Sequence[str] = ()
    sensors: Mapping[str, str] = field(default_factory=dict)
    #: The channels that any stage needs. All are loaded together, so that the stages share them.
    wanted: set[str] = field(default_factory=set)

    @property
    def rate(self) -> float:
        """The sampling rate in Hz."""
        return float(SECOND / self.sample_ns)

    @property
    def needs(self) -> dict[str, int]:
        """The bytes that loading takes on a worker, as in `Plan.needs`."""
        return station_needs(self.block_size, len(self.channels))

    def fingerprint(self, station: str, block: int, channels: Sequence[str]) -> list[str]:
        """Return the fingerprints of those of `channels` that have data."""
        held = self.fingerprints.get(block, {}).get(station, {})
        return [name + held[name] for name in channels if name in held]

    def lost(self, station: str, blocks: Sequence[int]) -> bool:
        """Return whether samples that an earlier run may have used are out of reach now."""
        return not any(station in self.fingerprints.get(block, ()) for block in blocks)

    def cost(self, station: str, block: int, channels: Sequence[str]) -> Cost:
        """Return about what loading takes."""
        held = self.fingerprints.get(block, {}).get(station, {})
        count = len(held.keys() & channels)
        size = 4 * self.block_size * count
        return Cost(size, 0, size * STORING, count)

    def load(self, station: str, block: int) -> Call | None:
        """Return the shared call that gives a block as `Loaded`; None where it has no data."""
        held = self.fingerprints.get(block, {}).get(station, {})
        present = [name for name in self.channels if name in held and name in self.wanted]
        call = self._load(station, block, present) if present else None
        return call and Call(call.function, *call.args, key=("load", station, block))

    def _load(self, station: str, block: int, channels: Sequence[str]) -> Call | None:
        raise NotImplementedError


class Making(NamedTuple):
    """Waveforms that are being stored. A (station, block) that `is_due` is taken from memory."""

    decoding: Decoding
    is_due: Callable[[str, int], bool]


class PlannedWaveforms(Waveforms):
    """All waveforms that a project has seen, as they will be once their own plan has run.

    entries: the ledger's fingerprint of each block and station by then.
    read: gives `Loaded` from the store for the rows of a station, of each channel and of a block.
        Without it, as with keep = false, the archive is decoded again.
    ruined: the (station, block) that damage has taken samples from for good.
    made_beside: where the waveforms are made in the same graphs as what reads them.
    """

    def __init__(
        self,
        archive: WaveformPlan,
        plan: Plan,
        entries: Mapping[int, Mapping[str, Any]],
        read: ReadStored | None,
        ruined: Collection[tuple[str, int]] = (),
        made_beside: Making | None = None,
    ) -> None:
        self._ruined, self.made_beside = ruined, made_beside
        grid, head, coords = archive.grid, plan.head, plan.layout.coords
        self._archive, self._axes, self._read = archive, head["axes"], read
        channels = self._axes["channel"]
        columns = {name: coords[name][1] for name in POSITION_ATTRS if name in coords}
        super().__init__(
            Positions(tuple(self._axes["station"]), columns),
            channels,
            archive.units,
            grid.samples_in(head["extent"]),
            grid.sample_ns,
            grid.samples,
            {
                block: {station: _by_channel(entry, channels) for station, entry in page.items()}
                for block, page in entries.items()
            },
            head["emptied"],
            archive.sensors,
        )

    @cached_property
    def _rows(self) -> dict[object, int]:
        return {label: row for axis in self._axes.values() for row, label in enumerate(axis)}

    @property
    def needs(self) -> dict[str, int]:
        return super().needs | ({} if self._read else decoding_needs(self._archive))

    def lost(self, station: str, blocks: Sequence[int]) -> bool:
        # With no entry at all, as after --overwrite of the waveforms, they may once have existed.
        if super().lost(station, blocks) or any((station, b) in self._ruined for b in blocks):
            return True
        held = (block for block in blocks if self.fingerprints.get(block, {}).get(station))
        recipes = () if self._read else (self._archive.recipes.get((station, b)) for b in held)
        return any(recipe is None or any(recipe.keep.values()) for recipe in recipes)

    def cost(self, station: str, block: int, channels: Sequence[str]) -> Cost:
        if self.made_beside and self.made_beside.is_due(station, block):
            return Cost()
        if self._read:
            return super().cost(station, block, channels)
        count = len(self.fingerprint(station, block, channels))
        recipe = self._archive.recipes.get((station, block))
        size = recipe.nbytes * count // len(recipe.parts) if recipe and count else 0
        return Cost(size, 0, size * DECODING, recipe.requests if recipe and count else 0)

    def _load(self, station: str, block: int, channels: Sequence[str]) -> Call | None:
        recipe = self._archive.recipes.get((station, block))
        rows = {name: self.channels.index(name) for name in channels}
        if recipe and self.made_beside and self.made_beside.is_due(station, block):
            made = self.made_beside.decoding.call(
                station, block, recipe, self.channels, self.block_size
            )
            return Call(_rows_of, made, rows)
        if self._read:
            return Call(self._read, self._rows[station], rows, self._rows[block])
        return Call(read_block, recipe, channels) if recipe else None


def _rows_of(outcome: Outcome, rows: Mapping[str, int]) -> Loaded:
    return {name: outcome.values["waveform"][0, row, 0] for name, row in rows.items()}, ()


def _by_channel(entry: Any, channels: Sequence[str]) -> Mapping[str, str]:
    """Return a ledger's fingerprint of a block as one for each channel."""
    if entry is None:  # it left the selection while it was being redone
        return dict.fromkeys(channels, "unsure")
    if isinstance(entry, list):  # with the count of the samples that were lacking
        return {name: f"{one}-{entry[1]}" for name, one in entry[0].items()}
    return entry
