"""The Zarr arrays of a layout, written so that plain xarray reads them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.plan import Labelled, Layout, Region, Variable, dims_of, regions
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import LEDGER, Store, zarr_files
from noisecloud.store.objects import MISSING, Objects, Receipts, receipt_of

_TIME_UNITS = {
    "M": {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"},
    "m": {"units": "nanoseconds", "dtype": "timedelta64[ns]"},
}


def path_of(group: str, name: str, variable: Variable) -> str:
    """Return where a variable lies. A hidden one lies with the ledger, where Zarr does not look."""
    return f"{LEDGER}/{group}/arrays/{name}" if variable.hidden else f"{group}/{name}"


def open_array(store: Store, group: str, path: str, receipts: Receipts | None = None) -> Any:
    """Return an array to read, which names a bad object, or one that lacks its receipt."""
    from noisecloud.store.zarr_view import CheckedArray

    return CheckedArray(store, group, path, receipts)


def read_waveforms(
    store: Store, station: int, channels: Mapping[str, int], block: int
) -> tuple[dict[str, np.ndarray], tuple[()]]:
    """Return a stored block's samples by channel, and no notes; the arguments are its rows."""
    array = open_array(store, "waveforms", "waveforms/waveform")
    return {name: array[station, row, block, :] for name, row in channels.items()}, ()


def index_of(variable: Variable, region: Region) -> tuple[slice, ...]:
    """Return the part of a variable that lies in `region`."""
    return tuple(region.get(dim, slice(None)) for dim in variable.dims)


def write_objects(store: Store, objects: Mapping[str, bytes | None]) -> Receipts:
    """Write what `encoded` gave, and return the receipts. It is safe to repeat."""
    store.write_many(objects)
    return {key: None if one is None else receipt_of(one) for key, one in objects.items()}


