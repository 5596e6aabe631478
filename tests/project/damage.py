"""What disks, copies and backups do to a store."""

import shutil

from tests.project.sites import Site

HARMS = ("lose", "truncate", "corrupt", "restore")


def harm(path, how, older=None):
    """Damage a file, and return whether that changed it. `older` is its content in a backup."""
    content = path.read_bytes() if path.exists() else None
    if how == "restore":
        new = older if older is not None else content
    elif how == "lose" or not content:
        new = None
    elif how == "truncate":
        new = content[: len(content) // 2]
    else:
        middle = len(content) // 2
        new = content[:middle] + bytes([content[middle] ^ 0x15]) + content[middle + 1 :]
    path.unlink(missing_ok=True)
    if new is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(new)
    return new != content


def contents(site):
    """Every file of the store but the lock, by its key."""
    files = (path for path in site.store.rglob("*") if path.is_file() and "lock" not in path.parts)
    return {str(path.relative_to(site.store)): path.read_bytes() for path in sorted(files)}


def copy_of(site, folder):
    copy = Site(folder)
    shutil.copytree(site.folder, copy.folder, dirs_exist_ok=True)
    return copy
