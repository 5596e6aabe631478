"""A store on Azure, as Zarr takes it."""

from typing import Any

from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore


class AzureStore(FsspecStore):
    """The Blob service cannot count from an object's end, where older shards have their index."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if isinstance(byte_range, SuffixByteRequest):
            try:
                size = await self.getsize(key)
            except FileNotFoundError:
                return None
            byte_range = RangeByteRequest(max(size - byte_range.suffix, 0), size)
        return await super().get(key, prototype, byte_range)
