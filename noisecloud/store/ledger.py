"""The record of a group: what it is made from, and which of its jobs are done.

ledger/GROUP/head.json.gz     settings, axes in order of arrival, state
ledger/GROUP/blocks/N.json.gz one page for each block of time
ledger/GROUP/files/N.json.gz  the archive's files, for the waveforms
ledger/GROUP/next.draft/      what is being written beside the group; see `draft`

A job is struck out before its values are rewritten and entered after, so a kill at any moment
leaves at worst a job that is done again. A draft is committed by one write of the head. On a disk,
all that was written before a page or a head is forced there first.

A page has, by the name of the job:
    done     its fingerprint and amount
    objects  the receipts of what it wrote
    damaged  the faults that were found in those, which make it stale
    mended   a mark that enters the fingerprints of all that reads it, so that that is redone too
    lost     the receipts from before damage that could not be made good
and `orphans`: the jobs whose files the record may have forgotten.
"""

import contextlib
import gzip
import json
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.fingerprints import fingerprint
from noisecloud.core.omissions import Omission, summarize
from noisecloud.core.times import DAY
from noisecloud.store.draft import REPLACES, Draft, folder_of
from noisecloud.store.location import LEDGER, Store
from noisecloud.store.objects import DamageError, Receipts, seal_of

#: The record of waveforms that are not kept: a ledger with no arrays.
UNKEPT = "archive"
_SUFFIX = ".json.gz"
# Older stores hold their files on the pages 0 to 63, by a hash of the path.
_FIRST_FILE_PAGE, _FILE_PAGE_NS = 64, 8 * DAY
#: Finished jobs are entered this often in a bucket, and every second on a disk.
FLUSH_SECONDS = 5.0
#: The folders in a group's record.
PARTS = ("blocks", "files", "steps", "arrays")


