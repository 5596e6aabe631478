"""A group's next state, which is written beside the one that readers see.

The draft's folder mirrors the store: a key that it lacks is read from the store below, unless the
draft replaces the group whole. Once the ledger has committed a draft, readers look through it
too, until its files have been moved into place.
"""

from collections.abc import Collection
from typing import Any

from noisecloud.store.location import LEDGER, Store

#: For as long as a draft has this file, nothing below it counts.
REPLACES = "replaces"


class Draft(Store):
    """The store as it is seen through the draft of `group`. All writes go to the draft."""

    def __init__(self, below: Store, group: str, replaces: bool) -> None:
        super().__init__(below.access.url, below.access.options)
        self.below, self.group, self.replaces = below, group, replaces
        self.folder = folder_of(group)

    @classmethod
    def found(cls, below: Store, group: str) -> "Draft":
        """Return the draft that an earlier run has begun."""
        return cls(below, group, below.read(f"{folder_of(group)}/{REPLACES}") is not None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Draft, (self.below, self.group, self.replaces)

    def _sees_below(self) -> bool:
        # Asked after a miss, since the file may have been moved down in the meantime.
        return not self.replaces or self.below.read(f"{self.folder}/{REPLACES}") is None

    def read(self, key: str, part: slice | None = None, *, label: bool = False) -> bytes | None:
        content = self.below.read(f"{self.folder}/{key}", part, label=label)
        if content is None and self._sees_below():
            return self.below.read(key, part, label=label)
        return content

    def names(self, key: str) -> list[str]:
        own = self.below.names(f"{self.folder}/{key}")
        return sorted({*own, *self.below.names(key)}) if self._sees_below() else own

    def write(self, key: str, content: bytes, *, sync: bool = False, label: bool = False) -> None:
        self.below.write(f"{self.folder}/{key}", content, sync=sync, label=label)

    def changed(self, keys: Collection[str]) -> None:
        self.below.changed([f"{self.folder}/{key}" for key in keys])

    def sync(self) -> None:
        self.below.sync()

    def delete(self, key: str) -> None:
        self.below.delete(f"{self.folder}/{key}")


def folder_of(group: str) -> str:
    """Return the folder of a group's draft. The point keeps it from being taken for a group."""
    return f"{LEDGER}/{group}/next.draft"
