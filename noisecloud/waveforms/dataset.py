"""Waveforms as a Dataset: `open_archive`, and the view of a Dataset as blocks of samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute, tokenize
from dask.delayed import delayed
from dask.task_spec import Task
from numpy.typing import NDArray

from noisecloud.core import traces
from noisecloud.core.attributes import provenance
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import POSITION_ATTRS
from noisecloud.core.omissions import warn
from noisecloud.core.settings import takes
from noisecloud.core.times import DAY, SECOND
from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.grid import MOST_SAMPLES, Grid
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
    plan = plan_waveforms(settings, survey(settings, {}, _map_calls))
    warn(plan.omissions)
    grid, labels = plan.grid, plan.positions.labels
    samples = grid.samples_in(plan.extent)
    blocks = range(samples.start // grid.samples, samples[-1] // grid.samples + 1)
    recipes = {key: plan.recipes[key] for key in sorted(plan.recipes)}
    token = tokenize(
        provenance(plan.settings), samples, [(key, r.fingerprints) for key, r in recipes.items()]
    )
    name = f"waveform-{token}"
    graph: dict[Any, Task] = {}
    for i, label in enumerate(labels):
        for k, block in enumerate(blocks):
            recipe = recipes.get((label, block))
            for j, channel in enumerate(plan.channels):
                key = (name, i, j, k)
                graph[key] = Task(key, _read, recipe, channel, grid.samples)
    chunks = ((1,) * len(labels), (1,) * len(plan.channels), (grid.samples,) * len(blocks))
    data = da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.float32))
    coords = plan.positions.coords() | traces.channel_coords(plan.channels)
    dataset = xr.Dataset(coords=coords, attrs=provenance(plan.settings))
    return on_time_axis(
        dataset, data, grid, blocks.start, samples, traces.waveform_attrs(plan.units)
    )


def _map_calls(calls: list[Callable[[], Any]]) -> list[Any]:
    return list(compute(*(delayed(call, pure=False)() for call in calls)))


def _read(recipe: Any, channel: str, size: int) -> NDArray[np.float32]:
    if recipe is None or channel not in recipe.fingerprints:
        return np.full((1, 1, size), np.nan, np.float32)
    samples, omissions = read_block(recipe, [channel])
    warn(omissions)
    return samples[channel][None, None]


def on_time_axis(
    dataset: xr.Dataset,
    data: da.Array,
    grid: Grid,
    first_block: int,
    samples: range,
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Add `waveform`: `samples` of the whole blocks in `data`, under a lazy time index."""
    offset = first_block * grid.samples
    data = data[..., samples.start - offset : samples.stop - offset]
    index = SampleIndex(SampleTimes(samples, grid.sample_ns))
    timed = xr.Dataset({"waveform": (DIMS, data, attrs)}, xr.Coordinates.from_xindex(index))
    timed["time"].attrs["long_name"] = "time (UTC)"
    return timed.assign_coords(dataset.coords).assign_attrs(dataset.attrs)


@dataclass(frozen=True)
class Blocks:
    """A Dataset of waveforms, seen as blocks of `size` samples that count from 1970-01-01."""

    dataset: xr.Dataset
    samples: range
    sample_ns: Fraction
    size: int

    @classmethod
    def of(cls, waveforms: Any, purpose: str) -> Self:
        """Check `waveforms`, which may be the user's own, and find its sampling."""
        if isinstance(waveforms, xr.DataArray):
            waveforms = waveforms.to_dataset(name="waveform")
        if "waveform" not in getattr(waveforms, "data_vars", ()):
            raise InputError(
                f"{purpose} needs a Dataset with waveform{DIMS}, as open_archive, ingest and "
                'open_dataset(store, "waveforms") give.'
            )
        for dim in DIMS[:2]:
            if dim not in waveforms.dims and dim in waveforms.coords:
                scalars = [name for name in POSITION_ATTRS if name in waveforms.coords]
                waveforms = waveforms.expand_dims(dim).assign_coords(
                    {name: waveforms[name].variable.set_dims("station") for name in scalars}
                    if dim == "station"
                    else {}
                )
        array = waveforms["waveform"]
        if set(array.dims) != set(DIMS) or set(DIMS) - set(array.coords) or not array.size:
            raise InputError(
                f"{purpose}: waveform has the shape {dict(array.sizes)}, and needs values and "
                f"labels along each of {DIMS}. Check the selection."
            )
        for dim in DIMS[:2]:
            if len(set(array[dim].values)) < array.sizes[dim]:
                raise InputError(f"{purpose}: a label stands twice along {dim}. Give each once.")
        samples, sample_ns = _sampling(waveforms, purpose)
        try:
            size = Grid(float(SECOND / sample_ns)).samples
        except InputError:
            size = max(1, min(MOST_SAMPLES, round(DAY / sample_ns)))
        return cls(waveforms, samples, sample_ns, size)

    @property
    def rate(self) -> float:
        """The sampling rate in Hz."""
        return float(SECOND / self.sample_ns)

    @property
    def channels(self) -> list[str]:
        """The labels along `channel`."""
        return [str(name) for name in self.dataset["channel"].values]

    def array(self, channels: Sequence[str]) -> da.Array:
        """Return (station, channel, sample), with one station and one block in each chunk."""
        data = self.dataset["waveform"].variable.transpose(*DIMS).data
        start, stop = self.samples.start, self.samples.stop
        edges = [start, *range((start // self.size + 1) * self.size, stop, self.size), stop]
        lengths = tuple(np.diff(edges).tolist())
        if not isinstance(data, da.Array):
            data = da.from_array(data, chunks=(1, 1, lengths), name=False)
        if list(channels) != self.channels:
            data = data[:, [self.channels.index(name) for name in channels]]
        return data.rechunk((1, -1, lengths))


def _sampling(waveforms: xr.Dataset, purpose: str) -> tuple[range, Fraction]:
    """Return the samples' numbers since 1970 and their length in ns."""
    index = waveforms.xindexes.get("time")
    if isinstance(index, SampleIndex) and index.transform.samples.step == 1:
        return index.transform.samples, index.transform.sample_ns
    times = waveforms["time"].values
    if times.dtype.kind == "M" and times.size > 1 and times[-1] > times[0]:
        ns = times.astype("datetime64[ns]").astype(np.int64)
        span = int(ns[-1] - ns[0])
        interval = span / (ns.size - 1)
        # The simplest rate that the times allow, since they are rounded to their unit.
        rates = (Fraction(SECOND / interval).limit_denominator(10**n) for n in range(13))
        slack = min(1000, interval / 100) + 1
        rate = next(r for r in rates if r and abs(SECOND / r * (ns.size - 1) - span) <= slack)
        if np.abs(ns - ns[0] - interval * np.arange(ns.size)).max() <= interval / 50:
            first = round(int(ns[0]) * rate / SECOND)
            return range(first, first + ns.size), SECOND / rate
    raise InputError(
        f"{purpose}: time must hold evenly spaced, increasing dates. Keep gaps in the axis and "
        "fill them with NaN."
    )
