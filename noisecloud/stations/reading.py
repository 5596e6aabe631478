"""Station metadata from any source."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from noisecloud.core.geometry import Positions
from noisecloud.core.omissions import Omission
from noisecloud.stations.files import read_files
from noisecloud.stations.inventory import Epoch, RawMetadata
from noisecloud.stations.merge import merge_epochs, merge_sites
from noisecloud.stations.seed import read_inventory
from noisecloud.stations.table import ANY, read_station_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Metadata:
    """Positions, channel epochs, and what was left out or chosen while reading them.

    A location has its own position only where a table gives it one or it lies away from its
    station, so look labels up with `positions.find` or `positions.select`.
    """

    positions: Positions
    channels: Mapping[str, list[Epoch]]
    omissions: tuple[Omission, ...]

    def epochs(self, seed_id: str) -> list[Epoch]:
        """Return the epochs of NET.STA.LOC.CHA, sorted and without overlaps; maybe none."""
        network, station, location, channel = [*seed_id.split("."), "", "", ""][:4]
        for net, loc in (network, location), (network, ANY), (ANY, location), (ANY, ANY):
            if found := self.channels.get(f"{net}.{station}.{loc}.{channel}"):
                return list(found)
        return []


def read_metadata(source: Any, options: Mapping[str, Any] | None = None) -> Metadata:
    """Read a file, folder, glob or fsspec URL, a DataFrame, or an ObsPy Inventory.

    Files are StationXML, dataless SEED, RESP, FDSN text, SAC or tables, told apart by content.
    options: fsspec's, for a URL.
    """
    return merged(_records(source, options))


def merged(records: RawMetadata) -> Metadata:
    """Check and join records. Labels must match SEED codes, so NET_STA becomes NET.STA."""
    records.sites = [
        site._replace(label=re.sub(r"^([A-Z0-9]{1,2})_([A-Z0-9]{1,5})$", r"\1.\2", site.label))
        for site in records.sites
    ]
    positions = merge_sites(records.sites, records.omissions)
    channels = merge_epochs(records.epochs, records.omissions)
    return Metadata(positions, channels, tuple(dict.fromkeys(records.omissions)))


def read_positions(source: Any) -> Positions:
    """Read only positions from the same sources, keeping a table's labels as they are."""
    records = _records(source)
    positions = merge_sites(records.sites, records.omissions)
    for omission in dict.fromkeys(records.omissions):
        log.warning("%s: %s", omission.subject, omission.reason)
    return positions


def _records(source: Any, options: Mapping[str, Any] | None = None) -> RawMetadata:
    if isinstance(source, str | os.PathLike):
        return read_files(os.fspath(source), options)
    if hasattr(source, "networks") and hasattr(source, "write"):
        return read_inventory(source, "The inventory")
    return read_station_table(source)
