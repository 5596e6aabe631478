"""Which channels a centre has, and their StationXML."""

import fnmatch
import itertools
import logging
import math
import re
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.geometry import METRES_PER_DEGREE
from noisecloud.core.times import DAY, end_ns, iso, start_ns
from noisecloud.fdsn.client import Client, Reply, RequestLine
from noisecloud.fdsn.sds import Archive
from noisecloud.fdsn.settings import DownloadSettings
from noisecloud.stations.files import MOST_RESPONSE_BYTES
from noisecloud.stations.inventory import Epoch
from noisecloud.stations.stationxml import read_xml, stations_in
from noisecloud.tables.text import decode, read_text

log = logging.getLogger(__name__)

MOST_CHANNEL_DAYS = 2_000_000
_SENSORS = ("HH", "BH", "EH", "SH", "DP", "EP", "GP")
# Codes become parts of paths and of request lines.
_SAFE = re.compile(r"[\w-]{1,8}\.[\w-]{1,8}\.[\w-]{0,8}\.\w{1,8}", re.ASCII)


class OfferedChannel(NamedTuple):
    """An epoch that the centre offers, and whether it needs a login.

    places: the latitude and longitude of its station and of itself, as far as they are given.
    """

    epoch: Epoch
    closed: bool
    places: tuple[tuple[float, float], ...]


def _parse(body: bytes) -> tuple[bytes, list[OfferedChannel]]:
    name = "the centre's StationXML"
    try:
        text = decode(body, name)
        details = []
        for network, station in stations_in(text, name):
            for node in station.iterfind("Channel"):
                states = (part.get("restrictedStatus") for part in (node, station, network))
                places = tuple(filter(None, map(_position, (station, node))))
                details.append((next(filter(None, states), "open") == "closed", places))
            station.clear()
        epochs = read_xml(text, name).epochs
    except InputError as error:
        raise ValueError(str(error)) from None
    return body, [OfferedChannel(one, *more) for one, more in zip(epochs, details, strict=True)]


def _position(node: ElementTree.Element) -> tuple[float, float] | None:
    try:
        return float(node.findtext("Latitude", "")), float(node.findtext("Longitude", ""))
    except ValueError:
        return None


def _inside(settings: DownloadSettings, latitude: float, longitude: float) -> bool:
    """Whether a place lies in `region` or `around`, on a sphere as for the services."""
    if settings.region:
        west, east, south, north = settings.region
        width = east - west + 360 * (east < west)
        return south <= latitude <= north and (longitude - west) % 360 <= width
    if settings.around:
        north, east, radius = settings.around
        a, b, apart = map(math.radians, (north, latitude, longitude - east))
        half = math.sin((b - a) / 2) ** 2 + math.cos(a) * math.cos(b) * math.sin(apart / 2) ** 2
        return math.degrees(2 * math.asin(min(half, 1) ** 0.5)) * METRES_PER_DEGREE <= radius + 1
    return True


def _period(settings: DownloadSettings) -> tuple[int, int]:
    return start_ns(settings.start), min(end_ns(settings.end), time.time_ns())


def _place(settings: DownloadSettings) -> dict[str, float]:
    if settings.region:
        keys = ("minlongitude", "maxlongitude", "minlatitude", "maxlatitude")
        return dict(zip(keys, settings.region, strict=True))
    if settings.around:
        north, east, radius = settings.around
        degrees = round(min(180, radius / METRES_PER_DEGREE), 7)
        return {"latitude": north, "longitude": east, "maxradius": degrees}
    return {}


def find_channels(client: Client) -> tuple[list[OfferedChannel], list[str]]:
    """Return the channels that match the settings, and the codes that are unfit for a path."""
    settings = client.settings
    start, end = _period(settings)
    if start >= end:
        raise InputError(f"download: start = {iso(start)} lies in the future. Give a past date.")
    patterns = [settings.network, settings.station, settings.location]
    patterns.append(settings.channel or tuple(f"{sensor}?" for sensor in _SENSORS))
    lines = [RequestLine(".".join(codes), start, end) for codes in itertools.product(*patterns)]
    options = {"level": "channel", **_place(settings)}
    found: dict[OfferedChannel, None] = {}
    for _, reply in client.ask("station", options, lines, _parse):
        if reply.outcome in ("failed", "restricted"):
            raise NoisecloudError(
                f"{settings.centre} gives no list of channels: {reply.reason}. Check `centre` "
                "and the connection, and try again."
            )
        found |= dict.fromkeys(reply.content[1] if reply.content else [])
    unfit = {c.epoch.seed_id for c in found if not _SAFE.fullmatch(c.epoch.seed_id)}
    channels = [
        channel
        for channel in found
        if channel.epoch.seed_id not in unfit
        and max(channel.epoch.start, start) < min(channel.epoch.end, end)
        # GeoNet's service passes over the geographic keys of a POST.
        and (not channel.places or any(_inside(settings, *place) for place in channel.places))
        and all(
            any(fnmatch.fnmatchcase(code.upper() or "--", pattern) for pattern in choices)
            for code, choices in zip(channel.epoch.seed_id.split("."), patterns, strict=True)
        )
    ]
    if not channels:
        asked = ".".join(",".join(choices) for choices in patterns)
        raise InputError(
            f"{settings.centre} has no channel {asked} from {iso(start)} to {iso(end)}"
            f"{' in that region' if len(options) > 1 else ''}. Check the codes and the dates, or "
            "try the centre that holds this network."
        )
    return channels, sorted(unfit)


