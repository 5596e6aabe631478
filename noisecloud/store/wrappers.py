"""Zarr stores that give receipts for what they write, and that refuse to read damage as a gap."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.storage import WrapperStore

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


class Recording(WrapperStore):
    """For a job, which writes its objects whole: the old ones, maybe damaged, are never read."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self.receipts: Receipts = {}

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return None if chunk_of(key) else await self._store.get(key, prototype, byte_range)

    async def set(self, key: str, value: Any) -> None:
        await self._store.set(key, value)
        self.receipts[key] = receipt_of(value.as_numpy_array())


class BadObjectError(Exception):
    """Its arguments are the key and the fault."""


class Checked(WrapperStore):
    """For readers. `fault(key, content)` judges each object; the content of a miss is None."""

    def __init__(self, store: Any, fault: Callable[[str, Any, bool], str | None]) -> None:
        super().__init__(store)
        self._fault = fault

    def _with_store(self, store: Any) -> "Checked":
        return Checked(store, self._fault)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None:
            # The judge may have to read, which must not hold up Zarr's loop.
            fault = await asyncio.to_thread(self._fault, key, None, True)
        else:
            fault = self._fault(key, value.as_numpy_array(), byte_range is None)
        if fault:
            raise BadObjectError(key, fault)
        return value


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
                checked = Checked(self._store.zarr(read_only=True), fault)
                array = zarr.open_array(checked, path=self._path, mode="r", zarr_format=3)
                self._node: Any = array.metadata.to_dict()
                self._array = array
            return np.asarray(self._array.oindex[tuple(index)])
        except Exception as error:
            failure = error
        raise named(failure, self._store, self._group, self._path, index)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedArray, (self._store, self._group, self._path, self._receipts)
