"""`correlate`: the lazy cube of a Dataset of waveforms."""

import operator
from itertools import pairwise

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import warn
from noisecloud.core.settings import takes
from noisecloud.correlation.defaults import resolve
from noisecloud.correlation.graph import CorrelationTasks, Correlator, Loaded
from noisecloud.correlation.pairs import oriented, select_pairs, unserved
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.cube.shape import DIMS, TIME_ATTRS, WINDOWS_ATTRS, pair_coords
from noisecloud.waveforms.dataset import Blocks

_MEMORY = 2 << 30


@takes(CorrelationSettings)
def correlate(waveforms: xr.Dataset, settings: CorrelationSettings) -> xr.Dataset:
    """Correlate waveforms into a lazy cube.

    C(lag) is the mean over t of a(t) b(t + lag), so a positive lag is a wave that goes from a to
    b. Pairs have a <= b by label. A step with no data is NaN, with `windows` = 0.

    waveforms: `waveform(station, channel, time)`, evenly sampled, with NaN in gaps.
    Returns `ccf(pair, component, time, lag)` and `windows(pair, component, time)`.
    """
    blocks = Blocks.of(waveforms, "correlate")
    positions = Positions.of(blocks.dataset)
    settings = resolve(
        settings,
        rate=blocks.rate,
        duration=len(blocks.samples) / blocks.rate,
        channels=blocks.channels,
        positions=positions,
    )
    correlator = Correlator(settings, blocks.sample_ns, blocks.size, blocks.samples)
    schedule = correlator.schedule
    labels = select_pairs(settings, positions, correlator.side)
    pairs = oriented(labels, positions, settings)
    warn(unserved(settings, positions, pairs))
    steps = schedule.steps(blocks.samples, settings.min_coverage)
    data = blocks.array(correlator.channels)
    token = tokenize(data.name, blocks.samples, positions.labels, dict(settings), pairs)
    row = {label: index for index, label in enumerate(positions.labels)}
    first_block = blocks.samples.start // blocks.size

    def load(graph: CorrelationTasks, station: str, block: int) -> Task | None:
        if not 0 <= block - first_block < data.numblocks[2]:
            return None
        lead = max(blocks.samples.start - block * blocks.size, 0)
        chunk = TaskRef((data.name, row[station], 0, block - first_block))
        key = (f"load-{token}", station, block)
        return graph.setdefault(key, Task(key, _as_block, chunk, correlator.channels, lead))

    pair_edges = [*range(0, len(pairs), correlator.chunk_pairs), len(pairs)]
    starts = [schedule.steps_of(block).start for block in schedule.blocks(steps)]
    step_edges = [steps.start, *starts[1:], steps.stop]
    graph: CorrelationTasks = {}
    for i, (low, high) in enumerate(pairwise(pair_edges)):
        for j, some in enumerate(pairwise(step_edges)):
            key = (f"stack-{token}", i, j)
            correlator.add_chunk(
                graph, key, pairs[low:high], range(*some), load, token=token, memory=_MEMORY
            )
    shared = HighLevelGraph.from_collections(f"stack-{token}", graph, dependencies=[data])  # type: ignore[list-item]
    chunks = (
        tuple(np.diff(pair_edges).tolist()),
        (len(correlator.components),),
        tuple(np.diff(step_edges).tolist()),
        (correlator.sizes.lags,),
    )
    ccf = _field(shared, token, "ccf", chunks, np.float32)
    windows = _field(shared, token, "windows", chunks[:3], np.int32)
    units = blocks.dataset["waveform"].attrs.get("units", "1")
    result = xr.Dataset(
        {
            "ccf": (DIMS, ccf, correlator.ccf_attrs(units)),
            "windows": (DIMS[:3], windows, WINDOWS_ATTRS),
        },
        pair_coords(labels, positions.select(sorted(positions.labels)))
        | correlator.coords()
        | {"time": ("time", schedule.times(steps), TIME_ATTRS)},
        correlator.attrs(),
    )
    order = sorted(range(len(labels)), key=labels.__getitem__)
    return result if order == list(range(len(order))) else result.isel(pair=order)


def _as_block(chunk: np.ndarray, channels: tuple[str, ...], lead: int) -> Loaded:
    """Name the channels of a chunk that starts `lead` samples into its block."""
    values = chunk[0].astype(np.float32, copy=False)
    if lead:
        values = np.pad(values, ((0, 0), (lead, 0)), constant_values=np.nan)
    return dict(zip(channels, values, strict=True)), ()


def _field(
    shared: HighLevelGraph, token: str, field: str, chunks: tuple[tuple[int, ...], ...], dtype: type
) -> da.Array:
    """Return one variable of the chunks in `shared` as an array."""
    name, source = f"{field}-{token}", f"stack-{token}"
    layer: CorrelationTasks = {}
    for index in np.ndindex(*map(len, chunks)):
        key = (name, *index)
        layer[key] = Task(key, operator.attrgetter(field), TaskRef((source, index[0], index[2])))
    graph = HighLevelGraph({**shared.layers, name: layer}, {**shared.dependencies, name: {source}})
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
