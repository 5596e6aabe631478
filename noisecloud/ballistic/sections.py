"""From the cube to sums of spectra over distance bins and over time, run by run.

A sum is packed along its last axis: the reference's spectrum, the step's own spectrum, the
distance and 1, each times the number of windows. Every step thus has a reference made of the
same pairs in the same shares as itself, and a pair that drops out does not look like a change.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from noisecloud.ballistic.sampling import LagSampling
from noisecloud.compute.memory import JOB_COPIES, job_bytes
from noisecloud.core.plan import Call, Input, Read, Region, Times, runs
from noisecloud.core.times import DAY
from noisecloud.cube.traces import fitting, steps_per_job, times_of
from noisecloud.cube.weights import between, combine, stack_reach

Array = NDArray[Any]
#: Some steps, and their packed sums (time, bin or pair, packed).
Sums = tuple[Times, Array]

# Pairs that one job measures one by one, and partial sums that one task adds.
_SINGLE_PAIRS, _ADDED = 512, 4
# The delays in a stored chunk. Most are NaN, which takes next to no room.
_CHUNK_DELAYS = 2**18


class Pairs(NamedTuple):
    """Each pair's reference spectrum with its windows last, its distance (m), and its bin or -1."""

    reference: Array
    distance: Array
    bins: NDArray[np.intp]

    def packed(self, step: Array, rows: slice) -> Array:
        """Return (pair, packed) of one `step` of the pairs in `rows`, given as `reference` is."""
        reference = self.reference[rows]
        windows = step[:, -1] * ((self.bins[rows] >= 0) & (reference[:, -1] > 0))
        columns = [reference[:, :-1], step[:, :-1], self.distance[rows], np.ones(windows.size)]
        return np.column_stack(columns) * windows[:, None]

    def binned(self, step: Array, rows: slice, count: int) -> Array:
        """Return the sums of `packed` over each of `count` bins."""
        bins = self.bins[rows]
        used = np.flatnonzero(bins >= 0)
        members = sparse.csr_array((np.ones(used.size), (bins[used], used)), (count, bins.size))
        return members @ self.packed(step, rows)


