"""A store as Zarr reads it, so that damage is never taken for a gap."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store as ZarrStore

from noisecloud.core.waiting import requests
from noisecloud.store.location import Store
from noisecloud.store.objects import (
    MISSING,
    UNREADABLE,
    Objects,
    Receipts,
    chunk_of,
    is_cut_short,
    receipt_of,
)

#: Is given a key, its content (None for a miss) and whether that is whole; says what is wrong.
Judge = Callable[[str, Any, bool], str | None]


class BadObjectError(Exception):
    """Its arguments are the key and the fault."""


class ZarrView(ZarrStore):
    """Reads through a `Store`, and has each object judged. Jobs write with `arrays.encoded`."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, store: Store, judge: Judge | None = None) -> None:
        super().__init__(read_only=True)
        self._store, self._judge = store, judge

    def __eq__(self, other: object) -> bool:
        return other is self

    def __repr__(self) -> str:
        return self._store.name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        part = _as_slice(byte_range) if byte_range else None
        content = await asyncio.wrap_future(requests().submit(self._store.read, key, part))
        if not self._judge:
            fault = None
        elif content is None:
            # The judge may have to read, which must not hold up Zarr's loop.
            fault = await asyncio.to_thread(self._judge, key, None, True)
        else:
            fault = self._judge(key, np.frombuffer(content, np.uint8), part is None)
        if fault:
            raise BadObjectError(key, fault)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._store.read, key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._store.names, prefix.rstrip("/")):
            yield name

    def _unused(self, *_: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = _unused  # type: ignore[assignment]


def _as_slice(byte_range: Any) -> slice:
    if hasattr(byte_range, "suffix"):
        return slice(-byte_range.suffix, None)
    if hasattr(byte_range, "offset"):
        return slice(byte_range.offset, None)
    return slice(byte_range.start, byte_range.end)


def named(error: Exception, store: Store, group: str, path: str, index: Sequence[Any]) -> Exception:
    """Return the error that names the bad object behind a failed read; else `error` itself."""
    objects = Objects(store)
    if isinstance(error, BadObjectError):
        return objects.error(group, *error.args)
    for key in objects.keys(path, index) if objects.node(path) else ():
        content = store.read(key)
        if content is not None and not objects.decodes(key, content):
            return objects.error(group, key, UNREADABLE)
    return error


class CheckedArray:
    """An array that a job reads: `oindex[index]`, with an index for each of its axes.

    receipts: of the objects that must be just as they were written.
    """

    def __init__(self, store: Store, group: str, path: str, receipts: Receipts | None = None):
        self._store, self._group, self._path, self._receipts = store, group, path, receipts or {}

    @property
    def oindex(self) -> "CheckedArray":
        """Each axis is indexed on its own, as by Zarr's property of this name."""
        return self

    def __getitem__(self, index: Sequence[Any]) -> np.ndarray:
        def fault(key: str, content: Any, whole: bool) -> str | None:
            receipt = self._receipts.get(key)
            if content is None or not chunk_of(key):
                return MISSING if content is None and (receipt or not chunk_of(key)) else None
            differs = whole and receipt and receipt[1] and receipt_of(content) != list(receipt)
            cut = is_cut_short(content, self._node) if whole else not len(content)
            return UNREADABLE if cut or differs else None

        try:
            if "_array" not in vars(self):
                view = ZarrView(self._store, fault)
                array = zarr.open_array(view, path=self._path, mode="r", zarr_format=3)
                self._node: Any = array.metadata.to_dict()
                self._array = array
            with self._store.waiting():
                return np.asarray(self._array.oindex[tuple(index)])
        except Exception as error:
            failure = error
        raise named(failure, self._store, self._group, self._path, index)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedArray, (self._store, self._group, self._path, self._receipts)
