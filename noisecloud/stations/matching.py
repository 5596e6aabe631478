"""Which stations and channels of the metadata are those of the data.

Codes that are equal always match. Others match where no second match is possible, with advice.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from noisecloud.core.errors import listed
from noisecloud.core.labels import StationNames, aliases, plain, station_of
from noisecloud.core.omissions import Omission, advice
from noisecloud.stations.inventory import (
    ALWAYS,
    ANY,
    FOREVER,
    Epoch,
    Period,
    RawMetadata,
    StationSite,
)
from noisecloud.stations.merge import merge_epochs
from noisecloud.stations.sites import current, differs, placed, without_placeholders

UNLISTED = "`stations` does not list it"
_TAKEN, _SILENCE = "no other fits, so it is taken", "if that is wrong, correct `stations`"


def _overlap(a: Period, b: Period) -> bool:
    return a[0] < b[1] and b[0] < a[1]


def _location(label: str) -> str:
    return label[len(station_of(label)) + 1 :]


def _shown(locations: Iterable[str]) -> str:
    return listed(sorted(repr(code) if code else "blank" for code in locations))


class StationMatcher:
    """Looks the data's labels up in the metadata, and checks only what it finds.

    recorded: for each NET.STA.LOC.CHA of the data, the period that it covers.
    """

    def __init__(
        self, records: RawMetadata, labels: Collection[str], recorded: Mapping[str, Period]
    ) -> None:
        self._records, self._labels = records, set(labels)
        self._notes: list[Omission] = []
        self._read = list(records.omissions)
        # The metadata's labels and channels that were taken, and its stations that have data.
        self._taken: set[str] = set()
        self._heard: set[str] = set()
        # Each of these three is by station: NET.STA, or STA where no network is given.
        self._sites: dict[str, list[StationSite]] = defaultdict(list)
        for site in without_placeholders(records.sites, self._read):
            self._sites[station_of(site.label)].append(site)
        self._epochs: dict[str, list[Epoch]] = defaultdict(list)
        for epoch in records.epochs:
            self._epochs[
                station_of(epoch.seed_id.rpartition(".")[0]).removeprefix(f"{ANY}.")
            ].append(epoch)
        self._recorded: dict[str, dict[str, Period]] = defaultdict(dict)
        for seed_id, period in recorded.items():
            self._recorded[seed_id.rsplit(".", 2)[0]][seed_id] = period
        self._names = StationNames(labels)
        self._near: dict[str, list[str]] = defaultdict(list)
        owned = {name for label in labels for name in aliases(label)}
        for name in self._sites:
            for station in self._names.fitting(name):
                # The exact name of one station is no misspelling of another.
                if name not in owned or aliases(name)[2] == aliases(station)[2]:
                    self._near[station].append(name)

    def names(self, label: str) -> list[str]:
        """Return the metadata's names for a station: NET.STA, STA, or else the one that is near."""
        station = station_of(label)
        exact = [
            name for name in dict.fromkeys([station, *aliases(label)[1:]]) if name in self._sites
        ]
        near = [name for name in self._near.get(station, ()) if name not in exact]
        if len(near) != 1 or any(placed(site) for name in exact for site in self._sites[name]):
            self._heard.update(exact)
            return exact
        self._heard.update(exact + near)
        if aliases(near[0])[2] != aliases(station)[2]:
            seen = f"`stations` spells it {near[0]!r}"
        else:
            ours, theirs = (name.rpartition(".")[0] or "empty" for name in (station, near[0]))
            seen = f"its network code is {ours} in the data, and {theirs} in `stations`"
        self._notes.append(advice(label, seen=seen, done=_TAKEN, remedy=_SILENCE))
        return exact + near

    def epochs(self, seed_id: str, *, tell: bool) -> list[Epoch]:
        """Return a channel's epochs, sorted and without overlaps. tell: give advice on them."""
        station, location, code = seed_id.rsplit(".", 2)
        label, recorded = f"{station}.{location}".removesuffix("."), self._recorded[station]
        known = [epoch for name in self.names(label) for epoch in self._epochs.get(name, ())]
        by_location: dict[str, list[Epoch]] = defaultdict(list)
        for epoch in known:
            _, own, channel = epoch.seed_id.rsplit(".", 2)
            if plain(channel) == plain(code):
                by_location[own].append(epoch)
        period = recorded[seed_id]
        timely = {
            own
            for own, epochs in by_location.items()
            if any(_overlap((epoch.start, epoch.end), period) for epoch in epochs)
        }
        # Other sensors of this code that record at the same time need locations of their own.
        rivals = {
            other.split(".")[2]
            for other, theirs in recorded.items()
            if other != seed_id and other.endswith(f".{code}") and _overlap(period, theirs)
        }
        exact = [own for own in (location, ANY) if own in by_location]
        free, notes = timely - rivals, []
        if not timely.intersection(exact) and len(free) == 1 and rivals <= timely:
            exact = list(free)
            notes.append(self._other_location(label, free))
        elif known and not exact:
            offered = sorted({epoch.seed_id.split(".", 2)[2].lstrip(".") for epoch in known})
            offered.sort(key=lambda name: not name.endswith(code))
            notes.append(
                advice(
                    seed_id,
                    seen=f"no one channel fits it in `stations`, which has {listed(offered, 6)}",
                    done="it has no orientation or response from there",
                    remedy="give it an entry with its own location and channel codes",
                )
            )
        epochs = (
            next(iter(merge_epochs(by_location[exact[0]], notes).values()), []) if exact else []
        )
        if tell:
            self._notes += notes
            self._taken.update(epoch.seed_id for epoch in epochs)
        return epochs

    def site(
        self, label: str, channels: Sequence[str] = (), period: Period = (ALWAYS, FOREVER)
    ) -> StationSite | None:
        """Return where a label stood during `period`; None if the metadata do not list it.

        channels: the metadata's codes of its channels, the foremost first.
        """
        sites = [site for name in self.names(label) for site in self._sites[name]]
        location = _location(label)
        here = [site for site in sites if _location(site.label) == location]
        whole = [site for site in sites if not _location(site.label) and not site.seed_id]
        of_channels = [[site for site in sites if site.seed_id == one] for one in channels]
        of_channels.append([site for site in here if site.seed_id])
        stated = [[site for site in here if not site.seed_id], whole]
        timely = [
            group
            for group in of_channels
            if any(placed(site) and _overlap((site.start, site.end), period) for site in group)
        ]
        own = self._first_placed(timely, period, self._notes)
        station = self._first_placed(stated, period, [] if own else self._notes)
        if own and station and not differs(own, station):
            self._taken.add(own.label)
            own = None
        # Any channel tells where its station is; a row for one location tells only of that.
        rest = [*of_channels, [site for site in sites if site.seed_id]]
        found = own or station or self._first_placed(rest, period, self._notes)
        found = found or next((site for group in (*stated, *rest) for site in group), None)
        others = {site.label for site in sites} - self._labels
        # Like channels, two of the data's locations cannot share one of the metadata's.
        if not found and len(others) == 1 and self._lacking(label, sites) == 1:
            self._notes.append(self._other_location(label, map(_location, others)))
            found = current([site for site in sites if site.label in others], self._notes, period)
        if found:
            self._taken.update([found.label], (site.label for site in here + whole))
        return found

    def why_unlisted(self, label: str) -> str:
        """Name what does not fit, for a label without a site."""
        if locations := {
            _location(s.label) for name in self.names(label) for s in self._sites[name]
        }:
            return f"{UNLISTED} under its location code, only under {_shown(locations)}"
        if near := self._near.get(station_of(label)):
            return f"{UNLISTED}, and its name could mean any of {listed(near)}"
        if foreign := self._foreign.get(station_of(label)):
            networks = sorted({name.rpartition(".")[0] or name for name in foreign})
            return f"{UNLISTED} under its network code, only under {listed(networks)}"
        return UNLISTED

    def is_named(self, label: str) -> bool:
        """Whether the metadata have this station's code, in any network."""
        return station_of(label) in self._near or station_of(label) in self._foreign

    def without_data(self) -> list[str]:
        """Return the metadata's stations that no label has been matched to."""
        return [
            name
            for name in dict.fromkeys([*self._sites, *self._records.others])
            if name not in self._heard
        ]

    def omissions(self) -> list[Omission]:
        """Return what there is to say of the files, and of the stations that were matched."""
        listed_ones = {site.label for site in self._records.sites}
        unused = (listed_ones | {epoch.seed_id for epoch in self._records.epochs}) - self._taken
        return list(dict.fromkeys([o for o in self._read if o.subject not in unused] + self._notes))

    @functools.cached_property
    def _foreign(self) -> dict[str, list[str]]:
        """For each of the data's stations, the names that fit it if networks are ignored."""
        found = defaultdict(list)
        others = (n for n in self._records.others if self._names.may_fit(n.rpartition(".")[2]))
        for name in dict.fromkeys([*self._sites, *others]):
            for station in self._names.fitting(name, any_network=True):
                found[station].append(name)
        return found

    def _lacking(self, label: str, sites: Sequence[StationSite]) -> int:
        """Count the labels of this station whose location has no site."""
        given = {_location(site.label) for site in sites}
        same = (other for other in self._labels if station_of(other) == station_of(label))
        return sum(_location(other) not in given for other in same)

    @staticmethod
    def _first_placed(
        groups: Iterable[Sequence[StationSite]], period: Period, notes: list[Omission]
    ) -> StationSite | None:
        found = next((group for group in groups if any(map(placed, group))), None)
        return current(found, notes, period) if found else None

    @staticmethod
    def _other_location(label: str, theirs: Iterable[str]) -> Omission:
        ours = _shown([_location(label)])
        seen = f"its location code is {ours} in the data, and {_shown(theirs)} in `stations`"
        return advice(label, seen=seen, done=_TAKEN, remedy=_SILENCE)