def channel_days(
    channels: Sequence[OfferedChannel], settings: DownloadSettings
) -> dict[RequestLine, bool]:
    """Return the wanted part of each channel-day, and whether it needs a login."""
    start, end = _period(settings)
    spans = [(c, max(c.epoch.start, start), min(c.epoch.end, end)) for c in channels]
    count = sum(math.ceil((last - first) / DAY) for _, first, last in spans)
    if count > MOST_CHANNEL_DAYS:
        raise InputError(
            f"download: that is {count:,} channel-days, above the limit of "
            f"{MOST_CHANNEL_DAYS:,}. Choose fewer stations or a shorter period."
        )
    days: dict[tuple[str, int], tuple[int, int, bool]] = {}
    for channel, first, last in spans:
        for midnight in range(first // DAY * DAY, last, DAY):
            key = channel.epoch.seed_id, midnight
            low, high, closed = days.get(key, (midnight + DAY, midnight, True))
            low, high = min(low, max(first, midnight)), max(high, min(last, midnight + DAY))
            days[key] = low, high, closed and channel.closed
    keys = days if settings.channel else _best_sensors(days)
    return {RequestLine(key[0], *days[key][:2]): days[key][2] for key in sorted(keys)}


def _best_sensors(days: dict[tuple[str, int], tuple[int, int, bool]]) -> Iterator[tuple[str, int]]:
    sites: dict[tuple[str, int], list[str]] = defaultdict(list)
    for seed_id, midnight in days:
        sites[seed_id.rpartition(".")[0], midnight].append(seed_id)
    for (_, midnight), seed_ids in sites.items():
        best = min(_SENSORS.index(seed_id[-3:-1].upper()) for seed_id in seed_ids)
        yield from ((code, midnight) for code in seed_ids if code[-3:-1].upper() == _SENSORS[best])


def _summary(epoch: Epoch) -> tuple[object, ...]:
    return epoch.seed_id, epoch.start, epoch.end, epoch.azimuth, epoch.dip


def _stored(path: Path) -> list[Epoch]:
    if not path.is_file():
        return []
    try:
        return read_xml(read_text(path, limit=MOST_RESPONSE_BYTES), str(path)).epochs
    except InputError as error:
        log.warning("%s It is fetched again.", error)
        return []


def update_station(client: Client, archive: Archive, offered: Sequence[Epoch]) -> Reply | None:
    """Fetch a station's StationXML, unless the file agrees with what the centre offers now.

    The request also covers what the file holds, so that earlier downloads keep their metadata.
    """
    network, station, *_ = offered[0].seed_id.split(".")
    path = archive.root / "stations" / f"{network}.{station}.xml"
    stored = [epoch for epoch in _stored(path) if _SAFE.fullmatch(epoch.seed_id)]
    gains = {_summary(epoch): epoch.sensitivity for epoch in stored}
    if all(
        _summary(epoch) in gains and epoch.sensitivity in (None, gains[_summary(epoch)])
        for epoch in offered
    ):
        return None
    if client.settings.dry_run:
        return Reply("missing")
    both = [*stored, *offered]
    # Services refuse dates far outside the age of digital records.
    start = max(min(epoch.start for epoch in both), -60 * 365 * DAY)
    end = min(max(epoch.end for epoch in both), max(end_ns(client.settings.end), time.time_ns()))
    lines = [
        RequestLine(seed_id, start, end) for seed_id in sorted({epoch.seed_id for epoch in both})
    ]
    replies = [reply for _, reply in client.ask("station", {"level": "response"}, lines, _parse)]
    problem = next((r for r in replies if r.outcome not in ("data", "no data")), None)
    bodies = [reply.content[0] for reply in replies if reply.content]
    if problem or not bodies:
        return problem or replies[0]
    content = bodies[0] if len(bodies) == 1 else _joined(bodies)
    archive.write(path, content)
    return Reply("data", content=len(content))


def _joined(bodies: Sequence[bytes]) -> bytes:
    """Put the networks of several StationXML documents into the first."""
    first, *others = (ElementTree.fromstring(decode(body, "StationXML").strip()) for body in bodies)
    first.extend(network for other in others for network in other.iterfind("{*}Network"))
    return ElementTree.tostring(first, "utf-8", xml_declaration=True)
