"""One correlation in one SAC or miniSEED file."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.archive import sac
from noisecloud.exchange.traces import check_size


def read_sac(path: Path) -> tuple[NDArray[Any], dict[str, Any]]:
    """Return the samples of a binary file, and the fields of its header that are set."""
    check_size(path.stat().st_size)
    content = memoryview(path.read_bytes())
    head, size = content[: sac.HEADER], len(content)
    order, header = sac.byte_order(head, size), sac.read_header(head, size)
    if not (order and header) or size < sac.HEADER + 4 * header["npts"]:
        raise ValueError("it is cut short, or is no binary SAC")
    if not sac.is_time_series(header) or not header.get("delta"):
        raise ValueError("it is no evenly sampled time series")
    return np.frombuffer(content, order + "f4", header["npts"], sac.HEADER), header


def write_sac(path: Path, data: NDArray[Any], time: int, header: Mapping[str, Any]) -> None:
    """Write a trace whose reference time is `time` (ns). NaN leaves a field unset."""
    from obspy.io.sac import SACTrace

    moment = np.datetime64(time // 10**6, "ms").item()
    known = {
        key: value.encode("ascii", "replace").decode()[: 16 if key == "kevnm" else 8]
        if isinstance(value, str)
        else value
        for key, value in header.items()
        if (value if isinstance(value, str) else math.isfinite(value))
    }
    SACTrace(
        nzyear=moment.year,
        nzjday=moment.timetuple().tm_yday,
        nzhour=moment.hour,
        nzmin=moment.minute,
        nzsec=moment.second,
        nzmsec=moment.microsecond // 1000,
        iztype="io",
        o=0.0,
        data=np.asarray(data, np.float32),
        **known,
    ).write(str(path))


def read_mseed(path: Path) -> tuple[NDArray[Any], float, str]:
    """Return the samples of a whole file, their interval in s, and the location code."""
    from pymseed import MS3Record

    check_size(path.stat().st_size)
    content = path.read_bytes()
    pieces, rate, size = [], 0.0, 0
    for record in MS3Record.from_buffer(content, unpack_data=True):
        pieces.append(record.np_datasamples.copy())
        rate, size = record.samprate, size + record.reclen
    if not rate or size != len(content):
        raise ValueError("it is cut short, or is no miniSEED")
    # From the header itself: MSNoise's station codes hold the separator of libmseed's names.
    return np.concatenate(pieces), 1 / rate, content[13:15].decode("ascii", "replace").strip()


def write_mseed(
    path: Path, data: NDArray[Any], start: int, rate: float, codes: tuple[str, str, str, str]
) -> None:
    """Write float32 miniSEED 2 from `start` (ns), under as much of the codes as it can hold."""
    from pymseed import DataEncoding, MS3TraceList, nslc2sourceid

    cut = (re.sub("[^A-Za-z0-9]", "", c)[:n] for c, n in zip(codes, (2, 5, 2, 3), strict=True))
    network, station, location, channel = cut
    traces = MS3TraceList()
    name = nslc2sourceid(network, station, location, channel.rjust(3, "X"))
    traces.add_data(name, np.ascontiguousarray(data, np.float32), "f", rate, starttime=start)
    records = traces.generate(
        max_record_length=512, encoding=DataEncoding.FLOAT32, format_version=2
    )
    path.write_bytes(b"".join(records))