def encoded(
    store: Store, group: str, name: str, variable: Variable, region: Region, values: np.ndarray
) -> dict[str, bytes | None]:
    """Return the objects that hold a job's values of one variable; None for one to delete.

    They are made in memory, so the old objects, which may be damaged, are never read.
    """
    import zarr
    from zarr.core.buffer.cpu import Buffer

    path = path_of(group, name, variable)
    if not (node := store.read(f"{path}/zarr.json")):
        raise Objects(store).error(group, f"{path}/zarr.json", MISSING)
    memory: Any = {"zarr.json": Buffer.from_bytes(node)}
    array = zarr.open_array(memory, mode="r+", zarr_format=3)
    # This skips Zarr's slow search for chunks that hold only the fill value.
    array = array.with_config({"write_empty_chunks": True})
    index, unit = index_of(variable, region), array.shards or array.chunks
    spans = [range(size)[at] for at, size in zip(index, array.shape, strict=True)]
    # Two writers in one stored object would silently lose data.
    for span, length, size in zip(spans, unit, array.shape, strict=True):
        if span.start % length or (span.stop % length and span.stop != size):
            raise NoisecloudError(
                f"{store.name}: {path} is not cut as its ledger says. Compute it again with "
                f"`noisecloud run --overwrite {group}`."
            )
    empty = []
    if not variable.sparse:
        array[index] = values
    sizes, lengths = (dict(zip(variable.dims, one, strict=True)) for one in (values.shape, unit))
    for inside in regions(sizes, lengths) if variable.sparse else ():
        part = values[tuple(inside.values())]
        at = [span[run] for span, run in zip(spans, inside.values(), strict=True)]
        if np.isnan(part.flat[0]) and np.isnan(part).all():
            chunk = tuple(span.start // length for span, length in zip(at, unit, strict=True))
            empty.append(f"{path}/{array.metadata.encode_chunk_key(chunk)}")
        else:
            array[tuple(slice(span.start, span.stop) for span in at)] = part
    del memory["zarr.json"]
    written = {f"{path}/{key}": one.as_buffer_like() for key, one in memory.items()}
    return dict.fromkeys(empty) | written


def fingerprints(layout: Layout) -> dict[str, str]:
    """Return a fingerprint of each array's description, and under "" of the attributes."""
    found = {"": fingerprint(layout.attrs)}
    for name, (dims, values, attrs) in layout.coords.items():
        found[name] = fingerprint(dims, np.asarray(values), attrs)
    for name, (dims, values, attrs) in layout.constants.items():
        found[name] = fingerprint(dims, np.asarray(values), _with_coords(attrs, layout))
    for name, variable in layout.variables.items():
        found[name] = fingerprint(layout.shape(name), _with_coords(variable.attrs, layout))
    return found


def apply(layout: Layout, wanted: Mapping[str, str], ledger: Ledger) -> None:
    """Create, grow and relabel the arrays whose fingerprints are not those `wanted`.

    No reader may be looking: the group is new, or the ledger has a draft. It is safe to repeat.
    """
    import zarr

    store, group, stored = ledger.view, ledger.group, ledger.head.get("arrays", {})
    changed = [name for name in wanted if stored.get(name) != wanted[name]]
    lost = {name for name in changed if stored.get(name) == "lost"}
    ledger.note(arrays=stored | dict.fromkeys(set(changed) - lost, "changing"))
    labels: dict[str, bytes] = {}
    ledger.store.make_parents(group)
    for name in changed:
        path = f"{group}/{name}".rstrip("/")
        if not name:
            files = zarr_files(zarr.create_group, attributes=dict(layout.attrs))
        elif name in layout.coords:
            files = _small_array(layout.coords[name])
        elif name in layout.constants:
            dims, values, attrs = layout.constants[name]
            files = _small_array((dims, values, _with_coords(attrs, layout)))
        else:
            path = path_of(group, name, layout.variables[name])
            node = None if name in lost else store.read(f"{path}/zarr.json")
            files = _large_array(layout, name, node, checksums=not ledger.head.get("unchecked"))
        labels |= {f"{path}/{key}": content for key, content in files.items()}
    store.write_many(labels, label=True)
    store.changed(labels)
    receipts = ledger.head.get("objects", {}) | {key: receipt_of(labels[key]) for key in labels}
    ledger.note(arrays={**stored, **wanted}, objects=receipts)


def keep_only(wanted: Mapping[str, str], ledger: Ledger) -> None:
    """Take the arrays that are not `wanted` out of the head, in memory. The commit deletes them."""
    head = ledger.head
    gone = tuple(f"{ledger.group}/{name}/" for name in head.get("arrays", {}).keys() - wanted)
    if gone:
        head["objects"] = {k: v for k, v in head["objects"].items() if not k.startswith(gone)}
    head["arrays"] = dict(wanted)


def _with_coords(attrs: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """Add the attribute by which xarray knows the coordinates that are no dimension's own."""
    others = sorted(name for name, item in layout.coords.items() if dims_of(item) != (name,))
    return {**attrs, "coordinates": " ".join(others)}


def _small_array(item: Labelled) -> dict[str, bytes]:
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    values, attrs = np.asarray(item[1]), dict(item[2])
    if (kind := values.dtype.kind) in _TIME_UNITS:
        values, attrs = values.astype(f"{kind}8[ns]").astype(np.int64), attrs | _TIME_UNITS[kind]

    def create(memory: Any) -> None:
        array = zarr.create_array(
            memory,
            shape=values.shape,
            chunks=tuple(max(size, 1) for size in values.shape),
            dtype=str if kind in "OUST" else values.dtype,
            compressors=(ZstdCodec(), Crc32cCodec()),
            dimension_names=dims_of(item),
            attributes=attrs,
            config={"write_empty_chunks": True},
        )
        array[...] = values.astype(str) if kind == "S" else values

    return zarr_files(create)


def _large_array(
    layout: Layout, name: str, node: bytes | None, *, checksums: bool
) -> dict[str, bytes]:
    """Return the description of an array for jobs to fill, or its stored `node` grown.

    checksums: False describes an older array, with no checksums and each shard's index last.
    """
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    variable, shape = layout.variables[name], layout.shape(name)
    attrs = _with_coords(variable.attrs, layout)
    if node is not None:
        # Zarr's own resize visits every chunk, which a growing array has no need of.
        grown = json.loads(node) | {"shape": shape, "attributes": attrs}
        return {"zarr.json": json.dumps(grown, indent=1).encode()}
    unit = {dim: variable.unit.get(dim, layout.sizes[dim]) for dim in variable.dims}
    chunk = unit | dict(variable.chunk)
    # On Azure, plain xarray cannot read an index at the end of a shard.
    shards = {"shape": tuple(unit.values()), "index_location": "start" if checksums else "end"}
    return zarr_files(
        zarr.create_array,
        shape=shape,
        dtype=variable.dtype,
        chunks=tuple(chunk.values()),
        shards=None if chunk == unit else shards,
        compressors=[
            BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"),
            *[Crc32cCodec()] * checksums,
        ],
        fill_value=variable.fill,
        dimension_names=variable.dims,
        attributes=attrs,
    )
