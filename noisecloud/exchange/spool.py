"""Samples that wait in a scratch file, so that an import reads each file once in bounded memory."""

import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.errors import InputError, NoisecloudError

#: A cube up to this size is returned in memory, a larger one lazily in chunks of a quarter of it.
IN_MEMORY_BYTES = 128 * 2**20
#: The most (pair, component, time) in a cube; their counts of windows are held in memory.
MAX_CELLS = 200_000_000

Integers = NDArray[np.int64]


class Spool:
    """Takes traces in any order and gives them back as `ccf`. Its folder goes when it does."""

    def __init__(self, scratch: str | None) -> None:
        try:
            self.folder = Path(tempfile.mkdtemp(prefix="noisecloud-import-", dir=scratch))
        except OSError as error:
            raise InputError(f"scratch: {error}. Give a local folder that exists.") from None
        self._file = (self.folder / "samples").open("wb")
        self._size = 0
        self.discard = weakref.finalize(self, _remove, self._file, self.folder)

    def __getstate__(self) -> dict[str, Any]:
        # A worker's copy only reads, and must not remove the folder.
        return {"folder": self.folder}

    def add(self, rows: NDArray[Any]) -> Integers:
        """Keep (trace, sample) as float32, and return the offset of each trace."""
        try:
            self._file.write(np.ascontiguousarray(rows, np.float32).data)
        except OSError as error:
            raise NoisecloudError(
                f"{self.folder}: {error}. Set `scratch` to a folder with room for the cube."
            ) from None
        offsets = self._size + rows.shape[1] * np.arange(len(rows))
        self._size += rows.size
        return offsets

    def trace(self, offset: int, size: int) -> NDArray[np.float32]:
        """Return a trace that has been added."""
        self._file.flush()
        return np.fromfile(self.folder / "samples", np.float32, size, offset=4 * offset)

    def cube(
        self, cells: Integers, offsets: Integers, windows: Integers, shape: tuple[int, ...]
    ) -> tuple[Any, NDArray[np.int32]]:
        """Return `ccf` of `shape` and its windows; `cells` index (pair, component, time) flat.

        Traces that share a cell are averaged, weighted by their windows.
        """
        self._file.close()
        if np.prod(shape[:3], dtype=float) > MAX_CELLS:
            raise InputError(
                f"{shape[0]} pairs, {shape[1]} components and {shape[2]} different times pass the "
                f"limit of {MAX_CELLS} steps in a cube. Set a longer `step`, or import a part."
            )
        order = np.argsort(cells, kind="stable")
        np.save(self.folder / "index.npy", np.stack([cells[order], offsets[order], windows[order]]))
        counts = np.zeros(shape[:3], np.int32)
        np.add.at(counts.reshape(-1), cells, windows.astype(np.int32))
        if 4 * np.prod(shape) <= IN_MEMORY_BYTES:
            ccf = self.block(shape, (0, shape[0]), (0, shape[2]))
            self.discard()
            return ccf, counts

        import dask.array as da

        room = max(IN_MEMORY_BYTES // 4 // (4 * shape[1] * shape[3]), 1)
        steps = min(room, shape[2])
        chunks = da.core.normalize_chunks((max(room // steps, 1), -1, steps, -1), shape)
        meta = np.empty((0, 0, 0, 0), np.float32)
        lazy = da.map_blocks(self._chunk, chunks=chunks, meta=meta, name=self.folder.name)
        return lazy, counts

    def _chunk(self, block_info: Any = None) -> NDArray[np.float32]:
        pairs, _, steps, _ = block_info[None]["array-location"]
        return self.block(block_info[None]["shape"], pairs, steps)

    def block(
        self, shape: tuple[int, ...], pairs: tuple[int, int], steps: tuple[int, int]
    ) -> NDArray[np.float32]:
        """Return `ccf` for a range of pairs and a range of steps."""
        index = np.load(self.folder / "index.npy", mmap_mode="r")
        first, last = np.searchsorted(index[0], np.multiply(pairs, shape[1] * shape[2]))
        cells, offsets, windows = index[:, first:last]
        series, step = np.divmod(cells, shape[2])
        inside = (step >= steps[0]) & (step < steps[1])
        length = steps[1] - steps[0]
        rows = ((series - pairs[0] * shape[1]) * length + step - steps[0])[inside]
        offsets, windows = offsets[inside], windows[inside]
        ccf = np.full(((pairs[1] - pairs[0]) * shape[1] * length, shape[3]), np.nan, np.float32)
        starts = np.flatnonzero(np.diff(rows, prepend=-1)).tolist()
        with (self.folder / "samples").open("rb", buffering=0) as file:

            def trace(row: int) -> NDArray[np.float32]:
                file.seek(4 * int(offsets[row]))
                return np.frombuffer(file.read(4 * shape[3]), np.float32)

            for start, end in zip(starts, [*starts[1:], rows.size], strict=False):
                if end - start == 1:
                    ccf[rows[start]] = trace(start)
                else:
                    weights = windows[start:end] / windows[start:end].sum()
                    ccf[rows[start]] = sum(w * trace(row) for row, w in enumerate(weights, start))
        return ccf.reshape(pairs[1] - pairs[0], shape[1], length, shape[3])


def _remove(file: Any, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    file.close()
