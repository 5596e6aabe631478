"""Stations from a table: a CSV, the text format of the FDSN station service, or a DataFrame."""

import math
import re
from typing import Any

import numpy as np

from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import Omission
from noisecloud.stations.inventory import (
    ALWAYS,
    FOREVER,
    Epoch,
    RawMetadata,
    StationSite,
    instant,
    label_of,
    location_code,
    si_sensitivity,
)
from noisecloud.tables.cells import to_dates
from noisecloud.tables.reading import TableColumns, Text, read_table

#: Stands in an epoch's code for a part that the table does not give.
ANY = "*"

_NUMBERS = {
    "latitude": ("lat", "stla", "station_latitude"),
    "longitude": ("lon", "long", "lng", "stlo", "station_longitude"),
    "x": ("easting", "east", "utm_x", "x_utm", "utm_e", "utm_easting"),
    "y": ("northing", "north", "utm_y", "y_utm", "utm_n", "utm_northing"),
    "elevation": ("elev", "altitude", "alt", "stel", "height", "ele", "z"),
    "azimuth": ("azi", "az", "cmpaz"),
    "dip": (),
    "sensitivity": ("scale",),
}
# "index" and "row" are a DataFrame's index, which outranks a column that may hold a place's name.
_LABELS = ("sta", "station_code", "station_id", "stn", "kstnm", "label", "index", "code")
_TEXTS = {
    "station": (*_LABELS, "station_name", "name", "id", "receiver", "site", "sensor", "row"),
    "network": ("net", "network_code", "knetwk"),
    "location": ("loc", "location_code", "khole"),
    "channel": ("cha", "chan", "channel_code", "kcmpnm"),
    "input_units": ("scale_units",),
    "start": ("start_time", "start_date"),
    "end": ("end_time", "end_date"),
}
_UNITS = dict.fromkeys(("x", "y", "elevation"), "m") | dict.fromkeys(
    ("latitude", "longitude", "azimuth", "dip"), "degree"
)


def read_station_table(source: Any) -> RawMetadata:
    """Read a `Text` or a DataFrame with one row for each station, or for each channel epoch."""
    if isinstance(source, Text) and re.match(r"#\s*Network\s*\|\s*Description", source.content):
        raise InputError(
            f"{source.name} lists networks, not stations. Ask the station service for "
            "level=station or level=channel."
        )
    table = read_table(
        source,
        what="station table",
        numbers=_NUMBERS,
        texts=_TEXTS,
        required=["station"],
        units=_UNITS,
    )
    geographic = _is_geographic(table)
    if not geographic and isinstance(source, Text):
        _refuse_degrees(table)
    records = RawMetadata()
    codes = _codes(table, records)
    labels = [
        station if network is None else label_of(network, station, location or "")
        for network, station, location in codes
    ]
    # Dates matter only for epochs: elsewhere, an odd one must not stop the run.
    dated = "channel" in table or len(set(labels)) < len(labels)
    starts, ends = _times(table, "start", ALWAYS, dated), _times(table, "end", FOREVER, dated)
    east, north = ("longitude", "latitude") if geographic else ("x", "y")
    for row, (network, station, location) in enumerate(codes):
        value = {name: float(table[name][row]) if name in table else math.nan for name in _NUMBERS}
        channel = table["channel"][row] if "channel" in table else ""
        position = value[east], value[north], value["elevation"]
        implied = bool(channel and location and network is not None)
        records.sites.append(
            StationSite(labels[row], *position, table.where(row), geographic, starts[row], implied)
        )
        azimuth, dip = (value[n] if math.isfinite(value[n]) else None for n in ("azimuth", "dip"))
        if channel:
            parts = [ANY if part is None else part for part in (network, station, location)]
            units = table["input_units"][row] if "input_units" in table else None
            gain = si_sensitivity(value["sensitivity"], units)
            seed_id = ".".join([*parts, channel])
            records.epochs.append(Epoch(seed_id, starts[row], ends[row], azimuth, dip, *gain))
        elif azimuth is not None:
            reason = f"{table.where(row)}: the azimuth is not used, as the row names no channel"
            records.omissions.append(Omission("choice", labels[row], reason))
    return records


def _is_geographic(table: TableColumns) -> bool:
    """Choose between degrees and metres; degrees win where the table fills both."""
    kinds = [("latitude", "longitude"), ("x", "y")]
    whole = [kind for kind in kinds if all(name in table for name in kind)]
    if not whole and ("channel" not in table or any(n in table for k in kinds for n in k)):
        raise InputError(
            f"{table.name} needs the columns latitude and longitude (degrees), or x and y (m); "
            f"it has {listed(table, most=12)}. Add or rename them."
        )
    filled = [kind for kind in whole if not np.isnan(table[kind[0]]).all()]
    return (filled or whole or kinds)[0] == kinds[0]


def _refuse_degrees(table: TableColumns) -> None:
    """Catch longitude and latitude under the headers x and y, as GIS and MSNoise write them."""
    points = np.array([table["x"], table["y"]])
    points = points[:, np.isfinite(points).all(axis=0)]
    if "x" in table.units or points.shape[1] < 2 or (np.abs(points).T > (180, 90)).any():
        return
    if 0 < np.ptp(points, axis=1).max() < min(5, np.abs(points).max() / 10):
        raise InputError(
            f"{table.name}: x and y look like degrees. Name the columns longitude and latitude, "
            "or x_m and y_m if they are metres."
        )


def _codes(table: TableColumns, records: RawMetadata) -> list[tuple[str | None, str, str | None]]:
    """Return each row's network, station and location; None where the table gives none."""
    rows = len(table["station"])
    networks = table.get("network", [""] * rows)
    locations = table.get("location")
    if locations is not None and any(len(code) > 2 for code in locations):
        reason = "its column 'location' holds names, not codes of two letters, and is not used"
        records.omissions.append(Omission("choice", table.name, reason))
        locations = None
    codes: list[tuple[str | None, str, str | None]] = []
    for row, station in enumerate(table["station"]):
        if not station or not station.isprintable():
            raise InputError(
                f"{table.where(row)}: {station[:40]!r} is no station code. Fill it in, or delete "
                "the row."
            )
        network = networks[row] or None
        if network and not network.replace("_", "").isalnum():
            raise InputError(
                f"{table.where(row)}: {network[:40]!r} is no network code. Correct it."
            )
        location = None if locations is None else location_code(locations[row])
        if location and re.fullmatch(r"\d", location):
            reason = f"the location {location} is read as 0{location}: spreadsheets drop the zero"
            records.omissions.append(Omission("choice", table.name, reason))
            location = f"0{location}"
        if station.count(".") in (1, 2):
            network, station, *rest = station.split(".")
            location = location_code(rest[0]) if rest else location
        codes.append((network, station, location))
    return codes


def _times(table: TableColumns, name: str, default: int, wanted: bool) -> list[int]:
    if not wanted or name not in table:
        return [default] * len(table["station"])
    times = to_dates(table[name].tolist(), lambda row: f"{table.where(row)}, column {name!r}")
    return [instant(time, default) for time in times]
