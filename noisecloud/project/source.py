"""The waveforms as the later stages see them: from the store, or straight from the archive."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from dask.task_spec import Task

from noisecloud.core.geometry import Positions
from noisecloud.correlation.graph import CorrelationTasks, Loaded
from noisecloud.store.layout import open_array
from noisecloud.store.location import Store
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.plan import WaveformPlan

#: `Source.load` with its channels given.
Load = Callable[[str, CorrelationTasks, str, int], Task | None]
#: CPU seconds to decode and resample a byte of an archive, and to read or write a stored one.
DECODING, STORING = 6e-9, 1.2e-9


@dataclass
class Source:
    """All waveforms that have been seen, as they will be once their own plan has run.

    store: where they are kept; None with keep = false.
    positions, channels, blocks: the stored axes, in order of arrival.
    marks: for each block and station, the fingerprint of each channel.
    settings: those that shape the samples, which later stages must freeze with their own.
    """

    archive: WaveformPlan
    store: Store | None
    positions: Positions
    channels: Sequence[str]
    blocks: Sequence[int]
    extent: tuple[int, int]
    marks: Mapping[int, Mapping[str, Mapping[str, str]]]
    settings: Mapping[str, Any]

    @property
    def sample_ns(self) -> Fraction:
        """The length of a sample."""
        return self.archive.grid.sample_ns

    @property
    def samples(self) -> range:
        """The samples from the first to the last, counted from 1970."""
        return self.archive.grid.samples_in(self.extent)

    @cached_property
    def _index(self) -> dict[object, int]:
        axes = (self.positions.labels, self.blocks)
        return {label: index for axis in axes for index, label in enumerate(axis)}

    @cached_property
    def emptied(self) -> list[str]:
        """The stored stations whose files have all been replaced by others, which are hidden."""
        held = {station for page in self.marks.values() for station in page if page[station]}
        return sorted(set(self.positions.labels) - held)

    def mark(self, station: str, block: int, channels: Sequence[str]) -> list[str]:
        """Return the fingerprints of those of `channels` that have data."""
        marks = self.marks.get(block, {}).get(station, {})
        return [name + marks[name] for name in channels if name in marks]

    def lost(self, station: str, blocks: Sequence[int]) -> bool:
        """Return whether samples that an earlier run used may be out of reach now."""
        known = [block for block in blocks if station in self.marks.get(block, ())]
        if self.store or not known:
            return not known  # as after --overwrite of the waveforms, if there ever were any
        recipes = (self.archive.recipes.get((station, b)) for b in known if self.marks[b][station])
        return any(recipe is None or any(recipe.keep.values()) for recipe in recipes)

    def cost(self, station: str, block: int, channels: Sequence[str]) -> tuple[int, float]:
        """Return about how many bytes and CPU seconds loading takes."""
        count = len(self.mark(station, block, channels))
        if self.store:
            size = 4 * self.archive.grid.samples * count
            return size, size * STORING
        recipe = self.archive.recipes.get((station, block))
        size = recipe.nbytes * count // len(recipe.parts) if recipe and count else 0
        return size, size * DECODING

    def load(
        self, channels: Sequence[str], token: str, graph: CorrelationTasks, station: str, block: int
    ) -> Task | None:
        """Add and return the task that loads a block of a station; None where it has no data."""
        key = (f"load-{token}", station, block)
        if key in graph:
            return graph[key]
        present = [name for name in channels if self.mark(station, block, [name])]
        if not present:
            return None
        if self.store:
            rows = {name: self.channels.index(name) for name in present}
            where = (self._index[station], rows, self._index[block])
            graph[key] = Task(key, _stored, self.store, *where)
        elif recipe := self.archive.recipes.get((station, block)):
            graph[key] = Task(key, read_block, recipe, present)
        return graph.get(key)


def _stored(store: Store, station: int, channels: Mapping[str, int], block: int) -> Loaded:
    array = open_array(store, "waveforms/waveform")
    return {name: array[station, row, block] for name, row in channels.items()}, ()
