"""The files of an archive, without entering folders that its layout dates outside a period."""

import collections
import fnmatch
import operator
import posixpath
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from noisecloud.archive.layouts import Named, PathTemplate
from noisecloud.archive.source import ArchiveFiles, Item
from noisecloud.core.errors import InputError

MOST_REQUESTS = 32
_STORE_MARKS = frozenset({"zarr.json", ".zgroup", ".zarray"})
_HIDDEN_FOLDER = re.compile(r"\.|.*\.zarr$")
_LITTER = re.compile(r"(noisecloud\.toml|\.?report\.html.*|\._.*|\.DS_Store|\.git\w*|\.nfs\w*)$")


class Listing:
    """Iterates over (path, size, stamp) of the files, skipping folders outside a period (ns).

    A folder is skipped only once `named` has seen a file of its layout: a station may well
    be called 2019. Hidden folders, stores and the project's own files are passed over.
    """

    def __init__(
        self, source: ArchiveFiles, layouts: Sequence[PathTemplate], period: tuple[int, int]
    ) -> None:
        self.source, self.period = source, period
        self.forbidden: list[str] = []
        self._layouts = list(layouts)
        self._roots: dict[str, set[PathTemplate]] = collections.defaultdict(set)
        self._skipped: set[str] = set()
        self._above = source.base.rstrip("/") + "/"

    def covers(self, path: str) -> bool:
        """Whether the finished listing would have shown the file `path`, were it there."""
        if self.outside(named.period if (named := self.named(path)) else None):
            return False
        return not any(path[: slash.start()] in self._skipped for slash in re.finditer("/", path))

    def __iter__(self) -> Iterator[tuple[str, int, int | str]]:
        try:
            if single := self.source.single():
                self._above = posixpath.dirname(self.source.base) + "/"
                name, size, stamp = single
                yield name, size or 0, stamp
                return
            top = self.source.children("")
        except OSError as error:
            denied = isinstance(error, PermissionError)
            raise InputError(
                f"the archive {self.source.address} "
                + ("may not be read; check its permissions" if denied else "does not exist")
                + ("" if self.source.local else " (an open bucket needs anon in storage_options)")
                + ". Set `archive` to the folder, file, glob or URL of the waveforms."
            ) from None
        yield from self._walk(top)

    def _walk(self, top: list[Item]) -> Iterator[tuple[str, int, int | str]]:
        waiting: list[str] = []
        seen: set[int | str] = {self.source.base}
        listed, count = [("", top)], 0
        with ThreadPoolExecutor(MOST_REQUESTS) as pool:
            while listed:
                for folder, items in listed:
                    for path, size, stamp in self._members(folder, items):
                        if size is not None:
                            yield path, size, stamp
                        elif stamp not in seen:
                            seen.add(stamp)
                            waiting.append(path)
                # Depth first and one by one at the start, to meet the layout early.
                count += len(listed)
                width = 1 if self.source.local or count < 8 else min(count, MOST_REQUESTS)
                batch: list[str] = []
                while waiting and len(batch) < width:
                    if self._needed(folder := waiting.pop()):
                        batch.append(folder)
                found = (pool.map if width > 1 else map)(self._children, batch)
                listed = list(zip(batch, found, strict=True))

    def _children(self, folder: str) -> list[Item]:
        try:
            return self.source.children(folder)
        except PermissionError:
            self.forbidden.append(folder)
        except OSError:
            pass  # Removed since its parent was listed.
        return []

    def _members(self, folder: str, items: list[Item]) -> list[Item]:
        """Return what belongs to the archive, with whole paths for names."""
        if any(name in _STORE_MARKS for name, _, _ in items):
            return []
        above, glob = folder and folder + "/", self.source.glob
        # A file's name may start with a dot because its network code is empty.
        found = [
            (above + name, size, stamp)
            for name, size, stamp in sorted(items, key=operator.itemgetter(0))
            if not (_HIDDEN_FOLDER if size is None else _LITTER).match(name)
        ]
        return (
            [f for f in found if _fits(f[0].split("/"), glob, f[1] is not None)] if glob else found
        )

    def named(self, path: str) -> Named | None:
        """Return what a path says, and remember where its layout starts."""
        for rank, layout in enumerate(self._layouts):
            if found := layout.match(self._above + path):
                self._roots[found[0]].add(layout)
                if rank:
                    self._layouts.insert(0, self._layouts.pop(rank))
                return found[1]
        return None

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


def _fits(levels: Sequence[str], glob: Sequence[str], is_file: bool) -> bool:
    """Whether a path matches a glob, lies in a folder that does, or may lead to a match."""
    if not glob:
        return True
    if not levels:
        return not is_file
    if glob[0] == "**":
        return _fits(levels, glob[1:], is_file) or _fits(levels[1:], glob, is_file)
    return fnmatch.fnmatchcase(levels[0], glob[0]) and _fits(levels[1:], glob[1:], is_file)
