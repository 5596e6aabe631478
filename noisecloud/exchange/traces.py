"""What a reader of another tool's files hands over, and the checks that readers share."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.axes import is_even
from noisecloud.core.errors import InputError, require
from noisecloud.core.omissions import Omission

#: The most that is read in one piece: a file, a member of an archive or an HDF5 dataset.
MAX_BYTES = 2**30


@dataclass(frozen=True)
class FileTraces:
    """Correlations of one pair of channels, as the file holds them.

    channels: the full codes ("HHZ") where the file has them, else one letter each.
    data: (time, sample), or (sample,) for one trace.
    delta: the sample interval in s. zero: the sample at zero lag, or None if it is unknown.
    times: the start of each trace, in ns since 1970. windows: how many each one stacks.
    dated: "end" where `times` are the ends of windows of an unknown length, and "whole" for a
        stack of a whole project, whose pairs belong in one step whenever each began.
    grid: where it is not 0, `times` are moved back to a multiple of it (ns).
    backwards: a positive stored lag is a wave that goes from b to a.
    positions: by label, the columns of `core.geometry.Positions`.
    path: the distance (m), the azimuth at a and the back azimuth at b, where they are stored.
    attrs: the cube's attributes that the file tells, such as `band` and `step`.
    """

    a: str
    b: str
    channels: tuple[str, str]
    data: NDArray[Any]
    delta: float
    zero: float | None
    times: Any
    windows: Any = 1
    dated: Literal["start", "end", "whole"] = "start"
    grid: int = 0
    backwards: bool = False
    positions: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    path: tuple[float, float, float] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)


class Claim(NamedTuple):
    """A file's part in one set of correlations, such as one filter's daily stacks.

    folder: where the set starts. key: what tells it from the other sets there.
    rank: the set of lowest rank is read by default.
    """

    folder: Path
    key: str
    rank: float


TracesOrOmissions = Iterator[FileTraces | Omission]


class Reader(NamedTuple):
    """One layout of files: `claim` names a file's sets, and `read` gives its part in one."""

    format: str
    claim: Callable[[Path], Iterable[Claim]]
    read: Callable[[Path, Claim], TracesOrOmissions]


def guarded(subject: str, found: TracesOrOmissions) -> TracesOrOmissions:
    """Pass on what a reader finds, and turn its failure into an omission."""
    try:
        yield from found
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail in any way inside its library
        yield damaged(subject, error)


def damaged(subject: str, error: Exception) -> Omission:
    """Describe a file that cannot be read."""
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    if isinstance(error, KeyError):
        cause = f"it lacks {cause}"
    return Omission("file", subject, f"cannot be read ({cause}); restore it or compute it again")


def check_size(size: int) -> None:
    """Refuse a piece that is too large to be correlations, before it is read."""
    if size > MAX_BYTES:
        raise ValueError(f"{size} bytes in one piece, and the limit is {MAX_BYTES}")


def values(array: Any) -> NDArray[Any]:
    """Read an HDF5 or Zarr array."""
    check_size(math.prod(array.shape) * array.dtype.itemsize)
    return np.asarray(array[...])


def open_hdf5(path: Path) -> Any:
    """Open an HDF5 file to read, also on a file system without locks."""
    h5py = require("h5py", extra="exchange", purpose=f"Reading {path.name}")
    return h5py.File(path, "r", locking=False)


def each_dataset(
    group: Any, path: Path, read: Callable[[Any], TracesOrOmissions]
) -> TracesOrOmissions:
    """Read every dataset under an HDF5 group. A bad one costs only itself."""
    import h5py

    for name in group:
        subject = f"{path}:{group.name}/{name}"
        try:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise ValueError("it is a link, which is not followed")
            member = group[name]
            if group.name.count("/") > 16:
                raise ValueError("its groups are nested too deeply")
        except Exception as error:
            yield damaged(subject, error)
            continue
        is_group = isinstance(member, h5py.Group)
        yield from guarded(subject, each_dataset(member, path, read) if is_group else read(member))


def text(value: Any) -> str:
    """Return an attribute as text, whether it was stored as bytes or as a string."""
    return value.decode() if isinstance(value, bytes) else str(value)


def label(*codes: str) -> str:
    """Join network, station and location, leaving out the codes that are blank."""
    return ".".join(code.strip() for code in codes if code.strip(" -_"))


def nanoseconds(times: Any) -> NDArray[np.int64]:
    """Return ISO strings or datetimes as ns since 1970."""
    moments = np.asarray(times).astype("datetime64[us]")
    if np.isnat(moments).any() or (np.abs(moments.astype(np.int64)) > 7e15).any():
        raise ValueError("a time is missing or is centuries away")
    return moments.astype("datetime64[ns]").astype(np.int64)


def place(latitude: Any, longitude: Any, elevation: Any = None) -> dict[str, float]:
    """Return a geographic position, or nothing where the file has none that is possible."""
    if latitude is None or longitude is None or not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return {}
    given = {"latitude": latitude, "longitude": longitude, "elevation": elevation}
    # Through text, so that a float32 header gives back the decimals that were written.
    return {name: float(str(value)) for name, value in given.items() if value is not None}


def lag_axis(lags: NDArray[Any]) -> tuple[float, float]:
    """Return the sample interval and the sample at zero lag of a stored axis in s."""
    if not is_even(lags.astype(float)):
        raise ValueError("its lags are not evenly spaced")
    delta = (float(lags[-1]) - float(lags[0])) / (lags.size - 1)
    return delta, -float(lags[0]) / delta
