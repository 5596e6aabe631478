"""The columns of a station table that change what its positions mean.

They are minutes, seconds and hemispheres beside degrees, and the zone or EPSG code beside metres.
"""

import re

import numpy as np
from numpy.typing import NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import placeholders
from noisecloud.core.omissions import Omission, advice
from noisecloud.tables.angles import HEMISPHERES
from noisecloud.tables.cells import key, to_numbers
from noisecloud.tables.reading import NamedCells, TableColumns

Array = NDArray[np.float64]

_AXIS = re.compile("(?:station)?(lat(?:itude)?|lon(?:g(?:itude)?)?|lng)?(.*?)(lat|lon|long)?")
_PARTS = {
    "minutes": re.compile(r"(dec(imal)?)?(m|mm|min|mins|minutes?)\d?"),
    "seconds": re.compile(r"(dec(imal)?)?(s|ss|sec|secs|seconds?)\d?"),
    "hemisphere": re.compile(
        r"(h|hem|hemi|hemis|hemisphere|ns|sn|nors|northsouth|ew|we|eorw|eastwest)\d?"
    ),
}
# Under these headers, only the cells tell whether it is a hemisphere.
_VAGUE = re.compile(r"(dir|direction|ref|sign|unnamed\d*)?\d?")
_ZONE = re.compile(r"(?:utm ?)?(?:zone ?)?(-?\d\d?) ?(north|south|[c-hj-np-x])?")
_ZONE_FIRST = re.compile(r"(\d\d? ?[A-Za-z]) +(\d{6}\S*)")
_ZONE_IN_HEADER = re.compile(r"(?i)utm[ _]?(?:zone[ _]?)?(\d\d? ?[a-z]?)\b")
# The northings (m) of the latitude band S, 32° to 40° N.
_BAND_S = 3.53e6, 4.44e6
# In m. A UTM zone is wider than this up to 80° of latitude.
_SITE = 100e3


def join_parts(cells: NamedCells, table: TableColumns) -> set[int]:
    """Add minutes, seconds and hemispheres to the degrees. Return the columns that were used."""
    used: set[int] = set()
    for axis in HEMISPHERES:
        degrees, fraction = table[axis], np.zeros(len(table[axis]))
        # Decimal degrees need no minutes, which can only repeat them.
        whole = degrees % 1 == 0
        for part, position in _parts_of(axis, cells).items():
            if part == "hemisphere":
                sides = _sides(cells, position, axis)
                if any(sides):
                    _refuse_empty((np.array(sides) == "") & (degrees > 0), cells, position, axis)
                degrees = _signed(degrees, sides, axis)
            elif whole.any():
                values, sides = _sixtieths(cells, position, axis)
                if part == "minutes":
                    _refuse_empty(np.isnan(values) & whole, cells, position, axis)
                fraction += np.nan_to_num(abs(values)) / (60 if part == "minutes" else 3600)
                # Within a degree of the equator, a spreadsheet keeps a sign only on the minutes.
                degrees = np.where((degrees == 0) & (values < 0), -0.0, degrees)
                degrees = _signed(degrees, sides, axis)
            else:
                continue
            used.add(position)
        table[axis] = degrees + np.copysign(fraction * whole, degrees)
    return used


def _refuse_empty(empty: NDArray[np.bool_], cells: NamedCells, position: int, axis: str) -> None:
    if empty.any():
        where = cells.where(position)(int(empty.argmax()))
        raise InputError(f"{where} has no value, so the {axis} is incomplete. Fill it in.")


def _sixtieths(cells: NamedCells, position: int, axis: str) -> tuple[Array, list[str]]:
    """Read minutes or seconds, and the hemispheres that may follow them, as in "58.1'N"."""
    column = cells.grid.columns[position]
    sides = [_side(cell[-1:].lower(), axis) for cell in column]
    digits = [
        # Below 60, a comma can only be the decimal mark.
        cell[: len(cell) - len(side)].rstrip(" '′’\"”").replace(",", ".")
        for cell, side in zip(column, sides, strict=True)
    ]
    values = to_numbers(digits, {"."}, "", cells.where(position))[0]
    if (wrong := np.flatnonzero(abs(values) > 60)).size:
        raise InputError(
            f"{cells.where(position)(int(wrong[0]))}: {column[wrong[0]]!r} is above 60, so it is "
            f"no part of the {axis}. Correct it, or rename the column."
        )
    return values, sides


