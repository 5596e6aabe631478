"""From the cube to sums of spectra over distance bins and over time, chunk by chunk.

A sum is packed along its last axis: the reference's spectrum, the step's own spectrum, the
distance and 1, each times the number of windows. Every step thus has a reference made of the
same pairs in the same shares as itself, and a pair that drops out does not look like a change.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.ballistic.sampling import LagSampling
from noisecloud.cube.weights import combine

Array = NDArray[Any]

# In one task: steps, and pairs that are measured one by one.
_MOST_STEPS, _MOST_PAIRS = 32, 512
_BLOCK_SAMPLES = 2**23


@dataclass(frozen=True)
class SectionSpectra:
    """Spectra of the symmetrised correlations with their windows last, 0 for no data.

    steps: (pair, time, frequency + 1), lazy. reference: (pair, frequency + 1), held in memory.
    """

    steps: da.Array
    reference: da.Array
    distance: Array

    @classmethod
    def of(
        cls, cube: xr.Dataset, sampling: LagSampling, in_reference: NDArray[np.bool_], bins: int
    ) -> Self:
        """Read the steps `in_reference` of a cube of one component, and leave the rest lazy."""
        lag, width = cube["lag"].values, sampling.frequency.size + 1
        most = int(np.clip(_BLOCK_SAMPLES // (4 * bins * width), 1, _MOST_STEPS))
        kept = slice(*np.searchsorted(lag, [-sampling.length, sampling.length]) + np.array([0, 1]))
        ccf, windows = cube["ccf"].data, cube["windows"].data
        if not isinstance(ccf, da.Array):
            pairs = max(_BLOCK_SAMPLES // (min(ccf.shape[1], most) * ccf.shape[2]), 1)
            ccf = da.from_array(ccf, (pairs, most, -1), name=False)
        ccf = ccf[..., kept].rechunk({2: -1})
        steps = da.map_blocks(
            _spectra,
            ccf,
            da.asarray(windows).rechunk(ccf.chunks[:2])[..., None],
            lag=lag[kept],
            sampling=sampling,
            chunks=(*ccf.chunks[:2], (width,)),
            meta=np.empty((0, 0, 0), np.float32),
        )
        # A block's sums over bins are worth their size only if it holds many pairs.
        room = max(_BLOCK_SAMPLES // (max(ccf.chunks[1]) * width), 1)
        stored = max(ccf.chunks[0])
        if room >= 2 * stored:
            steps = steps.rechunk({0: room // stored * stored})
        split = [min(most, size - done) for size in ccf.chunks[1] for done in range(0, size, most)]
        steps = steps.rechunk({1: tuple(split)})
        first, last = np.flatnonzero(in_reference)[[0, -1]]
        sums = steps[:, first : last + 1].map_blocks(_times_windows, dtype=float).sum(axis=1)
        reference = sums.map_blocks(_per_window, dtype=np.float32).persist()
        return cls(steps, reference, cube["distance"].values)

    def reference_sums(self, bins: NDArray[np.intp], count: int) -> Array:
        """Return the packed sums (bin, packed) of the reference; a bin of -1 is none."""
        return self._binned(self.reference[:, None], bins, count)[0].compute()

    def by_bin(self, bins: NDArray[np.intp], count: int) -> da.Array:
        """Return the packed sums (time, bin, packed)."""
        return self._binned(self.steps, bins, count)

    def by_pair(self, used: NDArray[np.bool_]) -> da.Array:
        """Return (time, pair, packed), without windows for the pairs that are not `used`."""
        packed = da.blockwise(
            _pack_pairs,
            "tpf",
            *self._inputs(self.steps, used),
            adjust_chunks={"f": 2 * self.steps.shape[2]},
            meta=np.empty((0, 0, 0), np.float32),
        )
        return packed.rechunk({1: min(max(packed.chunks[1]), _MOST_PAIRS)})

    def _binned(self, steps: da.Array, bins: NDArray[np.intp], count: int) -> da.Array:
        parts = da.blockwise(
            _pack_bins,
            "ptbf",
            *self._inputs(steps, bins),
            count=count,
            new_axes={"b": count},
            adjust_chunks={"p": 1, "f": 2 * steps.shape[2]},
            meta=np.empty((0, 0, 0, 0)),
        )
        return parts.sum(axis=0, split_every=4)

    def _inputs(self, steps: da.Array, per_pair: NDArray[np.generic]) -> list[object]:
        distance, other = (da.from_array(v, steps.chunks[:1]) for v in (self.distance, per_pair))
        return [steps, "ptf", self.reference, "pf", distance, "p", other, "p"]


def moving_sums(sums: da.Array, kernel: sparse.csr_array) -> da.Array:
    """Return `kernel` (time, time) times `sums` (time, ...), reading only the steps it needs."""
    if kernel.nnz == kernel.shape[0]:
        return sums
    bounds = list(pairwise(np.cumsum([0, *sums.chunks[0]])))
    stacks = []
    for start, stop in bounds:
        rows = kernel[start:stop]
        parts = [
            da.map_blocks(
                combine,
                rows[:, first:last],
                sums.blocks[block],
                chunks=((stop - start,), *sums.chunks[1:]),
                meta=np.empty((0, 0, 0), sums.dtype),
            )
            for block, (first, last) in enumerate(bounds)
            if first < stop and last > rows.indices.min()
        ]
        stacks.append(da.stack(parts).sum(axis=0))
    return da.concatenate(stacks)


def _spectra(ccf: Array, windows: Array, lag: Array, sampling: LagSampling) -> Array:
    with np.errstate(invalid="ignore"):
        spectra = ccf @ sampling.symmetrise(lag).astype(np.result_type(ccf.dtype, np.float32))
    result = np.concatenate([spectra, windows], axis=-1, dtype=np.float32)
    result[~(np.isfinite(result).all(axis=-1) & spectra.any(axis=-1) & (windows[..., 0] > 0))] = 0
    return result


def _times_windows(steps: Array) -> Array:
    sums = steps * steps[..., -1:].astype(float)
    sums[..., -1] = steps[..., -1]
    return sums


def _per_window(sums: Array) -> Array:
    windows = sums[..., -1:]
    return np.concatenate([sums[..., :-1] / np.maximum(windows, 1), windows], -1, dtype=np.float32)


def _pack(step: Array, reference: Array, distance: Array, used: NDArray[np.bool_]) -> Array:
    """Return (pair, packed) of one step."""
    windows = step[:, -1] * (used & (reference[:, -1] > 0))
    columns = [reference[:, :-1], step[:, :-1], distance, np.ones(distance.size)]
    return np.column_stack(columns) * windows[:, None]


def _pack_pairs(steps: Array, reference: Array, distance: Array, used: NDArray[np.bool_]) -> Array:
    packed = [_pack(step, reference, distance, used) for step in steps.swapaxes(0, 1)]
    return np.stack(packed, dtype=np.float32)


def _pack_bins(
    steps: Array, reference: Array, distance: Array, bins: NDArray[np.intp], count: int
) -> Array:
    sums = np.zeros((1, steps.shape[1], count, 2 * steps.shape[2]))
    for start in range(0, bins.size, 4 * _MOST_PAIRS):
        rows = slice(start, start + 4 * _MOST_PAIRS)
        used = bins[rows] >= 0
        places = (bins[rows][used], np.flatnonzero(used))
        members = sparse.csr_array((np.ones(used.sum()), places), (count, used.size))
        for total, step in zip(sums[0], steps[rows].swapaxes(0, 1), strict=True):
            total += members @ _pack(step, reference[rows], distance[rows], used)
    return sums
