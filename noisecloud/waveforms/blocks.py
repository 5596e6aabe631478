"""A Dataset of waveforms, which may be the user's own, as the input of a later stage."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr

from noisecloud.compute.lazy import lazy
from noisecloud.compute.memory import worker_memory
from noisecloud.core.errors import InputError
from noisecloud.core.geometry import POSITION_ATTRS, Positions
from noisecloud.core.omissions import warn
from noisecloud.core.plan import Call, Input, Plan
from noisecloud.core.times import DAY, SECOND
from noisecloud.stations.changes import carried
from noisecloud.waveforms.dataset import DIMS
from noisecloud.waveforms.grid import MOST_SAMPLES, Grid
from noisecloud.waveforms.index import SampleIndex
from noisecloud.waveforms.supply import Loaded, Waveforms


def lazy_from(dataset: Any, stage: Callable[..., Plan], settings: Any, purpose: str) -> xr.Dataset:
    """Return the lazy result of a `stage` that reads waveforms, from its first step to its last."""
    waveforms = DatasetWaveforms(dataset, purpose)
    plan = stage(waveforms, settings, worker_memory())
    warn(plan.head.get("omissions", ()))
    labels = (waveforms.positions.coords(), waveforms.channels, waveforms.samples, waveforms.rate)
    result = lazy(plan, purpose, plan.settings, waveforms.input.data, labels)
    return result.sel(time=slice(*np.array(plan.head["extent"], "datetime64[ns]")))


class DatasetWaveforms(Waveforms):
    """Waveforms whose blocks are cut from a Dataset."""

    def __init__(self, dataset: Any, purpose: str) -> None:
        dataset = _checked(dataset, purpose)
        samples, sample_ns = _sampling(dataset, purpose)
        try:
            size = Grid(float(SECOND / sample_ns)).samples
        except InputError:
            size = max(1, min(MOST_SAMPLES, round(DAY / sample_ns)))
        array, positions = dataset["waveform"].variable.transpose(*DIMS), Positions.of(dataset)
        channels = [str(name) for name in dataset["channel"].values]
        everything = dict.fromkeys(positions.labels, dict.fromkeys(channels, ""))
        blocks = dict.fromkeys(range(samples.start // size, samples[-1] // size + 1), everything)
        units = array.attrs.get("units", "1")
        super().__init__(positions, channels, units, samples, sample_ns, size, blocks)
        self.sensors = carried(dataset.attrs)
        self.input = Input(array, dict(zip(DIMS, array.shape, strict=True)), array.dtype)
        self._rows = {label: row for row, label in enumerate(positions.labels)}

    def _load(self, station: str, block: int, channels: Sequence[str]) -> Call:
        row, start = self._rows[station], block * self.block_size - self.samples.start
        place = {
            "station": slice(row, row + 1),
            "time": slice(max(start, 0), start + self.block_size),
        }
        rows = map(self.channels.index, channels)
        reads = [self.input.read(channel=slice(at, at + 1), **place) for at in rows]
        return Call(_as_block, reads, channels, max(-start, 0), self.block_size)


def _as_block(parts: Sequence[np.ndarray], channels: Sequence[str], lead: int, size: int) -> Loaded:
    """Name each channel's samples, which start `lead` into a block, and fill it up with NaN."""
    rows = [part[0, 0].astype(np.float32, copy=False) for part in parts]
    padding = (lead, size - lead - rows[0].size)
    if any(padding):
        rows = [np.pad(row, padding, constant_values=np.nan) for row in rows]
    return dict(zip(channels, rows, strict=True)), ()


def _checked(waveforms: Any, purpose: str) -> xr.Dataset:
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
    return waveforms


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