def _signed(degrees: Array, sides: list[str], axis: str) -> Array:
    southern = np.array([HEMISPHERES[axis].get(side) == -1 for side in sides], bool)
    return np.where(southern, -abs(degrees), degrees)


def _parts_of(axis: str, cells: NamedCells) -> dict[str, int]:
    """Find an axis's other columns: by their headers, or else as those that follow its degrees."""
    parts: dict[str, int] = {}
    follows = ""
    known = {position: name for name, position in cells.index.items()}
    for position, title in enumerate(cells.grid.header):
        if position in known:
            follows = known[position]
            continue
        title = re.sub("[\"”]|['′’]{2}", "sec", title)
        match = _AXIS.fullmatch(key(re.sub("['′’]", "min", title)))
        assert match
        named, rest = match[1] or match[3], match[2]
        owner = ("latitude" if named.startswith("lat") else "longitude") if named else follows
        part = next((name for name, form in _PARTS.items() if form.fullmatch(rest)), "")
        given = {key(cell) for cell in cells.grid.columns[position]} - {""}
        fits = bool(given) and all(_side(cell, axis) for cell in given)
        if part == "hemisphere" and fits:
            owner = axis
        elif part == "hemisphere" and not named:
            other = next(name for name in HEMISPHERES if name != axis)
            theirs = given and all(_side(cell, other) for cell in given)
            # Numbers under NS or EW are about a sensor's components, unless they could be signs.
            numbers = all(cell.isdigit() for cell in given) and given - {"0", "1"}
            owner = "" if theirs or numbers or rest == "h" else axis
        elif not part and fits and _VAGUE.fullmatch(rest):
            part = "hemisphere"
        if part and owner == axis:
            parts.setdefault(part, position)
        follows = follows if part else ""
    return parts


def _side(cell: str, axis: str) -> str:
    """Return the hemisphere of an axis in a cell such as "S", "south" or "SW", or else ""."""
    if re.fullmatch("[ns][ew]", cell):
        cell = cell[axis == "longitude"]
    return cell if cell in HEMISPHERES[axis] else ""


def _sides(cells: NamedCells, position: int, axis: str) -> list[str]:
    column = cells.grid.columns[position]
    sides = [_side(key(cell), axis) for cell in column]
    for row, (cell, side) in enumerate(zip(column, sides, strict=True)):
        if cell and not side:
            raise InputError(
                f"{cells.where(position)(row)}: {cell[:40]!r} is no hemisphere. Write N or S for "
                "a latitude, and E or W for a longitude."
            )
    return sides


def split_off_zones(cells: NamedCells) -> None:
    """Give a zone that stands in the eastings' cells or header, as in "33T 500000", a column."""
    if "x" not in cells.index or "y" not in cells.index:
        return
    grid, eastings = cells.grid, cells.cells("x")
    inside = list(map(_ZONE_FIRST.fullmatch, eastings))
    above = _ZONE_IN_HEADER.search(grid.header[cells.index["x"]])
    if above:
        cells.stated |= {n: "" for n in "xy" if _ZONE_IN_HEADER.search(cells.stated[n])}
    if above or any(inside):
        eastings[:] = [
            match[2] if match else cell for match, cell in zip(inside, eastings, strict=True)
        ]
        cells.index["zone"], cells.stated["zone"] = len(grid.header), ""
        grid.header.append(grid.header[cells.index["x"]])
        grid.columns.append([match[1] if match else above[1] if above else "" for match in inside])


