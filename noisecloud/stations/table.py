"""Stations from a table: a CSV, a workbook, FDSN text or a DataFrame."""

import math
import re
from typing import Any

import numpy as np

from noisecloud.core.errors import InputError, listed
from noisecloud.core.labels import StationNames, station_of
from noisecloud.core.omissions import Omission, advice
from noisecloud.stations.coordinates import join_parts, split_off_zones, unproject
from noisecloud.stations.inventory import (
    ALWAYS,
    ANY,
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
from noisecloud.tables.grid import Text
from noisecloud.tables.reading import NamedCells, TableColumns, convert, read_cells
from noisecloud.tables.workbook import Workbook

#: Of the stations that are needed. Rows of others count only towards the size of the file.
MOST_ROWS = 200_000

_NUMBERS = {
    "latitude": ("lat", "stla", "station_latitude", "deg_lat"),
    "longitude": ("lon", "long", "lng", "stlo", "station_longitude", "deg_lon"),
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
    "zone": ("utm_zone", "zone_utm", "utm", "zone_number"),
    "epsg": ("epsg_code", "crs", "srid"),
}
_UNITS = dict.fromkeys(("x", "y", "elevation"), "m") | dict.fromkeys(
    ("latitude", "longitude", "azimuth", "dip"), "degree"
)


def read_station_table(source: Any, only: StationNames | None = None) -> RawMetadata:
    """Read a table with one row for each station or channel epoch, or `only` some stations' rows.

    source: a `Text`, a `Workbook` or a DataFrame.
    """
    start = source.content[:100] if isinstance(source, Text) else ""
    if re.match(r"#\s*Network\s*\|\s*Description", start):
        raise InputError(
            f"{source.name} lists networks, not stations. Ask the station service for "
            "level=station or level=channel."
        )
    whole = read_cells(
        source,
        what="station table",
        numbers=_NUMBERS,
        texts=_TEXTS,
        required=["station"],
        units=_UNITS,
    )
    records = RawMetadata()
    cells = whole if only is None else _needed(whole, only, records)
    if len(cells.grid.places) > MOST_ROWS:
        raise InputError(
            f"{cells.grid.name} has more than {MOST_ROWS:,} rows of stations that are in use. Keep "
            "one row for each station, or for each epoch of a channel."
        )
    split_off_zones(cells)
    table = convert(cells, numbers=_NUMBERS, units=_UNITS, whole=whole)
    used = {
        cells.index[name]
        for name in ("station", "network", "location", "elevation", "channel")
        if name in table
    }
    geographic = _is_geographic(table)
    if geographic and "latitude" in table:
        used |= join_parts(cells, table) | {cells.index["latitude"], cells.index["longitude"]}
    elif not geographic:
        projected = unproject(cells, table, records.omissions)
        used |= projected | {cells.index["x"], cells.index["y"]}
        geographic = cells.index["x"] in projected
    if not geographic and isinstance(source, Text | Workbook):
        _refuse_degrees(table)
    codes = _codes(table, records)
    # Dates matter only for epochs: elsewhere, an odd one must not stop the run.
    dated = "channel" in table or len(set(codes)) < len(codes)
    periods = [(ALWAYS, FOREVER)] * len(codes)
    if dated:
        limits = _times(cells, whole, "start", ALWAYS), _times(cells, whole, "end", FOREVER)
        periods = list(zip(*limits, strict=True))
    _add_rows(records, table, codes, periods, geographic)
    of_channels = ["azimuth", "dip", "sensitivity", "input_units"] * ("channel" in table)
    used |= {cells.index[name] for name in ["start", "end"] * dated + of_channels if name in table}
    # The station service's own columns are known, and none of the others bears on a position.
    if not re.match(r"#\s*Network\s*\|", start):
        records.omissions += _unused(cells, used, source)
    return records


def _needed(whole: NamedCells, only: StationNames, records: RawMetadata) -> NamedCells:
    """Take the rows of the stations that are needed, and note the names of the others."""
    for cells, message in whole.grid.broken.values():
        # Its station may have slipped into any column.
        if any(only.fitting(cell) for cell in cells if cell):
            raise InputError(message)
    networks, stations = whole.cells("network"), whole.cells("station")
    if stations and not any(stations):
        raise InputError(f"{whole.grid.name} has no code in its station column. Fill it in.")
    rows = []
    for row, (network, station) in enumerate(zip(networks, stations, strict=True)):
        name = _name(network, station)
        if station and only.may_fit(station) and only.fitting(name):
            rows.append(row)
        elif station and (not row or station != stations[row - 1] or network != networks[row - 1]):
            records.others.append(name)
    return whole.take(rows)


def _name(network: str, station: str) -> str:
    """Return NET.STA, or the cell as it stands if there is no network or it has its own."""
    if "." not in station:
        return f"{network.strip('.')}.{station}" if network else station
    if not network or station.startswith(f"{network}."):
        return station_of(station)
    # As in waveform files, a code cannot hold the dot that parts them.
    return f"{network}.{station.replace('.', '_')}"


def _add_rows(
    records: RawMetadata,
    table: TableColumns,
    codes: list[tuple[str | None, str, str | None]],
    periods: list[tuple[int, int]],
    geographic: bool,
) -> None:
    east, north = ("longitude", "latitude") if geographic else ("x", "y")
    columns = {name: table[name].tolist() for name in _NUMBERS if name in table}
    for row, ((network, station, location), period) in enumerate(zip(codes, periods, strict=True)):
        value = {name: columns[name][row] if name in columns else math.nan for name in _NUMBERS}
        label = station if network is None else label_of(network, station, location or "")
        channel, seed_id = table["channel"][row] if "channel" in table else "", ""
        azimuth, dip = (value[n] if math.isfinite(value[n]) else None for n in ("azimuth", "dip"))
        if channel:
            parts = [ANY if part is None else part for part in (network, station, location)]
            units = table["input_units"][row] if "input_units" in table else None
            seed_id = ".".join([*parts, channel])
            gain = si_sensitivity(value["sensitivity"], units)
            records.epochs.append(Epoch(seed_id, *period, azimuth, dip, *gain))
        elif azimuth is not None and "channel" in table:
            reason = f"{table.where(row)}: the azimuth is not used, as the row names no channel"
            records.omissions.append(Omission("choice", label, reason))
        position = value[east], value[north], value["elevation"]
        records.sites.append(
            StationSite(label, *position, table.where(row), geographic, *period, seed_id)
        )


def _unused(cells: NamedCells, used: set[int], source: Any) -> list[Omission]:
    """Mention the columns and the sheets that hold something and were not read."""
    grid, found = cells.grid, []
    titles = [
        repr(title[:30]) if title else f"number {position + 1}"
        for position, title in enumerate(grid.header)
        # A DataFrame has an index whether it means anything or not.
        if position not in used and any(grid.columns[position]) and title != "row"
    ]
    if titles:
        seen = f"it has the column{'s' * (len(titles) > 1)} {listed(titles, most=12)}"
        remedy = (
            "if one bears on a position or a channel, name it as the manual's page on stations does"
        )
        found.append(
            advice(
                grid.name,
                seen=seen,
                done="they are not used" if len(titles) > 1 else "it is not used",
                remedy=remedy,
            )
        )
    if isinstance(source, Workbook) and len(source.sheets) > 1:
        seen, remedy = "its workbook has other sheets", "keep all stations on one sheet"
        found.append(advice(grid.name, seen=seen, done="they are not read", remedy=remedy))
    return found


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
        if network and not station.startswith(f"{network}."):
            station = station.replace(".", "_")
        elif station.count(".") in (1, 2):
            network, station, *rest = station.split(".")
            location = location_code(rest[0]) if rest else location
        codes.append((network, station, location))
    return codes


def _times(cells: NamedCells, whole: NamedCells, name: str, default: int) -> list[int]:
    if name not in cells.index:
        return [default] * len(cells.grid.places)
    times = to_dates(cells.cells(name), cells.where(cells.index[name]), whole.cells(name))
    return [instant(time, default) for time in times]
