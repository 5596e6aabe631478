"""Waveforms as a Dataset along time: `open_archive`."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute, tokenize
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from noisecloud.compute.lazy import lazy
from noisecloud.core.attributes import provenance
from noisecloud.core.omissions import warn
from noisecloud.core.settings import takes
from noisecloud.waveforms import stage
from noisecloud.waveforms.grid import Grid
from noisecloud.waveforms.index import SampleIndex, SampleTimes
from noisecloud.waveforms.plan import plan_waveforms, survey
from noisecloud.waveforms.settings import WaveformSettings

DIMS = ("station", "channel", "time")


@takes(WaveformSettings)
def open_archive(archive: Any, settings: WaveformSettings) -> xr.Dataset:
    """Open waveform files as a lazy `waveform(station, channel, time)`, with NaN in gaps.

    Headers are read now; samples are decoded and resampled when they are computed. What is left
    out is logged as a warning.
    """
    archive = plan_waveforms(settings, survey(settings, {}, _map_calls))
    warn(archive.omissions)
    plan = stage.plan(archive)
    blocks = lazy(plan, [(job.name, job.fingerprint) for job in plan.jobs()], archive.channels)
    blocks.attrs = provenance(archive.settings) | dict(archive.sensors)
    return on_time_axis(blocks, archive.grid, archive.extent)


def _map_calls(calls: list[Callable[[], Any]]) -> list[Any]:
    return list(compute(*(delayed(call, pure=False)() for call in calls)))


def on_time_axis(blocks: xr.Dataset, grid: Grid, extent: Sequence[int]) -> xr.Dataset:
    """Lay the blocks of `waveform`, each a Dask chunk, end to end under a lazy time index.

    extent: the first and the end instant (ns) to show.
    """
    stored, samples = blocks["waveform"].data, grid.samples_in(extent)
    numbers = blocks["block"].values.astype("datetime64[ns]").astype(np.int64) // grid.block_ns
    column = {number: at for at, number in enumerate(numbers.tolist())}
    shown = range(samples.start // grid.samples, samples[-1] // grid.samples + 1)
    name, tasks = f"waveform-{tokenize(stored.name, numbers, shown)}", dict[Any, Any]()
    for i, j, k in np.ndindex(*stored.shape[:2], len(shown)):
        block = TaskRef((stored.name, i, j, column[shown[k]], 0)) if shown[k] in column else None
        tasks[name, i, j, k] = Task((name, i, j, k), _along_time, block, grid.samples)
    graph = HighLevelGraph.from_collections(name, tasks, [stored])
    data = da.Array(graph, name, (*stored.chunks[:2], (grid.samples,) * len(shown)), np.float32)
    offset = shown.start * grid.samples
    data = data[..., samples.start - offset : samples.stop - offset]
    index = xr.Coordinates.from_xindex(SampleIndex(SampleTimes(samples, grid.sample_ns)))
    timed = xr.Dataset({"waveform": (DIMS, data, blocks["waveform"].attrs)}, index, blocks.attrs)
    timed["time"].attrs["long_name"] = "time (UTC)"
    return timed.assign_coords(blocks.drop_dims("block").coords)


def _along_time(block: np.ndarray | None, size: int) -> np.ndarray:
    return np.full((1, 1, size), np.nan, np.float32) if block is None else block[:, :, 0]
