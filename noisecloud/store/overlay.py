"""A `Draft` as Zarr takes it."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.storage import WrapperStore


class Overlay(WrapperStore):
    """Writes below `folder`, and reads there first. While `marker` exists, it reads only there."""

    def __init__(self, store: Any, folder: str, marker: str | None) -> None:
        super().__init__(store)
        self._folder, self._marker = folder, marker

    def _with_store(self, store: Any) -> "Overlay":
        return Overlay(store, self._folder, self._marker)

    async def _sees_below(self) -> bool:
        return self._marker is None or not await self._store.exists(self._marker)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(f"{self._folder}/{key}", prototype, byte_range)
        if value is None and await self._sees_below():
            return await self._store.get(key, prototype, byte_range)
        return value

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def set(self, key: str, value: Any) -> None:
        await self._store.set(f"{self._folder}/{key}", value)

    async def delete(self, key: str) -> None:
        await self._store.delete(f"{self._folder}/{key}")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        names = {name async for name in self._store.list_dir(f"{self._folder}/{prefix}")}
        if await self._sees_below():
            names |= {name async for name in self._store.list_dir(prefix)}
        for name in sorted(names):
            yield name
