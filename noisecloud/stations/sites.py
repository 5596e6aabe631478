"""Where a station stood while it recorded, from all the positions that its metadata give."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import METRES_PER_DEGREE, Positions, placeholders
from noisecloud.core.labels import station_of
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.times import SECOND
from noisecloud.stations.inventory import ALWAYS, FOREVER, Period, StationSite

# Positions closer than this are one: SAC's float32 holds a longitude to about 1 m.
_SAME_DEGREES, _SAME_METRES = 2.0, 1e-3
# A day's file may reach a little into the next epoch, which does not make that its place.
_BRIEF = 3600 * SECOND


def without_placeholders(sites: list[StationSite], omissions: list[Omission]) -> list[StationSite]:
    """Make positions such as 0, 0 and -9999 unknown."""
    result = []
    for geographic in dict.fromkeys(site.geographic for site in sites):
        same = [site for site in sites if site.geographic == geographic]
        given = np.array([site[1:4] for site in same], float)
        unset, notes = placeholders([site.label for site in same], given, geographic=geographic)
        omissions += notes
        for row in np.flatnonzero(unset.any(axis=1)):
            east, north, up = np.where(unset[row], np.nan, given[row]).tolist()
            same[row] = same[row]._replace(east=east, north=north, elevation=up)
        result += same
    return result


def every_position(sites: list[StationSite], omissions: list[Omission]) -> Positions:
    """Return the latest position of each station, and of each location that lies away from it."""
    stated: dict[str, list[StationSite]] = defaultdict(list)
    of_channels: dict[str, list[StationSite]] = defaultdict(list)
    for site in without_placeholders(sites, omissions):
        (of_channels if site.seed_id else stated)[site.label].append(site)
    chosen = {label: current(group, omissions) for label, group in stated.items()}
    # The blank location comes first, since it shares the station's label.
    for label in sorted(of_channels, key=lambda label: label != station_of(label)):
        site, station = current(of_channels[label], omissions), station_of(label)
        if station not in chosen or not placed(chosen[station]):
            chosen[station] = site
        elif differs(site, chosen[station]) and (label == station or label not in stated):
            chosen[label] = site
    return as_positions(chosen)


def as_positions(chosen: Mapping[str, StationSite]) -> Positions:
    """Put the sites of some labels into columns."""
    kinds = {site.geographic: site for site in chosen.values() if placed(site)}
    if len(kinds) == 2:
        raise InputError(
            f"{kinds[True].origin} has latitude and longitude, but {kinds[False].origin} has x "
            "and y. Give all stations in one of the two."
        )
    east, north, up = np.array([site[1:4] for site in chosen.values()], float).reshape(-1, 3).T
    columns = {"latitude": north, "longitude": east} if True in kinds else {"x": east, "y": north}
    if not kinds:
        columns = {}
    return Positions(tuple(chosen), columns | ({} if np.isnan(up).all() else {"elevation": up}))


def placed(site: StationSite) -> bool:
    """Whether a site has any coordinate."""
    return not (math.isnan(site.east) and math.isnan(site.north))


def differs(channel: StationSite, station: StationSite) -> bool:
    """Whether a channel has a position of its own, beyond the rounding of its station's."""
    higher = abs(channel.elevation - station.elevation) > 1
    return placed(channel) and (bool(_apart(channel, station)) or higher)


def current(
    sites: Sequence[StationSite], omissions: list[Omission], period: Period = (ALWAYS, FOREVER)
) -> StationSite:
    """Return the latest of one label's sites among those that it had during `period`."""
    known = [site for site in sites if placed(site)] or sites
    overlaps = [min(site.end, period[1]) - max(site.start, period[0]) for site in known]
    # With no site in the period, that leaves the nearest in time.
    least = min(_BRIEF, max(overlaps))
    held = [_checked(site) for site, time in zip(known, overlaps, strict=True) if time >= least]
    last = max(held, key=lambda site: (site.start, not math.isnan(site.elevation)))
    for other in held:
        # Within one StationXML, a slip at one station must not stop the work on all others.
        rival = other.start in (ALWAYS, last.start) and other.origin != last.origin
        if rival and _apart(other, last) and (other.start == ALWAYS or not last.seed_id):
            raise InputError(
                f"{last.label} has two positions, {_apart(other, last):,.0f} m apart: in "
                f"{last.origin} and in {other.origin}. Keep one, or give each its own code, or "
                "its `start` and `end`."
            )
    # A site without an end gives way to the next.
    since = max((site.start for site in held if site.start <= period[0]), default=ALWAYS)
    if moved := max(_apart(site, last) for site in held if site.start >= since):
        omissions.append(
            advice(
                last.label,
                seen=f"its position changes by {moved:,.0f} m",
                done=f"the latest, in {last.origin}, is used throughout",
                remedy="for another, set `end` before the move",
            )
        )
    return last


def _checked(site: StationSite) -> StationSite:
    where = f"{site.origin}: {site.label}"
    if math.isnan(site.east) != math.isnan(site.north) or any(map(math.isinf, site[1:4])):
        raise InputError(f"{where} lacks one of its coordinates. Give both as numbers, or neither.")
    if not site.geographic or not placed(site):
        return site
    if abs(site.north) > 90 or not -180 <= site.east <= 360:
        swapped = abs(site.east) <= 90 and -180 <= site.north <= 360
        fix = "They look swapped: exchange them." if swapped else "Name metres x and y instead."
        raise InputError(
            f"{where} has latitude {site.north:g} and longitude {site.east:g}, which is not on "
            f"the Earth. {fix}"
        )
    return site._replace(east=site.east - 360) if site.east > 180 else site


def _apart(a: StationSite, b: StationSite) -> float:
    """Return the rough distance between two sites in m, or 0 if they count as one."""
    east, north = a.east - b.east, a.north - b.north
    if a.geographic:
        east = ((east + 180) % 360 - 180) * math.cos(math.radians(a.north))
    distance = math.hypot(east, north) * (METRES_PER_DEGREE if a.geographic else 1)
    return distance if distance > (_SAME_DEGREES if a.geographic else _SAME_METRES) else 0.0
