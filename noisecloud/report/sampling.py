"""Reading a bounded part of a stored cube or of the spectra, however large they are."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from noisecloud.report.chart import Array
from noisecloud.report.reduce import MOST_CELLS
from noisecloud.store.location import Store
from noisecloud.store.reading import open_unchunked

#: What one reading with an effort of 1 may fetch, decode and keep.
MOST_CHUNKS, MOST_DECODED, MOST_KEPT = 4000, 2 << 30, 256 << 20
_FEWEST_BLOCKS = 8


class Sample(NamedTuple):
    """Steps in memory. They fill at most `cells` even cells of time, and are `share` of all."""

    data: xr.Dataset
    cells: int
    share: float

    @property
    def note(self) -> str:
        """A sentence for the page, if steps were left out."""
        if self.share == 1:
            return ""
        return f"To stay quick, {100 * self.share:.2g} % of the steps were read, evenly spread."


@dataclass(frozen=True)
class StoredGroup:
    """A group as `open_dataset` shows it, and the `places` at which its labels are stored.

    Dask's chunks hold many stored ones, so a few rows are read without it.
    """

    dataset: xr.Dataset
    places: dict[str, Array]

    @classmethod
    def open(cls, store: Store, group: str) -> Self:
        """Open a group; only its coordinates are read."""
        return cls(*open_unchunked(store, group))

    def read(
        self, names: list[str], rows: Array, effort: float, steps: Array | None = None
    ) -> Sample:
        """Read `rows` along the first dimension, at as many times as `effort` allows.

        Whole stored blocks of time are taken, evenly apart and with the last.
        steps: a mask of the times to choose from.
        """
        main = self.dataset[names[0]]
        lead, chunks = str(main.dims[0]), main.encoding["preferred_chunks"]
        times = np.arange(self.dataset.sizes["time"]) if steps is None else np.flatnonzero(steps)
        block = np.cumsum(np.diff(self.places["time"][times] // chunks["time"], prepend=-1) != 0)

        across = np.unique(self.places[lead][rows] // chunks[lead]).size
        decoded = math.prod(min(chunks[dim], main.sizes[dim]) for dim in main.dims) * 4
        affordable = effort * min(MOST_CHUNKS, MOST_DECODED / decoded) / across
        stride = math.ceil(block[-1] / max(affordable, _FEWEST_BLOCKS))
        chosen = np.flatnonzero((block[-1] - block) % stride == 0)
        step_bytes = main.nbytes / main.sizes[lead] / main.sizes["time"] * len(rows)
        chosen = chosen[:: -math.ceil(chosen.size * step_bytes / MOST_KEPT)][::-1]

        part = self.dataset[names].isel({lead: rows, "time": times[chosen]})
        cells = np.unique(block[chosen]).size if stride > 1 else MOST_CELLS
        return Sample(part.compute().drop_encoding(), cells, chosen.size / times.size)
