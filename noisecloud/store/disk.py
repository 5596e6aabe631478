"""What is special to a store on a disk: listing it, moving folders, and forcing files to it."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

#: A file that is gone, and a folder on a file system or a platform that cannot force one.
_HARMLESS = (errno.ENOENT, errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF)


class Syncer:
    """Forces changes below `root` to the disk. Files start at once, beside the computing."""

    def __init__(self, root: str) -> None:
        self._root, self._pool = root, ThreadPoolExecutor(8)
        self._started: list[Future[None]] = []
        self._folders: set[str] = set()
        #: Folders whose own names are on the disk, or will be by the next `wait`.
        self.named: set[str] = set()

    def add_files(self, paths: Iterable[str]) -> None:
        """Note files that were written or deleted."""
        for path in paths:
            self._started.append(self._pool.submit(_force, path))
            self.add_folder(os.path.dirname(path))

    def add_folder(self, path: str) -> None:
        """Note a folder whose names have changed. If it is new, so have those of its parent."""
        self._folders.add(path)
        if path not in self.named and path.startswith(self._root):
            self.named.add(path)
            self.add_folder(os.path.dirname(path))

    def wait(self) -> None:
        """Return once all that was noted is on the disk."""
        self._started += [self._pool.submit(_force, path) for path in self._folders]
        self._folders.clear()
        for one in self._started:
            one.result()  # A failure stays in the list, so that no later call passes over it.
        self._started.clear()


def _force(path: str) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _HARMLESS:
            raise


def walk(folder: str) -> Iterator[tuple[str, int]]:
    """Yield the path and size of each file. A run may be deleting some, and links are followed."""
    folders = [folder]
    while folders:
        gone = contextlib.suppress(FileNotFoundError, NotADirectoryError)
        with gone, os.scandir(folders.pop()) as entries:
            for entry in entries:
                if entry.is_dir():
                    folders.append(entry.path)
                else:
                    with gone:
                        yield entry.path, entry.stat().st_size


def move_into(folder: Path, target: Path, but: Path) -> list[str]:
    """Move the contents of a folder into another, and return the folders that have changed.

    A folder that is new there moves in one step.
    """
    changed = [str(target)]
    for path in sorted(folder.glob("*")):
        if path.is_dir() and (target / path.name).is_dir():
            changed += move_into(path, target / path.name, but)
        elif path != but and path.suffix != ".partial":
            path.replace(target / path.name)
    return changed