class SectionJobs:
    """Cuts a cube of one component into runs of steps and of pairs, and plans their sums.

    count: of the bins. delays: how many a trace gives. stack: its length in s.
    length: the steps of a run. needs: as in `Plan.needs`.
    """

    def __init__(
        self,
        cube: xr.Dataset,
        sampling: LagSampling,
        count: int,
        delays: int,
        stack: float | None,
        memory: int,
    ) -> None:
        cube = cube.sel(lag=slice(-sampling.length, sampling.length))
        self.lag, self._time = cube["lag"].values, times_of(cube)
        self._sampling, self._count, self._reach = sampling, count, stack_reach(stack)
        self._inputs = [Input.of(cube[name]) for name in ("ccf", "windows")]
        pairs, width = cube.sizes["pair"], sampling.frequency.size + 1
        room, self._section_bytes = job_bytes(memory, most=2**26), 16 * count * width
        trace = self.lag.size * cube["ccf"].dtype.itemsize
        # Runs follow Dask's chunks, or each chunk would wait in memory for all the runs in it.
        chunks = {dim: max(sizes) for dim, sizes in cube["ccf"].chunksizes.items()}
        wanted = chunks.get("time") or fitting(_CHUNK_DELAYS, delays * count)
        self.length = min(wanted, steps_per_job(self._time), fitting(room, self._section_bytes))
        together = fitting(room, self.length * trace + 32 * width)
        if chunks:
            together = max(together // chunks["pair"], 1) * chunks["pair"]
        self._pairs = runs(pairs, together)
        held = self.length + self._reach[0] // int(np.diff(self._time).min(initial=DAY))
        self.single_pairs = min(fitting(room, held * (trace + 8 * width)), _SINGLE_PAIRS, pairs)
        sections = min(held, self._time.size) + 2 * _ADDED * min(self.length, self._time.size)
        self.needs = {
            "select fewer pairs": JOB_COPIES
            * (min(room, pairs * held * trace) + 4 * pairs * width),
            "shorten `stack`, or raise `bin_width`": sections * self._section_bytes,
        }

    def reference(self, in_reference: NDArray[np.bool_]) -> list[Call]:
        """Plan each run of pairs' part of `Pairs.reference`."""
        first, last = np.flatnonzero(in_reference)[[0, -1]].tolist()
        starts = range(first - first % self.length, last + 1, self.length)
        steps = [slice(max(start, first), min(start + self.length, last + 1)) for start in starts]
        means = []
        for rows in self._pairs:
            parts = [Call(_over_time, self._spectra(pair=rows, time=run)) for run in steps]
            total = _total(parts, ("reference-sum", rows.start))
            means.append(Call(_per_window, total, key=("reference", rows.start)))
        return means

    def by_bin(self, setup: Call) -> Iterator[tuple[slice, list[Call]]]:
        """Yield each run of steps, with the `Sums` over bins of the runs that its stacks reach."""
        every = runs(self._time.size, self.length)

        @cache
        def sums(index: int) -> Call:
            steps, parts = every[index], []
            for rows in self._pairs:
                spectra = self._spectra(self._reach, pair=rows, time=steps)
                parts.append(Call(_over_bins, setup, spectra, rows, self._count))
            total = _total(parts, ("sections", index))
            total.nbytes = self.length * self._section_bytes
            return Call(_timed, self._time[steps], total)

        for index, steps in enumerate(every):
            first = np.searchsorted(self._time, self._time[steps.start] - self._reach[0])
            yield steps, [sums(earlier) for earlier in range(first // self.length, index + 1)]

    def by_pair(self, setup: Call, region: Region) -> Call:
        """Plan the `Sums` of each pair in `region`, at the steps that its stacks reach."""
        read = self._inputs[0].around(self._time[region["time"]], self._reach, pair=region["pair"])
        spectra = self._spectra(self._reach, **read.region)
        return Call(_timed, read.time, Call(_each_pair, setup, spectra, region["pair"]))

    def _spectra(self, margin: tuple[int, int] | None = None, **region: slice) -> Call:
        reads = (Read(one, region, margin) for one in self._inputs)
        return Call(_spectra, self._sampling, self.lag, *reads)


def stacked(steps: Times, stack: float | None, parts: Sequence[Sums]) -> Array:
    """Return the sums of the trailing stacks of `stack` s that end with `steps`."""
    earliest = steps - stack_reach(stack)[0]
    return np.asarray(sum(combine(between(time, earliest, steps), sums) for time, sums in parts))


def _total(parts: list[Call], key: tuple[Any, ...]) -> Call:
    """Add up `parts` in a tree of tasks, so that few are in memory at once."""
    for index, part in enumerate(parts):
        part.key = (*key, len(parts), index)
    if len(parts) == 1:
        return parts[0]
    return _total([Call(sum, parts[run]) for run in runs(len(parts), _ADDED)], key)


def _spectra(sampling: LagSampling, lag: Array, ccf: Array, windows: Array) -> Array:
    """Return (time, pair, frequency + 1): symmetrised spectra, windows last; 0 for no data."""
    transform = sampling.symmetrise(lag).astype(np.result_type(ccf.dtype, np.float32))
    # One product for each step, whose rounding then does not depend on the other steps.
    with np.errstate(invalid="ignore"):
        spectra = ccf.swapaxes(0, 1) @ transform
    result = np.concatenate([spectra, windows.T[..., None]], axis=-1, dtype=np.float32)
    result[~(np.isfinite(result).all(axis=-1) & spectra.any(axis=-1) & (windows.T > 0))] = 0
    return result


def _over_time(steps: Array) -> Array:
    windows = steps[..., -1].astype(float)
    return np.column_stack([np.einsum("tp,tpf->pf", windows, steps[..., :-1]), windows.sum(axis=0)])


def _per_window(sums: Array) -> Array:
    windows = sums[..., -1:]
    return np.concatenate([sums[..., :-1] / np.maximum(windows, 1), windows], -1, dtype=np.float32)


def _over_bins(monitoring: Any, steps: Array, rows: slice, count: int) -> Array:
    return np.stack([monitoring.pairs.binned(step, rows, count) for step in steps])


def _each_pair(monitoring: Any, steps: Array, rows: slice) -> Array:
    return np.stack([monitoring.pairs.packed(step, rows) for step in steps], dtype=np.float32)


def _timed(time: Times, sums: Array) -> Sums:
    return time, sums
