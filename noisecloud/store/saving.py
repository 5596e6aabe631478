"""`save`: any Dataset as a group of a store, written as a run writes its results."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize

from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import Omission
from noisecloud.core.plan import Call, Input, Job, Labelled, Layout, Plan, Times, Variable, regions
from noisecloud.store.audit import audit
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.location import GROUP_NAME, Store, checked_group
from noisecloud.store.updates import ResultUpdate
from noisecloud.store.writer import writing

_CHUNK_BYTES, _READ_BYTES = 2**25, 2**22
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


def save(
    dataset: xr.Dataset,
    store: str | os.PathLike[str],
    group: str,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Save a cube or a result, lazy or not, as a group that `open_dataset` and projects read.

    The chunks are computed and written by the workers of the active Dask client, or else by this
    machine's cores. After an interruption, the same call goes on where it stopped.

    store: a path or an fsspec URL. group: such as "correlations/main" or "dvv/trial".
    overwrite: replace the group if it exists. It stays readable until the new one is complete.
    storage_options: fsspec's options for the store.
    """
    save_with_notes(dataset, Store(store, storage_options), group, overwrite, ())


def save_with_notes(
    dataset: xr.Dataset, store: Store, group: str, overwrite: bool, notes: Sequence[Omission]
) -> None:
    """Do as `save`, and keep the `notes` on what was left out, for `status` and the report."""
    group, plan = checked_group(group), _plan(dataset)
    kind, nested, _ = group.partition("/")
    if group != "spectra" and (not nested or kind in ("spectra", "waveforms", "lock", UNKEPT)):
        raise InputError(f'save: {group!r} is not KIND/NAME. Give a name such as "dvv/trial".')
    token = tokenize(dataset)
    with writing(store) as writer:
        audit(store, {group: False}, only=[] if overwrite else [group])
        ledger = Ledger(store, group, afresh=overwrite)
        same = ledger.head.get("version") == token
        if same and not ledger.head.get("damaged"):
            return
        if not same and ("version" in ledger.head or "settings" in ledger.head):
            raise InputError(
                f"{store.name} already has {group}. Choose another name, or replace it with "
                "overwrite=True (in a command, --overwrite)."
            )
        head = {"version": token, "omissions": notes, "saved": True}
        writer.update([ResultUpdate(plan, ledger, [], token, head)])


def _plan(dataset: xr.Dataset) -> Plan:
    """Return a job for each chunk. Labels, dates and single numbers are written as they are."""
    if not isinstance(dataset, xr.Dataset) or "waveform" in dataset:
        raise InputError(
            "save needs a Dataset, such as correlate and measure_dvv give. Turn a DataArray into "
            "one with to_dataset(), and store waveforms with ingest."
        )
    large = {
        str(name): array.variable
        for name, array in dataset.items()
        if array.dtype.kind in "biufc" and array.ndim and array.size
    }
    layout = Layout(
        {_checked(name): _labelled(dataset[name]) for name in dataset.coords},
        {_checked(name): _variable(name, variable) for name, variable in large.items()},
        _plain(dataset.attrs, "the Dataset"),
        {_checked(name): _labelled(dataset[name]) for name in dataset if name not in large},
        {str(dim): size for dim, size in dataset.sizes.items()},
    )

    def jobs() -> Iterator[Job]:
        for name, variable in layout.variables.items():
            values = Input(large[name], dict(large[name].sizes), large[name].dtype)  # type: ignore[arg-type]
            for region in regions(layout.sizes, variable.unit):
                yield Job(region, Call(_named, name, values.read(**region)), variables=(name,))

    # Variables that are made together, as `ccf` and `windows` are, then stay in one graph.
    return Plan(layout, lambda: sorted(jobs(), key=_place))


def _place(job: Job) -> list[int]:
    return [job.region.get(dim, slice(0, 0)).start for dim in ("time", "pair")]


def _named(steps: Times, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values}


def _variable(name: str, variable: xr.Variable) -> Variable:
    """Keep the chunks of a lazy variable; cut another along its first axes."""
    dims = tuple(map(str, variable.dims))
    rows = _CHUNK_BYTES // (variable.dtype.itemsize * math.prod(variable.shape[1:]))
    wanted = (rows, *variable.shape[1:]) if rows else (1, *["auto"] * (len(dims) - 1))
    chunks = variable.chunks or normalize_chunks(
        wanted, variable.shape, _CHUNK_BYTES, variable.dtype
    )
    unit = {dim: max(sizes) for dim, sizes in zip(dims, chunks, strict=True)}
    # An analysis reads a few pairs at a time, and must decode whole chunks to get them.
    chunk = {}
    if pairs := unit.get("pair"):
        most = _READ_BYTES * pairs // (variable.dtype.itemsize * math.prod(unit.values()))
        chunk["pair"] = next(n for n in range(min(max(most, 1), pairs), 0, -1) if pairs % n == 0)
    return Variable(dims, variable.dtype, _attrs(variable.attrs, name), unit, chunk)


def _labelled(array: xr.DataArray) -> Labelled:
    zoned = isinstance(array.dtype, pd.DatetimeTZDtype)
    values = pd.DatetimeIndex(array.data).tz_convert(None).to_numpy() if zoned else array.values
    if values.dtype == object and not all(isinstance(one, str) for one in values.flat):
        raise InputError(
            f"save: {array.name} holds Python objects other than text, which a store cannot. Turn "
            "them into numbers, dates or text; for a stacked index, use reset_index."
        )
    return array.dims, values, _attrs(array.attrs, str(array.name))


def _attrs(attrs: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """Refuse the attributes by which xarray would change the values as it reads them."""
    decoding = [key for key in attrs if key in _DECODING]
    if decoding or " since " in str(attrs.get("units", "")):
        raise InputError(
            f"save: the attribute {listed(decoding) or 'units'} of {owner} would change its values "
            "when they are read. Apply it with xarray.decode_cf, or remove it."
        )
    return _plain(attrs, owner)


def _checked(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(GROUP_NAME, name):
        raise InputError(f"save: rename the variable {name!r}, with letters, digits, - and _.")
    return name


def _plain(value: Any, owner: str) -> Any:
    """Return attributes as JSON holds them."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, owner) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, owner) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise InputError(
        f"save: {owner} has an attribute of the type {type(value).__name__}, which a store cannot "
        "hold. Turn it into text or numbers."
    )
