"""What a process has seen of a store, and so need not ask a bucket for again.

Only the holder of the lock changes descriptions, labels and the ledger, so what it has read or
written of those stays true. Chunks, which any worker may write, are always read from the store.
A description is an array's `zarr.json`, a label is a small array such as a coordinate, and a head
is the first file of a group's ledger.
"""

import functools
import uuid
from collections.abc import Iterable, Mapping

#: The files that decide how a worker sees an array.
_DESCRIPTIONS = ("zarr.json", "/replaces")
_HEAD = "/head.json.gz"
#: Other runs write here at any time, so nothing in it is remembered.
_LOCKS = "ledger/lock/"
#: The bytes of the largest label that is remembered.
MOST_KEPT = 1 << 20


def _folded(key: str) -> str:
    """Let all chunks of an array count as one key, since there may be millions."""
    return key.rstrip("0123456789/") if "/" in key and key[-1].isdigit() else key


def _below(folder: str) -> str:
    return f"{folder}/" if folder else ""


class Known:
    """The memory of one `Store`, which tells it of all that it lists, reads, writes and deletes.

    contents: of small files by key, with None for those that are absent.
    token: travels with each task, and changes whenever a description does. A worker keeps the
        descriptions that it has read for as long as its tasks bring the same token. It is given
        only on a worker, which keeps no heads, since those change while tasks run.
    """

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self.contents: dict[str, bytes | None] = {}
        #: The latest listing by its folder, for as long as nothing has changed.
        self.sizes: dict[str, dict[str, int]] = {}
        self._kept = _DESCRIPTIONS if token else (*_DESCRIPTIONS, _HEAD)
        self._listed: tuple[str, ...] = ()
        self._keys: set[str] = set()

    @staticmethod
    @functools.lru_cache(maxsize=4)
    def on_worker(token: str) -> "Known":
        """Return what all tasks in this process share that were sent with `token`."""
        return Known(token)

    def listed(self, folder: str, sizes: dict[str, int]) -> None:
        """Note all files below a folder."""
        self.sizes = {folder: sizes}
        self._listed += (_below(folder),)
        self._keys.update(map(_folded, sizes))

    def keys(self, folder: str) -> list[str] | None:
        """Return the keys below a folder, with chunks folded; None if it has not been listed."""
        start = _below(folder)
        if not start.startswith(self._listed) or start == _LOCKS:
            return None
        return [key for key in list(self._keys) if key.startswith(start)]

    def lacks(self, key: str) -> bool:
        """Return whether a file is known to be absent."""
        return key.endswith(self._kept) and key.startswith(self._listed) and key not in self._keys

    def saw(self, key: str, content: bytes | None, *, label: bool = False) -> None:
        """Keep a description or a head, or a `label`, which is any file that no job writes."""
        if key.endswith(self._kept) or (label and len(content or b"") < MOST_KEPT):
            self.contents[key] = content

    def forget(self, keys: Iterable[str], *, gone: bool = False) -> None:
        """Forget the contents of files that are being written, or that are `gone`."""
        for key in (key for key in keys if not key.startswith(_LOCKS)):
            self.sizes = {}
            self.contents.pop(key, None)
            if gone:
                self._keys.discard(key)  # A chunk's folded key stays, for the other chunks.
            else:
                self._keys.add(_folded(key))
            if key.endswith(_DESCRIPTIONS):
                self.token = uuid.uuid4().hex

    def noticed(self, keys: Iterable[str]) -> None:
        """Note files that a worker may have written."""
        self.sizes = {}
        self._keys.update(map(_folded, keys))

    def deleted(self, folder: str) -> None:
        """Note that a folder is gone."""
        every = [*self._keys, *self.contents]
        self.forget((key for key in every if key.startswith(_below(folder))), gone=True)
        self.sizes, self.token = {}, uuid.uuid4().hex

    def moved(self, targets: Mapping[str, str]) -> None:
        """Keep what is known of files under the new keys that they now have."""
        for old, new in targets.items():
            if content := self.contents.get(old):
                self.contents[new] = content
