"""Positions and orientations from the headers of SAC files."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from noisecloud.archive.sac import site_of, start_of
from noisecloud.core.errors import InputError
from noisecloud.stations.inventory import (
    ALWAYS,
    FOREVER,
    Epoch,
    RawMetadata,
    StationSite,
    label_of,
    location_code,
)


def read_sac(header: Mapping[str, Any], name: str) -> RawMetadata:
    """Read one header. Its epoch starts with the file's first sample and has no end."""
    network, station, location, channel = header["seed_id"].split(".")
    location = location_code(location)
    if not station:
        raise InputError(f"{name} names no station. Set KSTNM in its header, or use a table.")
    *place, azimuth, dip, _ = site_of(header)
    north, east, up = (math.nan if value is None else float(value) for value in place)
    start = start_of(header)
    if start is None or not ALWAYS < start < FOREVER:
        start = ALWAYS
    label = label_of(network, station, location)
    epoch = Epoch(f"{network}.{station}.{location}.{channel}", start, azimuth=azimuth, dip=dip)
    site = StationSite(label, east, north, up, name, start=start, seed_id=epoch.seed_id)
    return RawMetadata([site], [epoch])


def joined(epochs: list[Epoch]) -> list[Epoch]:
    """Turn the epochs of many SAC files into one for each change of a channel's orientation."""
    result: list[Epoch] = []
    for epoch in sorted(epochs, key=lambda epoch: (epoch.seed_id, epoch.start)):
        last = result[-1] if result else None
        if last is None or last.seed_id != epoch.seed_id:
            result.append(dataclasses.replace(epoch, start=ALWAYS))
        elif (last.azimuth, last.dip) != (epoch.azimuth, epoch.dip):
            result[-1:] = [dataclasses.replace(last, end=epoch.start), epoch]
    return [epoch for epoch in result if epoch.start < epoch.end]
