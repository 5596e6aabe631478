"""A store's objects one by one: their receipts, their places in the arrays, and their faults."""

import contextlib
import itertools
import json
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from noisecloud.core.errors import NoisecloudError
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.times import iso
from noisecloud.store.location import LEDGER, Store

#: [size, checksum] of an object as it was written; older stores have no checksum.
Receipt = Sequence[Any]
#: By key. None stands for an object that must be absent, since it would hold only NaN.
Receipts = dict[str, Receipt | None]

MISSING, UNREADABLE = "is missing", "cannot be read"
DIFFERENT, UNRECORDED = "is not what the ledger says was written", "is not in the ledger"
ASIDE = "lies beyond the axes, and was moved to the folder set.aside in the ledger"

_CHUNK = re.compile(r"(.*)/c((?:/\d+)*)")
_RECORD = re.compile(r"(head|-?\d+)\.json\.gz|\w[\w -]*")
_FOLD = 4096


class DamageError(NoisecloudError):
    """A stored object is not as it was written."""


def receipt_of(content: Any) -> Receipt:
    """Return the receipt of some bytes.

    Zarr's crc32c finds flipped bits. This checksum tells one valid object from another, such as an
    older one, which a CRC cannot: it is the same for all data that end in their own CRC. Adding up
    the pages first is several times as fast as any CRC.
    """
    data = np.frombuffer(content, np.uint8)
    body = data.size - data.size % _FOLD
    folded = data[:body].view("<u8").reshape(-1, _FOLD // 8).sum(axis=0, dtype="<u8")
    return [data.size, zlib.crc32(data[body:].data, zlib.crc32(folded.data))]


def seal_of(sizes: Mapping[str, int]) -> str:
    """Return the fingerprint of a listing."""
    return fingerprint(sizes)


def chunk_of(key: str) -> tuple[str, tuple[int, ...]] | None:
    """Return the array of a chunk or shard, and its position there; None for any other key."""
    found = _CHUNK.fullmatch(key)
    return (found[1], tuple(map(int, found[2].split("/")[1:]))) if found else None


def size_fault(size: int | None, receipt: Receipt | None) -> str | None:
    """Say what a listing shows to be wrong with an object; `size` is None where it is absent."""
    if receipt is None:
        return None if size is None else UNRECORDED
    if size is None:
        return MISSING
    return UNREADABLE if not size else DIFFERENT if size != receipt[0] else None


def is_cut_short(content: Any, node: Mapping[str, Any]) -> bool:
    """Return whether a whole object is empty, or shorter than the header of Blosc says.

    Zarr takes an empty shard for an absent one, and Blosc would read beyond the end.
    """
    is_blosc = node["codecs"][-1]["name"] == "blosc"
    return not len(content) or (
        is_blosc and int.from_bytes(bytes(content[12:16]), "little") != len(content)
    )


class Objects:
    """Looks at single objects. It keeps the descriptions of the arrays that it has met."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._nodes: dict[str, Any] = {}
        self._times: dict[str, np.ndarray | None] = {}

    def node(self, path: str) -> dict[str, Any] | None:
        """Return the zarr.json of an array or group; None where it is missing or no JSON."""
        if path not in self._nodes:
            self._nodes[path] = None
            with contextlib.suppress(ValueError):
                self._nodes[path] = json.loads(self.store.read(f"{path}/zarr.json") or b"")
        return self._nodes[path]

    def unit(self, path: str) -> list[int]:
        """Return the shape of an array's objects."""
        return (self.node(path) or {})["chunk_grid"]["configuration"]["chunk_shape"]

    def keys(self, path: str, index: Sequence[Any] = ()) -> Iterator[str]:
        """Yield the keys of the objects that hold a part of an array, by default all of it."""
        shape, unit = (self.node(path) or {})["shape"], self.unit(path)
        parts = zip(shape, unit, index or [slice(None)] * len(unit), strict=True)
        axes = [np.unique(np.arange(size)[at] // length).tolist() for size, length, at in parts]
        return ("/".join([path, "c", *map(str, at)]) for at in itertools.product(*axes))

    def region(self, key: str) -> dict[str, slice]:
        """Return the part of its array that an object holds."""
        path, position = chunk_of(key) or ("", ())
        parts = zip((self.node(path) or {})["dimension_names"], position, self.unit(path))  # noqa: B905
        return {dim: slice(at * length, (at + 1) * length) for dim, at, length in parts}

    def fault(self, key: str, receipt: Receipt | None) -> str | None:
        """Read an object, and say what is wrong with it."""
        content = self.store.read(key)
        if content is None or receipt is None:
            return size_fault(None if content is None else len(content), receipt)
        if receipt[1] is not None and receipt_of(content) == list(receipt):
            return None
        if not self.decodes(key, content):
            return UNREADABLE
        return size_fault(len(content), receipt) if receipt[1] is None else DIFFERENT

    def decodes(self, key: str, content: bytes) -> bool:
        """Return whether Zarr can read an object. Without its array's description none can tell."""
        import zarr
        from zarr.core.buffer.cpu import Buffer

        path, _ = chunk_of(key) or ("", ())
        node = self.node(path) if path else None
        try:
            if not node:
                return not key.endswith(".json") or bool(json.loads(content))
            if is_cut_short(content, node):
                return False
            alone = json.dumps(node | {"shape": self.unit(path)}).encode()
            files = {"zarr.json": alone, "/".join("c" + "0" * len(node["shape"])): content}
            memory: Any = {name: Buffer.from_bytes(one) for name, one in files.items()}
            zarr.open_array(memory, mode="r", zarr_format=3)[...]
        except MemoryError:
            raise
        except Exception:  # each codec fails in its own way
            return False
        return True

    def period(self, group: str, key: str) -> str:
        """Return the day or days of an object; "" where it has none, or they cannot be read."""
        import zarr

        try:
            region = self.region(key)
            dim = "block" if "block" in region else "time"
            if group not in self._times:
                self._times[group] = None
                axis = zarr.open_array(self.store.zarr(), path=f"{group}/{dim}")
                self._times[group] = np.asarray(axis[:])
            times = self._times[group][region[dim]]  # type: ignore[index]
            days = [iso(int(one))[:10] for one in (times.min(), times.max())]
        except Exception:  # the message about the damage matters more than its date
            return ""
        return "" if key.startswith(f"{group}/{dim}/") else " to ".join(dict.fromkeys(days))

    def error(self, group: str, key: str, fault: str) -> DamageError:
        """Return the error for a reader who has met a bad object."""
        period = self.period(group, key)
        return DamageError(
            f"{group} in {self.store.name} is damaged{f' at {period}' if period else ''}: {key} "
            f"{fault}. Run `noisecloud verify --deep` and then `noisecloud run` to make it again, "
            "or restore it from a backup."
        )


def is_object(key: str) -> bool:
    """Return whether a key is Zarr's or the ledger's, and not a file that some tool has left."""
    *folders, name = key.split("/")
    # As with .snapshot and ccf.bak: no group or array has a point in its name.
    if any("." in one and one != "next.draft" for one in folders):
        return False
    if name.isdigit() or name in ("zarr.json", "c"):
        return True
    return key.startswith(f"{LEDGER}/") and bool(_RECORD.fullmatch(name))
