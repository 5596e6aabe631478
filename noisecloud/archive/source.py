"""The bytes and folders of an archive, on a disk or behind fsspec, with retries."""

import errno
import functools
import os
import posixpath
import re
import time
import urllib.parse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from noisecloud.archive.access import Access, without_credentials
from noisecloud.core.errors import InputError, NoisecloudError

Result = TypeVar("Result")

#: Seconds to wait before each new attempt.
BACK_OFF = (0.1, 0.4, 1.5, 5.0)
_LASTING = (FileNotFoundError, NotADirectoryError, PermissionError)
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
            return url_to_fs(self.access.full(self.address), **self.access.options)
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

    def _retrying(self, what: str, call: Callable[[], Result]) -> Result:
        """Repeat `call` until it succeeds; only a missing or forbidden path raises OSError."""
        waits = iter(BACK_OFF)
        while True:
            try:
                return call()
            except _LASTING:
                raise
            except Exception as error:
                cause = self.access.scrub(f"{type(error).__name__}: {error}")
                # Neither a wrong option nor missing credentials get better with time.
                hopeless = isinstance(error, TypeError) or "Credentials" in type(error).__name__
            if hopeless:
                raise InputError(
                    f"cannot read {what} ({cause}). Check `storage_options`; an open bucket "
                    "needs storage_options = {anon = true}."
                )
            if (wait := next(waits, None)) is None:
                raise NoisecloudError(
                    f"cannot read {what} after {len(BACK_OFF) + 1} attempts ({cause}). "
                    "Run again once it can be reached; nothing was recorded as missing."
                )
            time.sleep(wait)

    def _where(self, path: str) -> str:
        return posixpath.join(self.base, path) if path else self.base

    def _name(self, path: str) -> str:
        return posixpath.basename(path.rstrip("/")).partition("?" if "://" in path else "\0")[0]

    def single(self) -> Item | None:
        """Return the archive's one file, or None if it is a folder. OSError if it is neither."""
        fs, name = self._opened[0], self._name(self.base)
        if self.local:
            status = self._retrying(self.address, lambda: os.stat(self.base))
            is_folder = os.path.isdir(self.base)
            return None if is_folder else (name, status.st_size, status.st_mtime_ns)
        fs.invalidate_cache()
        if self.glob or self.address.endswith("/") or not self.base:
            return None
        info = self._retrying(self.address, lambda: fs.info(self.base))
        is_folder = info["type"] == "directory" or info.get("mimetype") == "text/html"
        return None if is_folder else self._described(info)

    def _described(self, info: dict[str, Any]) -> Item:
        name = self._name(info["name"])
        if info["type"] == "directory":
            return (name, None, info["name"].rstrip("/"))
        if info.get("size") is None:
            info = self._opened[0].info(info["name"])
        stamp = next((str(info[key]).strip('"') for key in _STAMPS if info.get(key)), "")
        return (name, int(info.get("size") or 0), stamp)

    def children(self, folder: str) -> list[Item]:
        """List a folder. Links are followed, and what is neither file nor folder is left out."""
        where = self._where(folder)

        def remote() -> list[Item]:
            found = self._opened[0].ls(where + "/" * ("://" in where), detail=True)
            return [
                self._described(info)
                for info in found
                if info["name"].rstrip("/") != where and self._name(info["name"])
            ]

        call = functools.partial(_local_children, where) if self.local else remote
        return self._retrying(f"the folder {folder or '.'} of {self.address}", call)

    def read(self, path: str, first: int, end: int) -> memoryview:
        """Return the bytes of a file from `first` up to `end`; fewer if it has shrunk."""
        if end <= first:
            return memoryview(b"")
        fs, where = self._opened[0], self._where(path)

        def fetch() -> memoryview:
            alone = path == self._name(self.base) and (fs or os.path).isfile(self.base)
            if self.local:
                buffer = np.empty(end - first, np.uint8).data
                with open(self.base if alone else where, "rb") as file:
                    file.seek(first)
                    return buffer[: file.readinto(buffer)]
            data = memoryview(fs.cat_file(self.base if alone else where, start=first, end=end))
            # A plain web server ignores the range.
            return data[first:end] if len(data) > end - first else data

        return self._retrying(f"{path} in {self.address}", fetch)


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
                if error.errno not in (errno.ENOENT, errno.ELOOP, errno.EACCES):
                    raise
                # A broken link: the attempt to read it gives the reason.
                found.append((item.name, 1, 0))
                continue
            if item.is_file():
                found.append((item.name, status.st_size, status.st_mtime_ns))
            elif item.is_dir():
                found.append((item.name, None, os.path.realpath(item.path)))
    return found
