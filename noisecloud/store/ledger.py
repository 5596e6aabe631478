"""The record of a group: what it is made from, and which of its blocks are done.

ledger/GROUP/head.json.gz     settings, axes in order of arrival, state
ledger/GROUP/blocks/N.json.gz one page for each block of time
ledger/GROUP/files/N.json.gz  the archive's files, for the waveforms

A block is struck out before it is rewritten and entered after, so a kill at any moment leaves at
worst a block that is done again.
"""

import gzip
import hashlib
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.omissions import Omission, summarize
from noisecloud.core.times import DAY
from noisecloud.store.location import LEDGER, Store

_SUFFIX = ".json.gz"
# Older stores hold their files on the pages 0 to 63, by a hash of the path.
_FIRST_FILE_PAGE, _FILE_PAGE_NS = 64, 8 * DAY


def fingerprint(*parts: Any) -> str:
    """Return a digest of values that JSON can hold."""
    return hashlib.blake2b(_encode(parts), digest_size=8).hexdigest()


def _encode(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


class Ledger:
    """One group's record. Only the process that holds the lock changes it."""

    def __init__(self, store: Store, group: str, *, afresh: bool = False) -> None:
        """With `afresh` the record reads as empty, to plan a group that is to be erased first."""
        self.store, self.group, self.afresh = store, group, afresh
        self._folder = f"{LEDGER}/{group}"
        self._seen: dict[str, int] = {}

    def _read(self, names: list[str]) -> list[Any]:
        values = []
        keys = [f"{self._folder}/{name}{_SUFFIX}" for name in names]
        for name, key, content in zip(names, keys, self.store.read_many(keys), strict=True):
            try:
                text = gzip.decompress(content) if content is not None else b"{}"
                values.append(json.loads(text))
            except (OSError, EOFError, ValueError, zlib.error):
                raise NoisecloudError(
                    f"{self.store.name}/{key} is damaged. Restore it from a backup, or compute "
                    f"the group again with `noisecloud run --overwrite {self.group}`."
                ) from None
            self._seen[name] = hash(text)
        return values

    def _write(self, name: str, value: Any) -> None:
        text = _encode(value)
        if self._seen.get(name) != hash(text):
            self.store.write(f"{self._folder}/{name}{_SUFFIX}", gzip.compress(text, 1, mtime=0))
            self._seen[name] = hash(text)

    def _read_folder(self, folder: str) -> dict[int, Any]:
        names = [] if self.afresh else self.store.names(f"{self._folder}/{folder}")
        numbers = sorted(
            int(name.removesuffix(_SUFFIX)) for name in names if name.endswith(_SUFFIX)
        )
        return dict(zip(numbers, self._read([f"{folder}/{n}" for n in numbers]), strict=True))

    @cached_property
    def head(self) -> dict[str, Any]:
        """What holds for the whole group; empty where the group has not been started."""
        return {} if self.afresh else self._read(["head"])[0]

    def note(self, **changes: Any) -> None:
        """Change the head."""
        self.head.update(json.loads(_encode(changes)))
        self._write("head", self.head)

    @cached_property
    def pages(self) -> dict[int, dict[str, Any]]:
        """For each block of time, "done": {name: [fingerprint, amount]} and "notes"."""
        return self._read_folder("blocks")

    def entry(self, page: int, name: str) -> list[Any] | None:
        """Return [fingerprint, amount] of a block; the fingerprint is None while it is redone."""
        return self.pages.get(page, {}).get("done", {}).get(name)

    def due(self, page: int, name: str, mark: Any, lacking: Callable[[], int]) -> Any:
        """Return None where a block is done with the fingerprint `mark`, else the mark to enter.

        lacking: counts the inputs that are out of reach. A block made without some is entered as
        [mark, count], and is due again once fewer are lacking, as when a disk is mounted again.
        """
        stored = (self.entry(page, name) or [None])[0]
        if stored == mark:
            return None
        count = lacking()
        if isinstance(stored, list) and stored[0] == mark and stored[1] <= count:
            return None
        return [mark, count] if count else mark

    def enter(
        self, page: int, name: str, mark: Any, amount: float, notes: Mapping[str, Iterable[Any]]
    ) -> None:
        """Record a block in memory; `flush` writes it. `notes` replace those of their keys."""
        content = self.pages.setdefault(page, {"done": {}, "notes": {}})
        content["done"][name] = [mark, amount]
        for key, found in notes.items():
            content["notes"][key] = [list(one) for one in found]
            if not content["notes"][key]:
                del content["notes"][key]

    def flush(self, pages: Iterable[int]) -> None:
        """Write those of `pages` that have changed."""
        for page in pages:
            self._write(f"blocks/{page}", self.pages[page])

    def omissions(self) -> list[Omission]:
        """Return all that was left out of the group, each once."""
        found = list(self.head.get("omissions", ()))
        for page in self.pages.values():
            found += [one for notes in page["notes"].values() for one in notes]
        return list(dict.fromkeys(Omission(*one) for one in found))

    def require_data(self) -> None:
        """Refuse a group in which every block came out empty, and say why."""
        if not any(entry[1] for page in self.pages.values() for entry in page["done"].values()):
            reasons = summarize(self.omissions(), most=5) or ["no two channels record at one time"]
            raise InputError(f"{self.group} came out empty:\n  " + "\n  ".join(reasons))

    def read_files(self) -> dict[str, Any]:
        """Return the record of each file that has been seen, by its path."""
        return {
            path: one for page in self._read_folder("files").values() for path, one in page.items()
        }

    def write_files(self, files: Mapping[str, Any]) -> None:
        """Write the pages of files that have changed; each record has `start` and `to_json`.

        A page holds eight days, so that a new day rewrites as little late as early.
        """
        pages: dict[int, dict[str, Any]] = defaultdict(dict)
        for path, one in files.items():
            pages[_FIRST_FILE_PAGE + max(one.start, 0) // _FILE_PAGE_NS][path] = one.to_json()
        for page, content in pages.items():
            self._write(f"files/{page}", content)
        # Last, so that a kill loses no file.
        for name in self.store.names(f"{self._folder}/files"):
            if name.endswith(_SUFFIX) and int(number := name.removesuffix(_SUFFIX)) not in pages:
                self.store.delete(f"{self._folder}/files/{name}")
                self._seen.pop(f"files/{number}", None)

    def erase(self) -> None:
        """Delete the group and its record. The state lets the next run finish after a kill."""
        self._seen.clear()
        self._write("head", {"state": "erasing"})
        self.store.delete_folder(self.group)
        for folder in ("blocks", "files"):
            self.store.delete_folder(f"{self._folder}/{folder}")
        self.store.delete(f"{self._folder}/head{_SUFFIX}")
        self._seen.clear()
        self.head, self.pages, self.afresh = {}, {}, False

    @property
    def half_erased(self) -> bool:
        """Whether `erase` was interrupted."""
        try:
            return self.head.get("state") == "erasing"
        except NoisecloudError:  # reported when the group is used, unless it is overwritten
            return False


def groups(store: Store) -> list[str]:
    """Return the groups that have a record."""
    found = []
    for kind in store.names(LEDGER):
        if kind in ("zarr.json", "lock"):
            continue
        for name in ("", *store.names(f"{LEDGER}/{kind}")):
            group = f"{kind}/{name}".rstrip("/")
            if "." not in name and f"head{_SUFFIX}" in store.names(f"{LEDGER}/{group}"):
                found.append(group)
                if not name:
                    break
    return found
