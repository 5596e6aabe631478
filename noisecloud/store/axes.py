"""The head of a group of blocks as its arrays give it: they are the authority for their axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.geometry import POSITION_ATTRS
from noisecloud.core.times import SECOND
from noisecloud.store.location import Store
from noisecloud.waveforms.grid import Grid


def head_from_arrays(store: Store, group: str) -> dict[str, Any] | None:
    """Return the entries of a head that the arrays tell; None where they contradict themselves."""
    from noisecloud.store.reading import open_without_ledger

    try:
        return _head(open_without_ledger(store, group))
    except (NoisecloudError, KeyError):
        return None


def _head(dataset: Any) -> dict[str, Any]:
    axes = {dim: dataset[dim].values.tolist() for dim in ("station", "channel") if dim in dataset}
    head: dict[str, Any] = {"axes": axes, "made_with": dict(dataset.attrs)}
    if "waveform" in dataset:
        length = Grid(dataset.attrs["sampling_rate"]).block_ns
        starts = dataset["block"].values.astype(np.int64)
        head["extent"], head["block_ns"] = [int(starts.min()), int(starts.max()) + length], length
        head["positions"] = {
            name: [None if np.isnan(one) else one for one in dataset[name].values.tolist()]
            for name in POSITION_ATTRS
            if name in dataset.coords
        }
    else:
        array = dataset["ccf" if "lag" in dataset.dims else "psd"]
        steps = (array.encoding.get("shards") or array.encoding["chunks"])[2]
        times = dataset["time"].values.astype(np.int64)
        length, starts = steps * dataset.attrs["step"] * SECOND, times[::steps]
        head["extent"] = [int(times.min()), int(times.max())]
    axes["block"] = np.rint(starts / length).astype(int).tolist()
    if "pair" in dataset.dims:
        ends = (dataset[name].values.tolist() for name in ("station_a", "station_b"))
        axes["pair"] = [list(pair) for pair in zip(*ends, strict=True)]
    return head


def extends(longer: Mapping[str, list[Any]], shorter: Mapping[str, list[Any]]) -> bool:
    """Return whether each axis of `longer` begins with that of `shorter`."""
    return all(longer.get(dim, [])[: len(axis)] == axis for dim, axis in shorter.items())
