"""A store's place on a disk or in a bucket, its files and its format version."""

import contextlib
import glob
import json
import os
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from noisecloud.archive.access import Access, without_credentials
from noisecloud.core.errors import InputError
from noisecloud.core.files import write_whole
from noisecloud.core.waiting import side_by_side, waiting
from noisecloud.store import disk
from noisecloud.store.bucket import code_of, explained, tuned
from noisecloud.store.known import Known

FORMAT = 1
FORMAT_KEY = "noisecloud_format"
LEDGER = "ledger"
_LEDGER_NAME = "record of finished work"
GROUP_NAME = r"[A-Za-z0-9][\w-]{0,63}"


def zarr_files(create: Callable[..., Any], **options: Any) -> dict[str, bytes]:
    """Return the files, by key, that `create` writes into an empty Zarr store."""
    memory: dict[str, Any] = {}
    create(memory, **options)
    return {key: content.to_bytes() for key, content in memory.items()}


def _group_node(**attributes: Any) -> bytes:
    import zarr

    return zarr_files(zarr.create_group, attributes=attributes)["zarr.json"]


def _ledger_node() -> bytes:
    """The ledger's folder poses as an empty array, so that Zarr readers do not look inside it."""
    import zarr

    attributes = {"long_name": _LEDGER_NAME, "units": "1"}
    array = {"shape": (0,), "chunks": (1,), "dtype": "uint8", "dimension_names": ["entry"]}
    return zarr_files(zarr.create_array, attributes=attributes, **array)["zarr.json"]