def _encode(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


class Ledger:
    """One group's record. Only the process that holds the lock changes it."""

    def __init__(self, store: Store, group: str, *, afresh: bool = False, aim: str = "") -> None:
        """With `afresh` the record reads as empty, to plan a group that is to be replaced.

        aim: the fingerprint of the settings that it is to be replaced under.
        """
        self.store, self.group, self.afresh, self.aim = store, group, afresh, aim
        self._generation = uuid.uuid4().hex if afresh else None
        #: Where changes go instead of the store, and whether an interrupted run began it.
        self.draft: Draft | None = None
        self.resumed = False
        self._folder = f"{LEDGER}/{group}"
        self.head_key = f"{self._folder}/head{_SUFFIX}"
        self._seen: dict[str, int] = {}
        self._sizes: dict[str, int] = {}

    @property
    def view(self) -> Store:
        """The store in which the group is as this record says."""
        if not self.draft and self.head.get("moving"):
            return Draft.found(self.store, self.group)
        return self.draft or self.store

    def _key(self, name: str) -> str:
        return f"{self._folder}/{name}{_SUFFIX}"

    def _decoded(self, name: str, content: bytes | None) -> Any:
        try:
            text = gzip.decompress(content) if content is not None else b"{}"
            value = json.loads(text)
        except (OSError, EOFError, ValueError, zlib.error):
            raise DamageError(
                f"{self.store.name}/{self._key(name)} is damaged. Run `noisecloud verify`, which "
                f"mends the ledger of {self.group} from its arrays, and then `noisecloud run`."
            ) from None
        self._seen[name] = hash(text)
        if content is not None:
            self._sizes[name] = len(content)
        return value

    def _read(self, store: Store, names: list[str]) -> list[Any]:
        contents = store.read_many([self._key(name) for name in names])
        return [self._decoded(*both) for both in zip(names, contents, strict=True)]

    def _write(self, values: Mapping[str, Any]) -> None:
        """Write those of some files that have changed, after all that they speak of."""
        store, texts = self.draft or self.store, {name: _encode(values[name]) for name in values}
        if changed := [name for name, text in texts.items() if self._seen.get(name) != hash(text)]:
            store.sync()
            packed = {name: gzip.compress(texts[name], 1, mtime=0) for name in changed}
            store.write_many({self._key(name): packed[name] for name in changed}, sync=True)
            for name in changed:
                self._seen[name], self._sizes[name] = hash(texts[name]), len(packed[name])
            store.sync()

    def _numbers(self, folder: str) -> list[int]:
        names = [] if self.afresh else self.view.names(f"{self._folder}/{folder}")
        stems = (name.removesuffix(_SUFFIX) for name in names if name.endswith(_SUFFIX))
        return sorted(int(stem) for stem in stems if stem.removeprefix("-").isdigit())

    def _read_folder(self, folder: str) -> dict[int, Any]:
        numbers = self._numbers(folder)
        pages = self._read(self.view, [f"{folder}/{number}" for number in numbers])
        return dict(zip(numbers, pages, strict=True))

    def drop_unreadable(self) -> list[str]:
        """Delete the pages that cannot be read, and return their keys."""
        dropped, self.pages = [], {}
        for folder in ("blocks", "files"):
            numbers = self._numbers(folder)
            keys = [self._key(f"{folder}/{number}") for number in numbers]
            for number, key, content in zip(numbers, keys, self.store.read_many(keys), strict=True):
                try:
                    page = self._decoded(f"{folder}/{number}", content)
                    self.pages |= {number: page} if folder == "blocks" else {}
                except DamageError:
                    self.store.delete(key)
                    dropped.append(key)
        return dropped

    def set_aside(self, key: str) -> None:
        """Move an object out of its array, to where a person may still make use of it."""
        if (content := self.store.read(key)) is not None:
            self.store.write(f"{self._folder}/set.aside/{key}", content, sync=True)
            self.store.sync()
            self.store.delete(key)

    def forget(self) -> None:
        """Empty the record in memory, once its pages have been deleted."""
        self.head.clear()
        self.pages = {}
        self._sizes.clear()

    def head_from(self, content: bytes | None) -> dict[str, Any]:
        """Return the head that a file holds."""
        return self._decoded("head", content)

    def read_page(self, page: int) -> dict[str, Any]:
        """Return one of the `pages`, without reading the others."""
        return self._read(self.view, [f"blocks/{page}"])[0]

    @cached_property
    def head(self) -> dict[str, Any]:
        """What holds for the whole group; empty where the group has not been started."""
        return {} if self.afresh else self._read(self.draft or self.store, ["head"])[0]

    @property
    def generation(self) -> str | None:
        """A new name each time that the group is made afresh, since its values may then differ."""
        return self._generation or self.head.get("generation")

    def differs(self, entries: Mapping[str, Any]) -> bool:
        """Return whether the head lacks any of `entries`."""
        return _encode({key: self.head.get(key) for key in entries}) != _encode(entries)

    def note(self, **changes: Any) -> None:
        """Change the head."""
        self.head.update(json.loads(_encode(changes)))
        self._write({"head": self.head})

    @cached_property
    def pages(self) -> dict[int, dict[str, Any]]:
        """For each block of time, "done": {name: [fingerprint, amount]}, "notes" and "flags"."""
        return self._read_folder("blocks")

    def entry(self, page: int, name: str) -> list[Any] | None:
        """Return [fingerprint, amount] of a job; the fingerprint is None while it is redone."""
        return self.pages.get(page, {}).get("done", {}).get(name)

    def enter(
        self,
        page: int,
        name: str,
        fingerprint: Any,
        amount: float,
        notes: Mapping[str, Iterable[Any]],
    ) -> None:
        """Record a job in memory; `flush` writes it. `notes` replace those of their keys."""
        content = self.pages.setdefault(page, {"done": {}, "notes": {}})
        content["done"][name] = [fingerprint, amount]
        for key, found in notes.items():
            content["notes"][key] = [list(one) for one in found]
            if not content["notes"][key]:
                del content["notes"][key]

    def receipts(self, page: int, name: str) -> Receipts | None:
        """Return the receipts of what a job wrote; None where there are none."""
        return self.pages.get(page, {}).get("objects", {}).get(name)

    def enter_receipts(self, page: int, name: str, receipts: Receipts) -> None:
        """Record, in memory, the objects that a job has written. They are whole now."""
        content = self.pages[page]
        content.setdefault("objects", {})[name] = receipts
        content.get("damaged", {}).pop(name, None)
        self.view.changed(receipts)

    def mark(self, part: str, page: int, name: str) -> Any:
        """Return what a page notes of a job under "damaged", "mended" or "lost", or None."""
        return self.pages.get(page, {}).get(part, {}).get(name)

    def strike(self, page: int, name: str, faults: Mapping[str, str]) -> None:
        """Note the faults of a job's objects, in memory. It is stale, and so is what read it."""
        content = self.pages[page]
        if not self.mark("damaged", page, name):
            before = self.mark("mended", page, name)
            content.setdefault("mended", {})[name] = fingerprint(before, self.head.get("version"))
        content.setdefault("damaged", {})[name] = dict(faults)

    def struck(self) -> dict[str, tuple[int, str]]:
        """Return the page and name of the job of each object that is noted as damaged."""
        return {
            key: (page, name)
            for page, content in self.pages.items()
            for name, faults in content.get("damaged", {}).items()
            for key in faults
        }

    def renew(self) -> None:
        """Begin a generation of a result that was damaged, so that what reads it is redone."""
        self.head.pop("damaged", None)
        self.head["generation"] = self._generation = uuid.uuid4().hex

    def seal(self) -> str:
        """Return the fingerprint of the listing that the group and its pages should have."""
        pages = (page.get("objects", {}).values() for page in self.pages.values())
        every = (self.head.get("objects", {}), *(one for page in pages for one in page))
        sizes = {key: one[0] for receipts in every for key, one in receipts.items() if one}
        return seal_of(sizes | self._sizes_in("blocks"))

    def _sizes_in(self, folder: str) -> dict[str, int]:
        return {self._key(name): n for name, n in self._sizes.items() if name.startswith(folder)}

    def flush(self, pages: Iterable[int]) -> None:
        """Write those of `pages` that have changed."""
        self._write({f"blocks/{page}": self.pages[page] for page in pages})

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
        if self.head.get("files_seal"):
            self.note(files_seal=None)
        self._write({f"files/{page}": content for page, content in pages.items()})
        # Last, so that a kill loses no file.
        for name in (f"files/{page}" for page in set(self._numbers("files")) - pages.keys()):
            self.view.delete(self._key(name))
            self._seen.pop(name, None)
            self._sizes.pop(name, None)
        self.head["files_seal"] = seal_of(self._sizes_in("files"))

    def interrupted(self) -> "Ledger | None":
        """Return the record of the draft that an interrupted run has left with the same `aim`."""
        if (self.store.read(f"{folder_of(self.group)}/{REPLACES}") or b"") != self.aim.encode():
            return None
        if self.store.read(f"{folder_of(self.group)}/{self.head_key}") is None:
            return None
        left = Ledger(self.store, self.group)
        left.draft, left.resumed = Draft.found(self.store, self.group), True
        return left

    def begin(self, *, beside: bool) -> None:
        """Get ready for changes. They go to a draft if they are made `beside` or afresh.

        A group that readers cannot open yet has nothing to protect, and needs no draft.
        """
        if self.draft or not (beside or self.afresh):
            return
        self.discard_draft()
        if Ledger(self.store, self.group)._state(damaged="complete") in ("complete", "partial"):
            self.draft = Draft(self.store, self.group, replaces=self.afresh)
            if self.afresh:
                self.draft.write(REPLACES, self.aim.encode(), sync=True)
            self._seen.pop("head", None)
        elif self.afresh:
            self.erase()
        self.head, self.pages, self.afresh = self.head, self.pages, False  # keeps them empty

    def discard_draft(self) -> None:
        """Delete what an interrupted run has left; its head first, so that no part is resumed."""
        self.store.delete(f"{folder_of(self.group)}/{self.head_key}")
        self.store.delete_folder(folder_of(self.group))

    def commit(self) -> None:
        """Show readers the draft, by one write. Then move it into place."""
        if self.draft:
            self.draft, self.resumed = None, False
            self.note(moving=True)
        self._settle()

    def _settle(self) -> None:
        """Put a committed draft in the group's place. It is safe to repeat after a kill."""
        if self.head.get("moving"):
            draft = Draft.found(self.store, self.group)
            if draft.replaces:
                self._delete_contents()
                self.store.changed([self.group, f"{self._folder}/blocks"])
                self.store.sync()
                draft.delete(REPLACES)
                draft.changed([REPLACES])
                draft.sync()
            self.store.move_up(draft.folder, but=self.head_key)
        for name in self.store.names(self.group):
            if "." not in name and name not in self.head.get("arrays", [name]):
                self.store.delete_folder(f"{self.group}/{name}")
        self.head.pop("moving", None)
        self.note()

    def _delete_contents(self) -> None:
        for folder in (self.group, *(f"{self._folder}/{part}" for part in PARTS)):
            self.store.delete_folder(folder)

    def erase(self) -> None:
        """Delete the group and its record. The state lets the next run finish after a kill."""
        if self.store.names(self.group) or self.store.names(self._folder):
            self._write({"head": {"state": "erasing"}})
            self._delete_contents()
            self.store.delete(self.head_key)
        self._seen.clear()
        self._sizes.clear()

    def _state(self, *, damaged: str) -> str | None:
        # Damage is reported when the group is used, unless it is overwritten.
        with contextlib.suppress(NoisecloudError):
            return self.head.get("state")
        return damaged

    def recover(self) -> None:
        """Finish a commit or a deletion that was interrupted."""
        state = self._state(damaged="")
        if state == "erasing":
            self.erase()
        elif state and self.head.get("moving"):
            self._settle()


def groups(store: Store) -> list[str]:
    """Return the groups that have a record."""
    heads = (key for key in store.records() if key.endswith(f"/head{_SUFFIX}"))
    found = (key.removeprefix(f"{LEDGER}/").rpartition("/")[0] for key in heads)
    return sorted(group for group in found if "." not in group and group.count("/") < 2)
