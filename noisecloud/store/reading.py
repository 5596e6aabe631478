"""`open_dataset`: a stored group as a lazy, sorted Dataset."""

import logging
import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from noisecloud.core.errors import InputError, suggest
from noisecloud.store.guard import Guard
from noisecloud.store.known import MOST_KEPT
from noisecloud.store.ledger import UNKEPT, Ledger, groups
from noisecloud.store.location import Store, checked_group
from noisecloud.store.objects import MISSING, DamageError, Objects
from noisecloud.waveforms.dataset import on_time_axis
from noisecloud.waveforms.grid import Grid

log = logging.getLogger(__name__)

_CHUNK_BYTES = 64 << 20


def open_dataset(
    store: str | os.PathLike[str],
    group: str = "waveforms",
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a stored stage, lazy and sorted.

    store: a path or an fsspec URL. group: such as "waveforms", "correlations/main", "dvv/main".
    storage_options: fsspec's options for the store.
    """
    place = Store(store, storage_options)
    if not place.exists():
        raise InputError(f"there is no store at {place.name}. Check the path, or run the project.")
    return open_group(place, checked_group(group))


def open_group(store: Store, group: str) -> xr.Dataset:
    """Open a group of a store that exists."""
    dataset, head = _as_stored(store, group, watch=True)
    token = tokenize(
        store.name, group, *map(head.get, ("version", "generation", "state", "arrays"))
    )
    if "axes" not in head:
        return _lazy(dataset, token)
    if group == "waveforms":
        blocks = _lazy(dataset.isel(shown_positions(dataset, head)), token)
        return on_time_axis(blocks, Grid(dataset.attrs["sampling_rate"]), head["extent"])
    return _in_large_chunks(_in_order(dataset, shown_positions(dataset, head)), token)


def open_unchunked(store: Store, group: str) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Open a cube or a result like `open_group`, but without Dask: a part is read when it is used.

    Also return, for each dimension, the stored position of each of its labels.
    """
    dataset, head = _as_stored(store, group, watch=False)
    order = shown_positions(dataset, head)
    dataset = _in_order(dataset, order)
    return dataset, {str(dim): np.arange(size) for dim, size in dataset.sizes.items()} | order


def _as_stored(store: Store, group: str, *, watch: bool) -> tuple[xr.Dataset, Mapping[str, Any]]:
    """Return a group with only its coordinates read, and the head of its ledger."""
    while True:
        ledger = Ledger(store, group)
        _check_readable(ledger)
        # A commit in the meantime could mix two states, so the head is read again.
        try:
            dataset = open_arrays(ledger, watch=watch)
        except Exception:
            if Ledger(store, group).head == ledger.head:
                raise
            continue
        if Ledger(store, group).head == ledger.head:
            _warn(ledger, dataset)
            return dataset, ledger.head


def _warn(ledger: Ledger, dataset: xr.Dataset) -> None:
    group, head = ledger.group, ledger.head
    if head.get("damaged"):
        log.warning("%s is damaged in part: `noisecloud verify` says where", group)
    elif head.get("state") == "partial":
        log.warning("%s is not up to date: its run is under way or was interrupted", group)
    elif not head and "noisecloud_version" in dataset.attrs:
        log.warning(
            "%s has lost its ledger, so its axes are in order of arrival. `noisecloud verify` "
            "mends that.",
            group,
        )
    if head.get("lost"):
        log.warning("%s has lost data to damage: `noisecloud status` says which", group)


def _check_readable(ledger: Ledger) -> None:
    store, group, head = ledger.store, ledger.group, ledger.head
    if head.get("state") in ("growing", "erasing"):
        raise InputError(
            f"{group} in {store.name} is being written for the first time, or that was "
            "interrupted. Wait for the run, or run the project again."
        )
    if head.get("moving"):
        return
    described = store.read(f"{group}/zarr.json") is not None
    if not described and (head.get("arrays") or head.get("sizes")) and group != UNKEPT:
        raise Objects(store).error(group, f"{group}/zarr.json", MISSING)
    if described and not head and group in ("waveforms", "spectra"):
        raise DamageError(
            f"{group} in {store.name} has lost its ledger. Run `noisecloud verify`, which mends "
            "that from the arrays, and then `noisecloud run`."
        )
    if not described or (not head and "/" not in group):
        stored = [name for name in groups(store) if store.read(f"{name}/zarr.json")]
        raise InputError(f"{store.name} has no group {group!r}. {suggest(group, stored)}")


def open_arrays(ledger: Ledger, *, watch: bool) -> xr.Dataset:
    """Open the arrays of a group as its ledger has them, in a draft if need be, without Dask.

    watch: refuse to read on once a run has replaced the group.
    """
    view, dropped = ledger.view, set[str]()
    if not (watch or view.local):
        # xarray would ask for the coordinates one after the other.
        small = [key for key, one in ledger.head.get("objects", {}).items() if one[0] < MOST_KEPT]
        view.read_many(small, label=True)
    if view is not ledger.store:
        dropped = set(view.names(ledger.group)) - set(ledger.head["arrays"])
    return Guard(view, ledger.store, ledger.group, ledger.head, watch).open(dropped)


def open_without_ledger(store: Store, group: str) -> xr.Dataset:
    """Open the arrays of a group as they are, whatever its ledger says."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        return Guard(store, store, group, {}, watch=False).open(set())


def _lazy(dataset: xr.Dataset, token: str, chunks: Mapping[Any, int] | None = None) -> xr.Dataset:
    """Chunk each variable, by default as it is stored, under a Dask name of its own."""
    variables = {
        name: array.variable.chunk(
            chunks or array.encoding["preferred_chunks"], name=f"{name}-{token}"
        )
        for name, array in dataset.items()
    }
    return dataset.assign(variables).drop_encoding()


def shown_positions(dataset: xr.Dataset, head: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return, for each axis that is stored in order of arrival, the positions to show, in order."""
    if "axes" not in head:
        return {}
    labels = dataset["station"].values.astype(str)
    stations = np.argsort(labels)
    order = {"station": stations[~np.isin(labels[stations], head.get("emptied", ()))]}
    if "channel" in dataset.dims:
        order["channel"] = np.argsort(["ZNE".index(name) for name in dataset["channel"].values])
    if "pair" in dataset.dims:
        a, b = (dataset[name].values.astype(str) for name in ("station_a", "station_b"))
        pairs = np.lexsort((b, a))
        order["pair"] = pairs[~np.isin(pairs, head.get("hidden", ()))]
    if "time" in dataset.dims:
        times = dataset["time"].values.astype(np.int64)
        inside = np.flatnonzero((times >= head["extent"][0]) & (times <= head["extent"][1]))
        order["time"] = inside[np.argsort(times[inside])]
    return order


def _in_order(dataset: xr.Dataset, order: Mapping[str, np.ndarray]) -> xr.Dataset:
    return dataset.isel({dim: _as_slice(positions) for dim, positions in order.items()})


def _in_large_chunks(dataset: xr.Dataset, token: str) -> xr.Dataset:
    """Chunk after sorting, so that each task reads its own part and nothing is shuffled."""
    largest = max(dataset.data_vars.values(), key=lambda array: array.nbytes)
    lead = largest.dims[0]
    stored = largest.encoding["preferred_chunks"]
    row = math.prod(size for dim, size in largest.sizes.items() if dim not in (lead, "time"))
    step_bytes = row * largest.dtype.itemsize * stored[lead]
    # Few pairs over a long time suit the analyses, which set up once for each pair.
    blocks = max(1, _CHUNK_BYTES // (step_bytes * stored["time"]))
    steps = min(blocks * stored["time"], dataset.sizes["time"])
    rows = stored[lead] * max(1, _CHUNK_BYTES // (step_bytes * steps) // 4)
    return _lazy(dataset, token, {lead: rows, "time": steps})


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Zarr reads a slice much faster than a list of positions."""
    if positions.size and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions
