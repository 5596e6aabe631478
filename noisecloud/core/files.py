"""Writing a local file whole or not at all."""

import contextlib
import errno
import os
from pathlib import Path


def write_whole(
    path: Path, content: bytes, *, draft: Path, sync: bool = False, replace: bool = True
) -> None:
    """Replace `path` in one step, so that an interruption leaves the old file or the new one.

    draft: where the content waits, on the same file system; only a kill leaves it behind.
    sync: force the content to disk first, so that this holds after a power cut too.
    replace: False raises FileExistsError where there is a file already.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        (os.replace if replace else _link)(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _link(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL):
            raise
        # FAT and some network file systems have no hard links.
        with path.open("xb") as file:
            file.write(draft.read_bytes())