class Store:
    """Reads and writes by key, which is a path below the root. It can be sent to workers."""

    def __init__(self, url: str | os.PathLike[str], options: Mapping[str, Any] | None = None):
        url = os.fspath(url).removeprefix("file://")
        self.local = "://" not in url
        url = os.path.abspath(os.path.expanduser(url)) if self.local else url.rstrip("/")
        #: The address for messages: it holds no credentials.
        self.name = without_credentials(url)
        self.access = Access(dict(options or {}), url)
        self._known: Known | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # The third item goes to `__setstate__` on the worker, unless it is None.
        return Store, (self.access.url, self.access.options), self._known and self._known.token

    def __setstate__(self, token: str) -> None:
        self._known = Known.on_worker(token)

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """Ask for each listing, description and head only once, as the holder of the lock may."""
        self._known = Known()
        try:
            yield
        finally:
            self._known = None

    def __repr__(self) -> str:
        return f"Store({self.name!r})"

    @cached_property
    def _place(self) -> tuple[Any, str]:
        import fsspec

        if self.local:
            return fsspec.filesystem("file"), self.name
        try:
            return fsspec.url_to_fs(self.access.url, **self._options)
        except (ValueError, ImportError, TypeError) as error:
            raise InputError(f"store {self.name}: {self.access.scrub(str(error))}") from None

    @property
    def _options(self) -> dict[str, Any]:
        # A cached listing would hide what other processes write.
        return {"use_listings_cache": False, **tuned(self.name, self.access.options)}

    @property
    def _fs(self) -> Any:
        return self._place[0]

    def _path(self, key: str) -> str:
        return f"{self._place[1]}/{key}".rstrip("/")

    def zarr(self) -> Any:
        """Return the store for Zarr to read."""
        from noisecloud.store.zarr_view import ZarrView

        return ZarrView(self)

    def waiting(self) -> contextlib.AbstractContextManager[None]:
        """Let another task compute while this one waits for the store, if that is a bucket."""
        return contextlib.nullcontext() if self.local else waiting()

    def _each(self, request: Callable[[str], Any], keys: Iterable[str]) -> list[Any]:
        return list(map(request, keys)) if self.local else side_by_side(request, keys)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn the errors of a bucket's client into messages that hold no secret."""
        try:
            yield
        except Exception as error:
            if self.local or not (found := explained(error, self.name, self.access)):
                raise
            raise found from None

    def read(self, key: str, part: slice | None = None, *, label: bool = False) -> bytes | None:
        """Return a file's content or a `part` of it, or None where there is no such file.

        label: no job writes the file, so it may be remembered.
        """
        known = None if part else self._known
        if known and (key in known.contents or known.lacks(key)):
            return known.contents.get(key)
        path, (start, end) = self._path(key), (part.start, part.stop) if part else (None, None)
        try:
            with self.waiting(), self.explaining():
                # Azure cannot count from an object's end, where older shards have their index.
                if start and start < 0 and not self.name.startswith("s3"):
                    start = max(self._fs.size(path) + start, 0)
                content = self._fs.cat_file(path, start=start, end=end)
        except (FileNotFoundError, NotADirectoryError):
            content = None
        if known:
            known.saw(key, content, label=label)
        return content

    def read_many(self, keys: Sequence[str], *, label: bool = False) -> list[bytes | None]:
        """Read several files, from a bucket side by side."""
        return self._each(partial(self.read, label=label), keys)

    def write(self, key: str, content: bytes, *, sync: bool = False, label: bool = False) -> None:
        """Replace a file at once: a reader sees the old content or the new, never a part.

        sync: that holds after a power cut too. Which of the two it is, only `sync` settles.
        """
        if self._known:
            self._known.forget([key])
        if self.local:
            self._put(key, content, replace=True, sync=sync)
        else:
            with waiting(), self.explaining():
                self._fs.pipe_file(self._path(key), bytes(content))
        if self._known:
            self._known.saw(key, content, label=label)

    def write_many(self, files: Mapping[str, bytes | None], **options: bool) -> None:
        """Write several files in no certain order, and delete those whose content is None."""

        def write(key: str) -> None:
            content = files[key]
            self.delete(key) if content is None else self.write(key, content, **options)

        self._each(write, files)

    def create(self, key: str, content: bytes) -> bool:
        """Write a file only if there is none; return whether this call made it."""
        if self._known:
            self._known.forget([key])
        with self.explaining():
            try:
                if self.local:
                    self._put(key, content, replace=False, sync=True)
                else:
                    self._fs.pipe_file(self._path(key), content, mode="create")
            except FileExistsError:
                return False
            except OSError as error:
                if code_of(error) not in ("PreconditionFailed", "ConditionalRequestConflict"):
                    raise
                return False
        return True

    def _put(self, key: str, content: bytes, *, replace: bool, sync: bool) -> None:
        path = self._path(key)
        draft = Path(f"{path}.{uuid.uuid4().hex}.partial")
        write_whole(Path(path), content, draft=draft, sync=sync, replace=replace)
        if sync:
            self._syncer.add_folder(os.path.dirname(path))

    @cached_property
    def _syncer(self) -> disk.Syncer:
        return disk.Syncer(self.name)

    def changed(self, keys: Collection[str]) -> None:
        """Have the next `sync` cover files that any process has written or deleted."""
        if self._known:
            self._known.noticed(keys)
        if self.local:
            self._syncer.add_files(map(self._path, keys))

    def sync(self) -> None:
        """Force the `changed` files, and the folders that lead to them, to the disk."""
        if self.local:
            self._syncer.wait()

    def sizes(self, key: str) -> dict[str, int]:
        """Return the size of every file below a folder, by its key, from one listing."""
        if self._known and key in self._known.sizes:
            return self._known.sizes[key]
        root = len(self._path("")) + 1
        if self.local:
            found = disk.walk(self._path(key))
        else:
            with self.explaining():
                files = self._fs.find(self._path(key) + "/", detail=True)
            found = ((path, about["size"]) for path, about in files.items())
        sizes = {path[root:]: size for path, size in found if not path.endswith((".partial", "/"))}
        if self._known:
            self._known.listed(key, sizes)
        return sizes

    def _remembered(self, folder: str) -> list[str] | None:
        return self._known.keys(folder) if self._known else None

    def records(self) -> list[str]:
        """Return the keys of the ledger's files."""
        known = self._remembered(LEDGER)
        return list(self.sizes(LEDGER)) if known is None else known

    def names(self, key: str) -> list[str]:
        """Return the names in a folder, without drafts that a killed process left."""
        if (known := self._remembered(key)) is not None:
            return sorted({one.removeprefix(key).lstrip("/").partition("/")[0] for one in known})
        try:
            with self.explaining():
                paths = self._fs.ls(self._path(key), detail=False)
        except FileNotFoundError:
            return []
        inside = (path.rstrip("/") for path in paths if path.rstrip("/") != self._path(key))
        return sorted(path.rsplit("/")[-1] for path in inside if not path.endswith(".partial"))

    def delete(self, key: str) -> None:
        """Delete a file if it is there."""
        if self._known and self._known.lacks(key):
            return
        with contextlib.suppress(FileNotFoundError), self.explaining():
            self._fs.rm_file(self._path(key))
        if self._known:
            self._known.forget([key], gone=True)

    def delete_folder(self, key: str) -> None:
        """Delete a folder with all that is in it."""
        import shutil

        with contextlib.suppress(FileNotFoundError), self.explaining():
            if self.local:
                self._syncer.named.clear()
                shutil.rmtree(self._path(key))
            elif self._remembered(key) != [] and (paths := self._fs.find(self._path(key) + "/")):
                self._fs.rm(paths)
        if self._known:
            self._known.deleted(key)

    def move_up(self, folder: str, but: str) -> None:
        """Give each file in `folder` the key that it has there, except `but`; delete the folder.

        A file is in one place or both at any moment, so this is safe to repeat.
        """
        moved = {key: key.removeprefix(f"{folder}/") for key in self.sizes(folder)}
        moved.pop(f"{folder}/{but}", None)
        if self._known:
            self._known.forget(moved.values())
        with self.explaining():
            if self.local:
                start = Path(self._path(folder))
                for changed in disk.move_into(start, Path(self.name), start / but):
                    self._syncer.add_folder(changed)
                self.sync()
            elif moved:
                old, new = (list(map(self._path, keys)) for keys in (moved, moved.values()))
                self._fs.copy(old, new, on_error="raise")
        if self._known:
            self._known.moved(moved)
        self.delete_folder(folder)

    def exists(self) -> bool:
        """Return whether there is a store. Refuse other people's files and newer formats."""
        root = self.read("zarr.json")
        if root is None and not self.names("") and not os.path.isfile(self.name):
            return False
        try:
            version = int(json.loads(root or b"")["attributes"][FORMAT_KEY])
        except (ValueError, KeyError, TypeError):
            if _LEDGER_NAME.encode() in (self.read(f"{LEDGER}/zarr.json") or b""):
                return True  # The root is damaged, and the next writer mends it.
            raise InputError(
                f"{self.name} exists and is not a noisecloud store. Set `store` to a new path."
            ) from None
        if version > FORMAT:
            raise InputError(
                f"{self.name} has store format {version}, and this noisecloud reads up to format "
                f"{FORMAT}. Upgrade noisecloud; the store is untouched."
            )
        return True

    def initialize(self) -> None:
        """Make an empty store unless there is one. Write its two descriptions again, if damaged."""
        if FORMAT_KEY not in self._attributes(""):
            write = self.write if self.exists() else self.create
            write("zarr.json", _group_node(**{FORMAT_KEY: FORMAT}))
        else:
            self.exists()
        if self._attributes(LEDGER).get("long_name") != _LEDGER_NAME:
            self.write(f"{LEDGER}/zarr.json", _ledger_node(), sync=True)

    def _attributes(self, folder: str) -> dict[str, Any]:
        try:
            return dict(
                json.loads(self.read(f"{folder}/zarr.json".lstrip("/")) or b"")["attributes"]
            )
        except (ValueError, KeyError, TypeError):
            return {}

    def make_parents(self, group: str) -> None:
        """Make the group above `kind/NAME`, and clear away drafts that a killed run left."""
        for folder in {"", group.partition("/")[0], group} if self.local else ():
            for draft in glob.glob("*.partial", root_dir=self._path(folder)):
                self.delete(f"{folder}/{draft}".lstrip("/"))
        self.mend_parent(group)

    def mend_parent(self, group: str) -> bool:
        """Describe the group above `kind/NAME`, unless it is; return whether that was needed."""
        kind, nested, _ = group.partition("/")
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if (
                not nested
                or json.loads(self.read(f"{kind}/zarr.json") or b"")["node_type"] == "group"
            ):
                return False
        self.write(f"{kind}/zarr.json", _group_node(), sync=True)
        return True


def checked_group(group: str) -> str:
    """Return `kind` or `kind/NAME`; refuse anything that could lead out of the store."""
    group = group.strip("/")
    if not re.fullmatch(rf"{GROUP_NAME}(/{GROUP_NAME})?", group, re.ASCII) or (
        group.partition("/")[0] == LEDGER
    ):
        raise InputError(
            f'{group!r} is no name of a group. Give one such as "waveforms" or "dvv/main", in '
            "letters, digits, - and _."
        )
    return group