def unproject(cells: NamedCells, table: TableColumns, omissions: list[Omission]) -> set[int]:
    """Turn x and y into degrees if the table names their projection. Return the columns used.

    The metres of a single UTM zone stay, since maps and their `extent` can use them as they are.
    """
    points = np.column_stack([table["x"], table["y"], np.full(len(table["x"]), np.nan)])
    unset = placeholders(cells.cells("station"), points, geographic=False)[0][:, 0]
    unset |= (points[:, :2] == 0).all(axis=1) | np.isnan(points[:, :2]).any(axis=1)
    rows = np.flatnonzero(~unset).tolist()
    used = {cells.index[name] for name in ("epsg", "zone") if name in cells.index}
    codes = {row: _epsg(cells.cells("epsg")[row]) for row in rows} if "epsg" in cells.index else {}
    if not (codes and all(codes.values())):
        used -= {cells.index.get("epsg")}
        codes = _zones(cells, table, rows, used, omissions) if "zone" in cells.index else {}
    if not codes:
        return set()
    from pyproj import CRS, Transformer
    from pyproj.exceptions import CRSError

    # Placeholders stay as they are, and are reported with all others.
    longitude, latitude = table["x"].copy(), table["y"].copy()
    for code in set(codes.values()):
        own = [row for row in rows if codes[row] == code]
        try:
            system = CRS.from_epsg(code)
        except CRSError:
            raise InputError(
                f"{table.where(own[0])}: there is no EPSG:{code}. Correct it."
            ) from None
        if system.utm_zone and len(own) == len(rows):
            return used
        # A stated unit has been converted to metres; otherwise it is the system's own.
        scale = system.axis_info[0].unit_conversion_factor if table.units.get("x") == "m" else 1
        given = ((table[name][own] / scale).tolist() for name in "xy")
        degrees = Transformer.from_crs(system, 4326, always_xy=True).transform(*given)
        longitude[own], latitude[own] = degrees
    table["longitude"], table["latitude"] = longitude, latitude
    return used | {cells.index["x"], cells.index["y"]}


def _epsg(cell: str) -> int:
    match = re.fullmatch(r"(?:epsg)?(\d{4,6})", key(cell))
    return int(match[1]) if match else 0


def _zones(
    cells: NamedCells,
    table: TableColumns,
    rows: list[int],
    used: set[int],
    omissions: list[Omission],
) -> dict[int, int]:
    """Return the EPSG code of each row's UTM zone on WGS84; none if x and y are to stay metres."""
    position = cells.index["zone"]
    column, where = cells.cells("zone"), cells.where(position)
    found = {row: _ZONE.fullmatch(column[row].lower()) for row in rows}
    zones = {row: m for row, m in found.items() if m and 1 <= abs(int(m[1])) <= 60}
    # A column "zone" beside local metres, or with names in it, is about something else.
    if not zones or not all(1e5 < table["x"][row] < 9e5 for row in zones):
        return {}
    # Bare numbers may count the parts of a site. Across two UTM zones, eastings jump by far more.
    bare = "utm" not in key(cells.grid.header[position]) and all(column[r].isdigit() for r in zones)
    at = _parts_of("latitude", cells).get("hemisphere")
    several = len({zone[1] for zone in zones.values()}) > 1
    if bare and several and at is None and all(np.ptp(table[name][rows]) < _SITE for name in "xy"):
        return {}
    if odd := [row for row in rows if row not in zones]:
        raise InputError(
            f"{where(odd[0])}: {column[odd[0]][:40]!r} is no UTM zone. Write it like 33N."
        )
    sides = [""] * len(column)
    if at is not None:
        sides = _sides(cells, at, "latitude")
        used.add(at)
    southern = {row: _is_south(m, sides[row], table["y"][row]) for row, m in zones.items()}
    if doubtful := [row for row in rows if southern[row] is None]:
        several |= len(doubtful) < len(rows)
        remedy = "write north or south after the zone's number"
        if several and (banded := [row for row in doubtful if zones[row][2]]):
            raise InputError(
                f"{where(banded[0])}: {column[banded[0]]!r} could be the latitude band S or the "
                f"southern hemisphere. {remedy.capitalize()}."
            )
        done = "they are taken as northern" if several else "x and y are used as local metres"
        seen = "its UTM zones leave the hemisphere open"
        omissions.append(advice(table.name, seen=seen, done=done, remedy=remedy))
        if not several:
            return {}
    return {row: (32700 if southern[row] else 32600) + abs(int(m[1])) for row, m in zones.items()}


def _is_south(zone: re.Match[str], side: str, northing: float) -> bool | None:
    """Tell a zone's hemisphere from its sign, a word, or its latitude band, C to X."""
    if side or zone[2] in ("north", "south"):
        return (side or zone[2]).startswith("s")
    if zone[1].startswith("-"):
        return True
    if not zone[2] or (zone[2] == "s" and _BAND_S[0] < northing < _BAND_S[1]):
        return None
    return zone[2] == "s" or zone[2] < "n"
