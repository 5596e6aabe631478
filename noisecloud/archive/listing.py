"""The files of an archive, without entering folders that its layout dates outside a period."""

import collections
import fnmatch
import operator
import posixpath
import re
from collections.abc import Iterator, Sequence

from noisecloud.archive.layouts import Named, PathTemplate
from noisecloud.archive.source import ArchiveFiles, Item
from noisecloud.core.errors import InputError
from noisecloud.core.waiting import MOST_REQUESTS, side_by_side

_STORE_MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
_HIDDEN_FOLDER = re.compile(r"\.|.*\.zarr$")
_LITTER = re.compile(r"(noisecloud\.toml|\.?report\.html.*|\._.*|\.DS_Store|\.git\w*|\.nfs\w*)$")

#: The path, size and stamp of a file; the path of a folder and what tells it from all others.
File = tuple[str, int, int | str]
Folder = tuple[str, int | str]


class Listing:
    """Iterates over the files of an archive, skipping folders outside a period (ns).

    A folder is skipped only once `names` has seen a file of its layout: a station may well
    be called 2019. Hidden folders, stores and the project's own files are passed over.
    """

    def __init__(
        self, source: ArchiveFiles, layouts: Sequence[PathTemplate], period: tuple[int, int]
    ) -> None:
        self.source, self.period = source, period
        self.forbidden: list[str] = []
        self._unlisted = False
        self._layouts = list(layouts)
        self._roots: dict[str, set[PathTemplate]] = collections.defaultdict(set)
        self._skipped: set[str] = set()
        self._ahead: dict[str, list[Item]] = {}
        self._above = source.base.rstrip("/") + "/"

    def covers(self, path: str) -> bool:
        """Whether the finished listing would have shown the file `path`, were it there."""
        (named,) = self.names([path])
        if named and self.outside(named.period):
            return False
        return not any(path[: slash.start()] in self._skipped for slash in re.finditer("/", path))

    def __iter__(self) -> Iterator[list[File]]:
        """Yield the files folder by folder."""
        try:
            single = self.source.single()
            top = [] if single else self._items("")
        except OSError as error:
            denied = isinstance(error, PermissionError)
            raise InputError(
                f"the archive {self.source.address} "
                + ("may not be read; check its permissions" if denied else "does not exist")
                + ("" if self.source.local else " (an open bucket needs anon in storage_options)")
                + ". Set `archive` to the folder, file, glob or URL of the waveforms."
            ) from None
        if single:
            self._above = posixpath.dirname(self.source.base) + "/"
            yield [(single[0], single[1] or 0, single[2])]
        else:
            yield from self._walk(top)
        if self._unlisted:
            self.source.confirm()

    def _walk(self, top: list[Item]) -> Iterator[list[File]]:
        waiting: list[str] = []
        seen: set[int | str] = {self.source.base}
        listed, count = [("", top)], 0
        while listed:
            for folder, items in listed:
                files, folders = self._members(folder, items)
                if files:
                    yield files
                for path, identity in folders:
                    if identity not in seen:
                        seen.add(identity)
                        waiting.append(path)
            # Depth first and one by one at the start, to meet the layout early.
            count += len(listed)
            width = 1 if self.source.local or count < 8 else min(count, MOST_REQUESTS)
            batch: list[str] = []
            while waiting and len(batch) < width:
                if self._needed(folder := waiting.pop()):
                    batch.append(folder)
            listed = list(zip(batch, side_by_side(self._children, batch), strict=True))

    def _items(self, folder: str) -> list[Item]:
        if folder not in self._ahead:
            self._ahead.update(self.source.tree(folder))
        return self._ahead.pop(folder) if folder in self._ahead else self.source.children(folder)

    def _children(self, folder: str) -> list[Item]:
        try:
            return self._items(folder)
        except OSError as error:  # Forbidden, or removed since its parent was listed.
            self._unlisted = True
            if isinstance(error, PermissionError):
                self.forbidden.append(folder)
        return []

    def _members(self, folder: str, items: list[Item]) -> tuple[list[File], list[Folder]]:
        """Return the files and folders that belong to the archive, with whole paths for names."""
        above, glob = folder and folder + "/", self.source.glob
        files, folders = [], []
        for name, size, stamp in sorted(items, key=operator.itemgetter(0)):
            if name in _STORE_MARKS:
                return [], []
            if glob and not _fits((above + name).split("/"), glob, size is not None):
                continue
            if size is None:
                if not (_HIDDEN_FOLDER.match(name) or _is_index(name, items)):
                    folders.append((above + name, stamp))
            elif not _LITTER.match(name):  # A dot may come first where the network code is empty.
                files.append((above + name, size, stamp))
        return files, folders

    def names(self, paths: Sequence[str]) -> list[Named | None]:
        """Return what the paths of one folder say, and remember where their layouts start."""
        paths = [self._above + path for path in paths]
        folder = paths[0][: paths[0].rfind("/") + 1]
        named: list[Named | None] = [None] * len(paths)
        for layout, start in ((one, at) for one in self._layouts for at in one.starts(folder)):
            if any(found := layout.match(paths, start)):
                self._roots[folder[:start]].add(layout)
                named = [old or new for old, new in zip(named, found, strict=True)]
            if all(named):
                self._layouts.sort(key=lambda other: other is not layout)  # First, next time.
                break
        return named

    def outside(self, period: tuple[int, int] | None) -> bool:
        """Whether a period is known, and misses the one that is listed."""
        return period is not None and (period[1] <= self.period[0] or period[0] >= self.period[1])

    def _needed(self, folder: str) -> bool:
        full = self._above + folder
        for start in (0, *(slash.end() for slash in re.finditer("/", full))):
            for layout in self._roots.get(full[:start], ()):
                if self.outside(layout.period_of(full[start:])):
                    self._skipped.add(folder)
                    return False
        return True


def _is_index(name: str, beside: list[Item]) -> bool:
    """Whether a folder is the `index` that SCEDC keeps beside its years: tables, not waveforms."""
    return name == "index" and any(re.fullmatch(r"(19|20)\d\d", item[0]) for item in beside)


def _fits(levels: Sequence[str], glob: Sequence[str], is_file: bool) -> bool:
    """Whether a path matches a glob, lies in a folder that does, or may lead to a match."""
    if not glob:
        return True
    if not levels:
        return not is_file
    if glob[0] == "**":
        return _fits(levels, glob[1:], is_file) or _fits(levels[1:], glob, is_file)
    return fnmatch.fnmatchcase(levels[0], glob[0]) and _fits(levels[1:], glob[1:], is_file)
