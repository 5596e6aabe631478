"""One station's recordings, and how each block's Z, N and E are made from them."""

import bisect
import collections
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND
from noisecloud.stations.inventory import ALWAYS, FOREVER
from noisecloud.stations.reading import Epoch, Metadata
from noisecloud.stations.response import velocity_response
from noisecloud.waveforms.channels import (
    NOMINAL,
    UNSELECTED,
    code_of,
    is_seismic,
    label_of,
    rank,
    wanted,
)
from noisecloud.waveforms.grid import Grid
from noisecloud.waveforms.orientation import Angles, orient
from noisecloud.waveforms.recipe import Files, Part, Rules, Term
from noisecloud.waveforms.settings import WaveformSettings

#: For each `quantity`: how metadata writes its unit, and how results do.
UNITS = {
    "displacement": ("M", "m"),
    "velocity": ("M/S", "m s-1"),
    "acceleration": ("M/S**2", "m s-2"),
    "pressure": ("PA", "Pa"),
}
# N and E come from one sensor, so that they can be rotated; Z may come from another.
_GROUPS = (("Z",), ("N", "E"))


class Track:
    """The files of one recorded channel, each with one of its spans, in order of time."""

    def __init__(self, seed_id: str, files: Files, metadata: Metadata | None) -> None:
        self.seed_id = seed_id
        self.files = files = sorted(files, key=lambda file: file[1].start)
        self._starts = [span.start for _, span in files]
        ends = [span.end for _, span in files]
        self._ends = list(itertools.accumulate(ends, max))
        self._nested = ends != self._ends
        self.epochs = metadata.epochs(seed_id) if metadata else []
        self._headers: list[tuple[int, Angles]] = []
        for entry, span in files:
            angles = (entry.site.azimuth, entry.site.dip) if entry.site else (None, None)
            if not self._headers or self._headers[-1][1] != angles:
                self._headers.append((span.start if self._headers else ALWAYS, angles))

    def changes(self) -> set[int]:
        """Return the instants at which the metadata changes."""
        limits = {limit for epoch in self.epochs for limit in (epoch.start, epoch.end)}
        return limits | {start for start, _ in self._headers}

    def epoch(self, ns: int) -> Epoch | None:
        """Return the epoch that holds an instant."""
        return next((epoch for epoch in self.epochs if epoch.start <= ns < epoch.end), None)

    def angles(self, ns: int) -> Angles:
        """Return the orientation at an instant: from the station file, else from SAC headers."""
        epoch = self.epoch(ns)
        if epoch and (epoch.azimuth is not None or epoch.dip is not None):
            return epoch.azimuth, epoch.dip
        return self._headers[bisect.bisect(self._headers, ns, key=lambda at: at[0]) - 1][1]

    def within(self, first: int, end: int) -> Files:
        """Return the spans that reach into a period."""
        found = self.files[bisect.bisect(self._ends, first) : bisect.bisect_left(self._starts, end)]
        return [file for file in found if file[1].end > first] if self._nested else found

    def coverage(self, grid: Grid, lowest: int, highest: int) -> dict[int, float]:
        """Return the share that has records of each block, within limits, that has a sample."""
        shares: dict[int, float] = {}
        length, sample = grid.block_ns, grid.block_ns // grid.samples
        for (_, span), counted in zip(self.files, [ALWAYS, *self._ends], strict=False):
            start, end, filled = max(span.start, counted), span.end, span.filled
            if start >= end:
                continue
            first, last = (
                (start + sample - 1) // length,
                (end - int(SECOND / span.rate) + 2) // length,
            )
            for block in range(max(first, lowest), min(last, highest) + 1):
                inside = length
                if first == last:
                    inside = end - start
                elif not first < block < last:
                    inside = min(end, (block + 1) * length) - max(start, block * length)
                shares[block] = shares.get(block, 0.0) + filled * inside / length
        return shares


class ChannelSelection(NamedTuple):
    """How a block's output channels are made, from which recorded ones, and what to say of it."""

    parts: dict[str, tuple[Part, ...]]
    used: tuple[str, ...]
    notes: tuple[Omission, ...]


