"""One position for each station, and one epoch at a time for each channel, from all records."""

import dataclasses
import itertools
import math
from collections import defaultdict

import numpy as np

from noisecloud.core.errors import InputError
from noisecloud.core.geometry import METRES_PER_DEGREE, Positions
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND, iso
from noisecloud.stations.inventory import ALWAYS, FOREVER, Epoch, StationSite

# Positions closer than this are one: SAC's float32 holds a longitude to about 1 m.
_SAME_DEGREES, _SAME_METRES = 2.0, 1e-3


def merge_sites(sites: list[StationSite], omissions: list[Omission]) -> Positions:
    """Check the sites, and keep the latest position of each label."""
    by_label: dict[str, list[StationSite]] = defaultdict(list)
    for site in map(_checked, sites):
        by_label[site.label].append(site)
    kinds = {site.geographic: site for site in sites if _placed(site)}
    if len(kinds) == 2:
        raise InputError(
            f"{kinds[True].origin} has latitude and longitude, but {kinds[False].origin} has x "
            "and y. Give all stations in one of the two."
        )
    latest = {label: _latest(group, omissions) for label, group in by_label.items()}
    chosen = {label: site for label, site in latest.items() if not site.implied}
    for label, site in latest.items():
        if site.implied:
            parent = label.rpartition(".")[0]
            if parent not in chosen or not _placed(chosen[parent]):
                chosen[parent] = site
            elif _placed(site) and (
                _apart(site, chosen[parent]) or abs(site.elevation - chosen[parent].elevation) > 1
            ):
                chosen[label] = site
    east, north, up = np.array([site[1:4] for site in chosen.values()], float).reshape(-1, 3).T
    columns = {"latitude": north, "longitude": east} if True in kinds else {"x": east, "y": north}
    if not kinds:
        columns = {}
    return Positions(tuple(chosen), columns | ({} if np.isnan(up).all() else {"elevation": up}))


def _placed(site: StationSite) -> bool:
    return not math.isnan(site.east + site.north)


def _checked(site: StationSite) -> StationSite:
    where = f"{site.origin}: {site.label}"
    if math.isnan(site.east) != math.isnan(site.north) or any(map(math.isinf, site[1:4])):
        raise InputError(f"{where} lacks one of its coordinates. Give both as numbers, or neither.")
    if not site.geographic or not _placed(site):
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


def _latest(sites: list[StationSite], omissions: list[Omission]) -> StationSite:
    placed = [site for site in sites if _placed(site)] or sites
    last = max(placed, key=lambda site: (site.start, not math.isnan(site.elevation)))
    for other in placed:
        # Within one StationXML, a slip at one station must not stop the work on all others.
        rival = other.start in (ALWAYS, last.start) and other.origin != last.origin
        if rival and _apart(other, last) and (other.start == ALWAYS or not last.implied):
            raise InputError(
                f"{last.label} has two positions, {_apart(other, last):,.0f} m apart: in "
                f"{last.origin} and in {other.origin}. Keep one, or give each its own code."
            )
    moved = max(_apart(site, last) for site in placed)
    if moved:
        reason = (
            f"its position changes by {moved:,.0f} m; the latest, in {last.origin}, "
            "is used throughout. For another, leave the later epochs out of `stations`"
        )
        omissions.append(Omission("choice", last.label, reason))
    return last._replace(implied=all(site.implied for site in sites))


def merge_epochs(epochs: list[Epoch], omissions: list[Omission]) -> dict[str, list[Epoch]]:
    """Return each channel's epochs, sorted and without overlaps."""
    by_channel: dict[str, list[Epoch]] = defaultdict(list)
    for epoch in dict.fromkeys(epochs):
        if epoch.start < epoch.end:
            by_channel[epoch.seed_id].append(epoch)
        elif epoch.start > epoch.end:
            reason = "an epoch that ends before it starts is not used; correct its dates"
            omissions.append(Omission("choice", epoch.seed_id, reason))
    return {seed_id: _timeline(group, omissions) for seed_id, group in by_channel.items()}


def _timeline(epochs: list[Epoch], omissions: list[Omission]) -> list[Epoch]:
    epochs.sort(key=lambda epoch: (-epoch.start, epoch.end))
    edges = sorted({time for epoch in epochs for time in (epoch.start, epoch.end)})
    result: list[Epoch] = []
    for start, end in itertools.pairwise(edges):
        covering = [epoch for epoch in epochs if epoch.start <= start and end <= epoch.end]
        if not covering:
            # Many files end an epoch at 23:59:59 and start the next at midnight.
            if end - start <= SECOND:
                result[-1] = dataclasses.replace(result[-1], end=end)
            continue
        merged, conflict = _combined(covering)
        if conflict and end - start > SECOND:
            since = "" if start == ALWAYS else f" from {iso(start)}"
            until = "" if end == FOREVER else f" until {iso(end)}"
            reason = f"epochs that disagree overlap{since}{until}; the one that starts last is used"
            omissions.append(Omission("choice", merged.seed_id, reason))
        if result and result[-1] == dataclasses.replace(merged, start=result[-1].start, end=start):
            start = result.pop().start
        result.append(dataclasses.replace(merged, start=start, end=end))
    return result


def _combined(epochs: list[Epoch]) -> tuple[Epoch, bool]:
    """Fill what the first epoch lacks from the others, as RESP files need; report a conflict."""
    turned = [e for e in epochs if e.azimuth is not None or e.dip is not None]
    gauged = [e for e in epochs if e.response or e.sensitivity]
    gauged.sort(key=lambda epoch: (-epoch.start, not epoch.response))
    angles, gain = (turned or epochs)[0], (gauged or epochs)[0]
    conflict = any((e.azimuth, e.dip) != (angles.azimuth, angles.dip) for e in turned) or any(
        not math.isclose(e.sensitivity or 0, gain.sensitivity or 0, rel_tol=1e-4)
        or (e.response and gain.response and e.response != gain.response)
        for e in gauged
    )
    return dataclasses.replace(gain, azimuth=angles.azimuth, dip=angles.dip), conflict
