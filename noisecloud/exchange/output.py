"""Where an export goes: whole or not at all, never over other files, never outside its folder."""

import contextlib
import logging
import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from noisecloud.core.errors import InputError, NoisecloudError

_MAIN = (
    "dvv",
    "clock_error",
    "vs_change",
    "source",
    "group_velocity",
    "ccf",
    "alarm",
    "velocity",
    "vs",
)

log = logging.getLogger(__name__)


@contextlib.contextmanager
def replacing(path: Path, *, overwrite: bool, ours: str | None) -> Iterator[Path]:
    """Give a path to write, which takes the place of `path` once it is complete.

    ours: for a folder, a regular expression for the paths that this export writes in it.
    """
    _check(path, overwrite, ours)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".export-", dir=path.parent))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error}. Choose another folder.") from None
    try:
        new = staging / f"new{path.suffix}"
        if ours:
            new.mkdir()
        yield new
        if path.is_dir():
            _check(path, overwrite, ours)
            # The folder itself stays, since it may be someone's working directory.
            for old in list(path.iterdir()):
                old.rename(staging / f"old-{old.name}")
            for item in list(new.iterdir()):
                item.rename(path / item.name)
        else:
            new.replace(path)
    except OSError as error:
        raise NoisecloudError(f"Writing {path} failed: {error}.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _check(path: Path, overwrite: bool, ours: str | None) -> None:
    if not path.exists() or (ours and path.is_dir() and not any(path.iterdir())):
        return
    if path.is_dir() != bool(ours):
        kinds = ("a file", "a folder") if ours else ("a folder", "a file")
        raise InputError(
            "{} is {}, and this format writes {}. Choose another.".format(path, *kinds)
        )
    if not overwrite:
        raise InputError(f"{path} exists. Choose another path, or ask to overwrite it.")
    for file in path.rglob("*") if ours else ():
        name = file.relative_to(path).as_posix()
        if not file.is_dir() and not re.fullmatch(ours or "", name):
            raise InputError(
                f"{path} holds {name}, which is no part of such an export, so it is not "
                "overwritten. Choose a new folder."
            )


def file_names(labels: Iterable[object]) -> list[str]:
    """Return a harmless name for each label, all different even where case is ignored."""
    names, taken = [], set()
    for label in labels:
        name = stem = re.sub(r"[^A-Za-z0-9._-]|^[.-]|\.$", "_", str(label)[:100]) or "_"
        count = 1
        while name.lower() in taken:
            count += 1
            name = f"{stem}~{count}"
        taken.add(name.lower())
        names.append(name)
    return names


def time_texts(times: np.ndarray) -> np.ndarray:
    """Return ISO times, all as short as the finest of them allows."""
    for unit in ("D", "s", "us"):
        if (times.astype(f"M8[{unit}]") == times)[~np.isnat(times)].all():
            break
    return np.datetime_as_string(times, unit=unit)


def main_first(dataset: xr.Dataset) -> list[str]:
    """Order the variables: a store has no fixed order, and scripts count columns and bands."""
    names = sorted(map(str, dataset.data_vars), key=lambda name: (-dataset[name].ndim, name))
    main = next(name for name in (*_MAIN, *names) if name in names)
    names.sort(key=lambda name: (name != main, name != f"{main}_error", main not in name))
    # The first release's tables and bands lack these flags, so they come last.
    flags = {dataset[name].attrs.get("ancillary_variables") for name in names}
    return sorted(names, key=lambda name: name in flags)


def missing_flags(dataset: xr.Dataset, names: tuple[str, ...]) -> list[str]:
    """Return the flags that `names` leave out, without which a doubtful value would look sound."""
    missing: list[str] = []
    for name in names:
        by_name = f"{name.removesuffix('dvv')}flag" if name.endswith("dvv") else ""
        flag = dataset[name].attrs.get("ancillary_variables", by_name)
        if flag not in dataset or flag in (*names, *missing):
            continue
        if count := int(((dataset[flag] != 0) & dataset[name].notnull()).sum()):
            log.warning("%d values of %s are flagged, so %s is written too.", count, name, flag)
            missing.append(flag)
    return missing


def pieces(dataset: xr.Dataset, dim: str, most: int) -> Iterator[tuple[int, xr.Dataset]]:
    """Load slices along `dim` of about `most` values a variable, each with its first index."""
    largest = max(variable.size for variable in dataset.data_vars.values())
    size = max(math.floor(most * dataset.sizes[dim] / max(largest, 1)), 1)
    for start in range(0, dataset.sizes[dim], size):
        yield start, dataset.isel({dim: slice(start, start + size)}).compute()
