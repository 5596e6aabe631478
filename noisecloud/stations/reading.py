"""Station metadata from any source."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from noisecloud.core.geometry import Positions
from noisecloud.core.labels import StationNames
from noisecloud.core.omissions import Omission, warn
from noisecloud.stations.files import read_files
from noisecloud.stations.inventory import Epoch, Period, RawMetadata, label_of
from noisecloud.stations.matching import StationMatcher
from noisecloud.stations.seed import read_inventory
from noisecloud.stations.sites import as_positions, every_position
from noisecloud.stations.table import read_station_table


@dataclass(frozen=True)
class Metadata:
    """What the metadata say of some data, under the data's own codes.

    positions: of the labels that the metadata list. unlisted: why they do not list the others.
    named: the labels whose station code occurs, even if under other codes that do not fit.
    without_data: the metadata's other stations.
    """

    positions: Positions
    channels: Mapping[str, list[Epoch]]
    omissions: tuple[Omission, ...]
    unlisted: Mapping[str, str]
    named: Collection[str]
    without_data: Sequence[str] = field(repr=False)

    def epochs(self, seed_id: str) -> list[Epoch]:
        """Return the epochs of NET.STA.LOC.CHA, sorted and without overlaps; maybe none."""
        return list(self.channels.get(seed_id, ()))


def read_records(
    source: Any, options: Mapping[str, Any] | None = None, labels: Collection[str] | None = None
) -> RawMetadata:
    """Read a file, folder, glob or fsspec URL, a DataFrame, or an ObsPy Inventory.

    Files are told apart by content. options: fsspec's, for a URL.
    labels: the stations that are needed. Others are passed over, and their faults with them.
    """
    only = None if labels is None else StationNames(labels)
    if isinstance(source, str | os.PathLike):
        return read_files(os.fspath(source), options, only)
    if hasattr(source, "networks") and hasattr(source, "write"):
        return read_inventory(source, "The inventory")
    return read_station_table(source, only)


def matched(
    records: RawMetadata, recorded: Mapping[str, Period], used: Sequence[str] | None = None
) -> Metadata:
    """Match records to the data's channels, each with the period (ns) that it covers.

    used: the channels that are selected, the foremost first; by default, all. A station takes
        the position of its foremost channel.
    """
    # Labels must match SEED codes, so NET_STA becomes NET.STA, unless a station is called that.
    codes = {seed_id.split(".")[1] for seed_id in recorded}
    records.sites = [
        site._replace(label=site.label.replace("_", "."))
        if re.fullmatch("[A-Z0-9]{1,2}_[A-Z0-9]{1,5}", site.label) and site.label not in codes
        else site
        for site in records.sites
    ]
    selected = dict.fromkeys(recorded if used is None else used)
    by_label: dict[str, list[str]] = defaultdict(list)
    for seed_id in selected | dict.fromkeys(recorded):
        by_label[label_of(*seed_id.split(".")[:3])].append(seed_id)
    matcher = StationMatcher(records, by_label, recorded)
    channels = {seed_id: matcher.epochs(seed_id, tell=seed_id in selected) for seed_id in recorded}
    sites, unlisted = {}, {}
    for label, ids in by_label.items():
        ids = [seed_id for seed_id in ids if seed_id in selected] or ids
        starts, ends = zip(*(recorded[seed_id] for seed_id in ids), strict=True)
        theirs = [channels[seed_id][0].seed_id for seed_id in ids if channels[seed_id]]
        if site := matcher.site(label, theirs, (min(starts), max(ends))):
            sites[label] = site
        else:
            unlisted[label] = matcher.why_unlisted(label)
    named = {label for label in by_label if label in sites or matcher.is_named(label)}
    omissions = tuple(matcher.omissions())
    return Metadata(
        as_positions(sites), channels, omissions, unlisted, named, matcher.without_data()
    )


def read_positions(source: Any) -> Positions:
    """Read the latest position of every station, keeping a table's labels as they are."""
    records = read_records(source)
    positions = every_position(records.sites, records.omissions)
    warn(dict.fromkeys(records.omissions))
    return positions


def positions_of(source: Any, labels: Sequence[str]) -> Metadata:
    """Read the latest positions of the stations of some correlations, which have no channels."""
    matcher = StationMatcher(read_records(source, labels=labels), labels, {})
    sites = {label: site for label in labels if (site := matcher.site(label))}
    unlisted = {label: matcher.why_unlisted(label) for label in labels if label not in sites}
    omissions = tuple(matcher.omissions())
    return Metadata(as_positions(sites), {}, omissions, unlisted, sites, matcher.without_data())
