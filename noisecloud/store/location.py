"""A store's place on a disk or in a bucket, its files and its format version."""

import contextlib
import glob
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from noisecloud.archive.access import Access, without_credentials
from noisecloud.core.errors import InputError
from noisecloud.core.files import write_whole
from noisecloud.store import disk
from noisecloud.store.bucket import code_of, explained, with_retries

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

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.access.url, self.access.options)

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
        return {"use_listings_cache": False, **with_retries(self.name, self.access.options)}

    @property
    def _fs(self) -> Any:
        return self._place[0]

    def _path(self, key: str) -> str:
        return f"{self._place[1]}/{key}".rstrip("/")

    def zarr(self, *, read_only: bool = False) -> Any:
        """Return the store as Zarr takes it."""
        from zarr.storage import FsspecStore, LocalStore

        from noisecloud.store.azure import AzureStore

        if self.local:
            return LocalStore(self.name, read_only=read_only)
        kind = AzureStore if self.name.startswith(("az://", "abfs://", "abfss://")) else FsspecStore
        return kind.from_url(self.access.url, self._options, read_only=read_only)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn the errors of a bucket's client into messages that hold no secret."""
        try:
            yield
        except Exception as error:
            if self.local or not (found := explained(error, self.name, self.access)):
                raise
            raise found from None

    def read(self, key: str) -> bytes | None:
        """Return a file's content, or None where there is no such file."""
        try:
            with self.explaining():
                return self._fs.cat_file(self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        """Read several files, from a bucket side by side."""
        if self.local:
            return [self.read(key) for key in keys]
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(self.read, keys))

    def write(self, key: str, content: bytes, *, sync: bool = False) -> None:
        """Replace a file at once: a reader sees the old content or the new, never a part.

        sync: that holds after a power cut too. Which of the two it is, only `sync` settles.
        """
        if self.local:
            self._put(key, content, replace=True, sync=sync)
            return
        with self.explaining():
            self._fs.pipe_file(self._path(key), content)

    def create(self, key: str, content: bytes) -> bool:
        """Write a file only if there is none; return whether this call made it."""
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

    def changed(self, keys: Iterable[str]) -> None:
        """Have the next `sync` cover files that any process has written or deleted."""
        if self.local:
            self._syncer.add_files(map(self._path, keys))

    def sync(self) -> None:
        """Force the `changed` files, and the folders that lead to them, to the disk."""
        if self.local:
            self._syncer.wait()

    def sizes(self, key: str) -> dict[str, int]:
        """Return the size of every file below a folder, by its key, from one listing."""
        root = len(self._path("")) + 1
        if self.local:
            found = disk.walk(self._path(key))
        else:
            with self.explaining():
                files = self._fs.find(self._path(key) + "/", detail=True)
            found = ((path, about["size"]) for path, about in files.items())
        return {path[root:]: size for path, size in found if not path.endswith((".partial", "/"))}

    def names(self, key: str) -> list[str]:
        """Return the names in a folder, without drafts that a killed process left."""
        try:
            with self.explaining():
                paths = self._fs.ls(self._path(key), detail=False)
        except FileNotFoundError:
            return []
        inside = (path.rstrip("/") for path in paths if path.rstrip("/") != self._path(key))
        return sorted(path.rsplit("/")[-1] for path in inside if not path.endswith(".partial"))

    def delete(self, key: str) -> None:
        """Delete a file if it is there."""
        with contextlib.suppress(FileNotFoundError), self.explaining():
            self._fs.rm_file(self._path(key))

    def delete_folder(self, key: str) -> None:
        """Delete a folder with all that is in it."""
        import shutil

        with contextlib.suppress(FileNotFoundError), self.explaining():
            if self.local:
                self._syncer.named.clear()
                shutil.rmtree(self._path(key))
            elif paths := self._fs.find(self._path(key) + "/"):
                self._fs.rm(paths)

    def move_up(self, folder: str, but: str) -> None:
        """Give each file in `folder` the key that it has there, except `but`; delete the folder.

        A file is in one place or both at any moment, so this is safe to repeat.
        """
        start = self._path(folder) + "/"
        with self.explaining():
            if self.local:
                for changed in disk.move_into(Path(start), Path(self.name), Path(start, but)):
                    self._syncer.add_folder(changed)
                self.sync()
            elif paths := [path for path in self._fs.find(start) if path != start + but]:
                targets = [self._path(path.removeprefix(start)) for path in paths]
                self._fs.copy(paths, targets, on_error="raise")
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
