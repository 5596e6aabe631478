"""The bytes and folders of an archive, on a disk or behind fsspec, with retries."""

import contextlib
import functools
import itertools
import os
import posixpath
import re
import urllib.parse
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from noisecloud.archive.access import S3, Access, for_many_requests, without_credentials
from noisecloud.archive.failures import Failure, failure_of, retrying
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.waiting import waiting

_BUCKETS = ("s3", "s3a", "gs", "gcs", "az", "abfs")
_STAMPS = ("ETag", "etag", "md5Hash", "CRC", "mtime", "LastModified", "Last-Modified", "created")
#: One name in a folder, with its size and stamp. A folder has no size, and a stamp that tells it
#: from all others.
Item = tuple[str, int | None, int | str]


@dataclass(frozen=True)
class ArchiveFiles:
    """An archive. Paths start at its root: the folder of a file, or the fixed part of a glob."""

    address: str
    access: Access = field(default_factory=Access)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArchiveFiles, (self.address, self.access)

    @property
    def local(self) -> bool:
        """Whether the archive is on a mounted disk."""
        return self._opened[0] is None

    @property
    def base(self) -> str:
        """The address without its protocol, up to the first wildcard."""
        return self._split[0]

    @property
    def glob(self) -> tuple[str, ...]:
        """The levels of the address from the first wildcard on."""
        return self._split[1]

    def options_for(self, url: str) -> Mapping[str, Any]:
        """Return the archive's fsspec options if `url` is on the same service, and else none."""
        same = "://" in url and _service(url) == _service(self.address)
        return self.access.options if same else {}

    @functools.cached_property
    def _opened(self) -> tuple[Any, str]:
        if "://" not in self.address or self.address.startswith("file://"):
            path = self.address.removeprefix("file://")
            if path != self.address and not os.path.exists(path):
                path = urllib.parse.unquote(path)
            return None, path.replace(os.sep, "/")
        from fsspec.core import url_to_fs

        try:
            options = for_many_requests(self.address, self.access.options)
            return url_to_fs(self.access.full(self.address), **options)
        except Exception as error:
            raise InputError(
                f"cannot open the archive {self.address}: {self.access.scrub(str(error))}. "
                "Check `archive` and `storage_options`."
            ) from None

    @functools.cached_property
    def _split(self) -> tuple[str, tuple[str, ...]]:
        path = self._opened[1]
        levels = (path.rstrip("/") or path).split("/")
        wildcard = r"[*\[]" if path.startswith(("http://", "https://")) else r"[*?\[]"
        for depth, level in enumerate(levels):
            literal = self.local and os.path.exists("/".join(levels[: depth + 1]))
            if re.search(wildcard, level) and not literal:
                return "/".join(levels[:depth]) or "/" * self.local, tuple(levels[depth:])
        return "/".join(levels), ()

    def _where(self, path: str) -> str:
        return posixpath.join(self.base, path) if path else self.base

    def _name(self, path: str) -> str:
        return posixpath.basename(path.rstrip("/")).partition("?" if "://" in path else "\0")[0]

    def single(self) -> Item | None:
        """Return the archive's one file, or None if it is a folder. OSError if it is neither."""
        if self.local:
            status = retrying(lambda: os.stat(self.base), self.address, self.access)
            item = self._name(self.base), status.st_size, status.st_mtime_ns
            return None if os.path.isdir(self.base) else item
        fs = self._opened[0]
        fs.invalidate_cache()
        if self.glob or self.address.endswith("/") or not self.base:
            return None
        info = retrying(lambda: fs.info(self.base), self.address, self.access)
        is_folder = info["type"] == "directory" or info.get("mimetype") == "text/html"
        return None if is_folder else self._described(info)

    @functools.cached_property
    def _is_file(self) -> bool:
        # fsspec's `isfile` would take a failure of the service for a no.
        return self.single() is not None

    def confirm(self) -> None:
        """Stop unless the archive is still there, so that what was skipped failed on its own.

        A revoked login or a lost mount looks like one forbidden or missing file after another.
        """
        try:
            if self.single() or self._entries(""):
                return
            cause = "it is empty"
        except OSError as error:
            cause = str(error.strerror)
        raise NoisecloudError(
            f"the archive {self.address} could be listed, but no longer can ({cause}). Check the "
            "credentials or the mount, and run again; nothing was recorded as missing."
        )

    def _described(self, info: dict[str, Any]) -> Item:
        fs, path, name = self._opened[0], info["name"], self._name(info["name"])
        if info["type"] == "directory":
            return (name, None, path.rstrip("/"))
        try:
            # A web page lists no sizes, and a server that compresses its replies tells none.
            if info.get("size") is None:
                info = retrying(lambda: fs.info(path), path, self.access)
            if (size := info.get("size")) is None:
                size = len(retrying(lambda: fs.cat_file(path), path, self.access))
        except OSError:
            return _unreadable(name)
        stamp = next((str(info[key]).strip('"') for key in _STAMPS if info.get(key)), "")
        return (name, int(size), stamp)

    def _entries(self, folder: str) -> list[Any]:
        """Return the items of a local folder, or fsspec's descriptions of a remote one's."""
        fs, where = self._opened[0], self._where(folder)

        def remote() -> list[Any]:
            found = fs.ls(where + "/" * ("://" in where), detail=True)
            return [i for i in found if i["name"].rstrip("/") != where and self._name(i["name"])]

        call = functools.partial(_local_children, where) if self.local else remote
        return retrying(call, f"the folder {folder or '.'} of {self.address}", self.access)

    def children(self, folder: str) -> list[Item]:
        """List a folder. Links are followed, and what is neither file nor folder is left out."""
        found = self._entries(folder)
        return found if self.local else [self._described(info) for info in found]

    def tree(self, folder: str) -> dict[str, list[Item]]:
        """List all the folders, from `folder` down, that one request to S3 shows in full.

        Other services give none here, and so does a bucket whose versions are to be read.
        """
        fs = self._opened[0]
        if not self.address.startswith(S3) or not self.base or getattr(fs, "version_aware", True):
            return {}
        bucket, _, prefix = (self._where(folder) + "/").partition("/")
        ask = functools.partial(fs.call_s3, "list_objects_v2", Bucket=bucket, Prefix=prefix)
        what = f"the folder {folder or '.'} of {self.address}"
        try:
            page = retrying(lambda: ask(**fs.req_kw), what, self.access)
        except OSError:  # A policy may allow listings only folder by folder.
            return {}
        if page.get("CommonPrefixes"):
            return {}
        found: dict[str, dict[str, Item]] = {}
        above: list[str] = []
        for one in page.get("Contents", ()):
            *folders, name = one["Key"].removeprefix(prefix).split("/")
            if "" in folders:  # A key with an empty level has no path of its own.
                return {}
            above = list(itertools.accumulate(folders, posixpath.join, initial=folder))
            for parent, child in itertools.pairwise(above):
                item = posixpath.basename(child), None, self._where(child)
                found.setdefault(parent, {})[child + "/"] = item
            inside = found.setdefault(above[-1], {})
            if name:
                about = {"name": f"{bucket}/{one['Key']}", "type": "file", "size": one["Size"]}
                inside[name] = self._described(one | about)
        # Keys come in order, so a page that is cut short leaves only its last key's folders open.
        unfinished = above if page.get("IsTruncated") else ()
        return {
            path: list(items.values()) for path, items in found.items() if path not in unfinished
        }

    def read(self, path: str, first: int, end: int, size: int = 0) -> memoryview:
        """Return the bytes of a file from `first` up to `end`; fewer if it has shrunk.

        size: as it was listed. A remote reply that stops short of it is cut, or an error page.
        """
        if end <= first:
            return memoryview(b"")
        alone = path == self._name(self.base) and self._is_file
        fs, where = self._opened[0], self.base if alone else self._where(path)

        def fetch() -> memoryview:
            if self.local:
                buffer = np.empty(end - first, np.uint8).data
                with open(where, "rb") as file:
                    file.seek(first)
                    return buffer[: file.readinto(buffer)]
            data = memoryview(fs.cat_file(where, start=first, end=end))
            # A plain web server ignores the range.
            data = data[first:end] if len(data) > end - first else data
            if len(data) < min(end, size) - first:
                raise EOFError(f"the reply has {len(data)} of {min(end, size) - first} bytes")
            return data

        with contextlib.nullcontext() if self.local else waiting():
            return retrying(fetch, f"{path} in {self.address}", self.access)


def _unreadable(name: str) -> Item:
    """Stand for a broken link: the attempt to read it gives the reason."""
    return name, 1, 0


def _service(url: str) -> tuple[str, str]:
    """Return the protocol and, unless it is a bucket, the host: a login must not go to another."""
    protocol, _, rest = without_credentials(url).partition("://")
    return protocol, "" if protocol.rpartition("::")[2] in _BUCKETS else rest.partition("/")[0]


def _local_children(folder: str) -> list[Item]:
    found: list[Item] = []
    with os.scandir(folder) as items:
        for item in items:
            try:
                status = item.stat()
            except OSError as error:
                if failure_of(error) is Failure.PASSING:
                    raise
                found.append(_unreadable(item.name))
                continue
            if item.is_file():
                found.append((item.name, status.st_size, status.st_mtime_ns))
            elif item.is_dir():
                found.append((item.name, None, os.path.realpath(item.path)))
    return found