class Station:
    """Chooses sensors, orientations and responses. A block's choice rests on its own data only."""

    def __init__(self, tracks: Sequence[Track], settings: WaveformSettings, rules: Rules) -> None:
        self.tracks = {track.seed_id: track for track in sorted(tracks, key=lambda t: t.seed_id)}
        self._settings, self._rules = settings, rules
        self.whole = not any(entry.gone for track in tracks for entry, _ in track.files)
        changes = {ns for track in tracks for ns in track.changes()}
        self._changes = sorted(changes - {ALWAYS, FOREVER})
        self._sensors = {seed_id: code_of(seed_id)[:-1] for seed_id in self.tracks}
        self._several = len(set(self._sensors.values())) > 1
        self._made: dict[object, ChannelSelection] = {}

    def select(self, block: int, shares: dict[str, float]) -> ChannelSelection:
        """Decide a block, given the share of it that each recorded channel covers."""
        first = end = 0
        if self._changes:
            length, margin = self._rules.grid.block_ns, self._rules.margin
            first = bisect.bisect_right(self._changes, block * length - margin)
            end = bisect.bisect_left(self._changes, (block + 1) * length + margin)
        thin = self._thin(shares) if self._several else frozenset()
        key = (tuple(shares), first, end, thin)
        if key not in self._made:
            # Each interval is judged at its start; the outer ones are left open.
            probes = [ALWAYS, *self._changes][first : end + 1]
            limits = [ALWAYS, *self._changes[first:end], FOREVER]
            intervals = list(zip(probes, limits, limits[1:], strict=False))
            self._made[key] = self._choose(tuple(shares), intervals, thin)
        return self._made[key]

    def _thin(self, shares: dict[str, float]) -> frozenset[tuple[str, str]]:
        """Find the (sensor, group) that cover under half as much as another sensor does."""
        totals: dict[tuple[str, str], float] = collections.defaultdict(float)
        for seed_id, share in shares.items():
            role = NOMINAL.get(code_of(seed_id)[-1:])
            for group in "ZN" if role is None else "Z" if role == "Z" else "N":
                key = self._sensors[seed_id], group
                totals[key] = max(totals[key], share)
        best = {g: max((v for k, v in totals.items() if k[1] == g), default=0) for g in "ZN"}
        return frozenset(key for key, total in totals.items() if total < best[key[1]] / 2)

    def _choose(
        self,
        present: tuple[str, ...],
        intervals: list[tuple[int, int, int]],
        thin: frozenset[tuple[str, str]],
    ) -> ChannelSelection:
        sensors: dict[str, list[str]] = {}
        for seed_id in present:
            sensors.setdefault(self._sensors[seed_id], []).append(seed_id)
        notes: list[Omission] = []
        offers = {name: self._offer(ids, intervals, notes) for name, ids in sensors.items()}
        priority = self._settings.priority
        parts: dict[str, tuple[Part, ...]] = {}
        for group in _GROUPS:
            able = [name for name, offer in offers.items() if set(group) & set(offer)]
            able.sort(key=lambda name: ((name, group[0]) in thin, rank(name, priority), name))
            if not able:
                continue
            best, *others = able
            parts |= {out: offers[best][out] for out in group if out in offers[best]}
            if others:
                first = all(rank(best, priority) <= rank(name, priority) for name in others)
                reason = f"{best} was taken for {' and '.join(group)}, not {', '.join(others)}: "
                reason += "see `priority`" if first else "it has over twice the data"
                notes.append(Omission("choice", label_of(present[0]), reason))
        used = {term.seed_id for found in parts.values() for part in found for term in part.terms}
        return ChannelSelection(parts, tuple(sorted(used)), tuple(dict.fromkeys(notes)))

    def _offer(
        self, ids: list[str], intervals: list[tuple[int, int, int]], notes: list[Omission]
    ) -> dict[str, tuple[Part, ...]]:
        """Return the output channels that one sensor can make."""
        asked = {out for seed_id in ids for out in wanted(seed_id, self._settings.channels)}
        sensor = f"{ids[0].rpartition('.')[0]}.{self._sensors[ids[0]]}?"
        # A hydrophone or an unnamed channel has no direction; HHX has one, which is unknown.
        scalar = len(code_of(ids[0])) < 2 or not is_seismic(code_of(ids[0]))
        offer: dict[str, list[Part]] = {}
        for probe, start, end in intervals:
            tracks = {}
            for track in map(self.tracks.__getitem__, ids):
                if fault := self._fault(track.epoch(probe)):
                    notes.append(Omission("channel", track.seed_id, fault))
                else:
                    tracks[code_of(track.seed_id)[-1:]] = track
            angles = tuple((letter, track.angles(probe)) for letter, track in tracks.items())
            weights, assumed = orient(angles, scalar)
            if assumed:
                notes.append(Omission("choice", sensor, assumed))
            used = {letter for found in weights.values() for letter, _ in found}
            for letter, track in tracks.items():
                if letter not in used:
                    reason = "it cannot be turned to Z, N or E: its azimuth and dip, or the "
                    notes.append(Omission("channel", track.seed_id, reason + "others, are missing"))
                elif not any(n == letter for out in asked for n, _ in weights.get(out, ())):
                    notes.append(Omission("channel", track.seed_id, UNSELECTED))
                elif track.epochs and not track.epoch(probe):
                    reason = "`stations` has no epoch for this time, so its code gave its direction"
                    notes.append(Omission("choice", track.seed_id, reason))
            calibrated = self._rules.response != "none"
            for out in asked & set(weights):
                terms = tuple(
                    Term(tracks[n].seed_id, weight, tracks[n].epoch(probe) if calibrated else None)
                    for n, weight in weights[out]
                )
                parts, part = offer.setdefault(out, []), Part(start, end, terms)
                if parts and (parts[-1].end, parts[-1].signature) == (start, part.signature):
                    part = replace(parts.pop(), end=end)
                parts.append(part)
        return {out: tuple(parts) for out, parts in offer.items()}

    def _fault(self, epoch: Epoch | None) -> str:
        """Say why the response that was asked for cannot be applied, if so."""
        if self._rules.response == "none":
            return ""
        if epoch is None:
            return (
                "`stations` has no response for it at this time, and counts must not pass as units"
            )
        if self._rules.response == "velocity":
            try:
                velocity_response(epoch, [self._rules.grid.rate / 8])
            except InputError as error:
                return str(error).removesuffix(".")
            return ""
        if not epoch.sensitivity:
            return "`stations` gives no sensitivity for it"
        quantity = self._settings.quantity or "velocity"
        if epoch.input_units != UNITS[quantity][0]:
            return (
                f"it measures {epoch.input_units or 'an unknown unit'}, not {quantity}; set "
                '`quantity`, or response = "velocity"'
            )
        return ""
