"""One station's recordings, and how each block's Z, N and E are made from them."""

import bisect
import collections
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission, advice
from noisecloud.core.times import SECOND
from noisecloud.stations.inventory import ALWAYS, FOREVER
from noisecloud.stations.reading import Epoch, Metadata
from noisecloud.stations.response import disagreement, velocity_response
from noisecloud.waveforms.channels import (
    NOMINAL,
    UNSELECTED,
    asked_of,
    code_of,
    is_pressure,
    is_seismic,
    label_of,
    rank,
    sensor_of,
)
from noisecloud.waveforms.grid import Grid
from noisecloud.waveforms.orientation import Angles, Weights, orient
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
        self.code = code_of(seed_id)
        self.pressure = is_pressure(self.code, [epoch.input_units for epoch in self.epochs])
        self._headers: list[tuple[int, Angles]] = []
        for entry, span in files:
            angles = (entry.site.azimuth, entry.site.dip) if entry.site else (None, None)
            if not self._headers or self._headers[-1][1] != angles:
                self._headers.append((span.start if self._headers else ALWAYS, angles))

    def changes(self) -> set[int]:
        """Return the instants at which the metadata changes."""
        limits = {limit for epoch in self.epochs for limit in (epoch.start, epoch.end)}
        return limits | {start for start, _ in self._headers}

    def limits(self) -> set[int]:
        """Return the instants at which it starts and stops recording."""
        found = {self._starts[0], self._ends[-1]}
        for end, (_, span) in zip(self._ends, self.files[1:], strict=False):
            if span.start - end > 2 * SECOND / span.rate:
                found |= {end, span.start}
        return found

    def records(self, first: int, end: int) -> bool:
        """Return whether it has a sample in a period."""
        return any(span.end - SECOND / span.rate / 2 > first for _, span in self.within(first, end))

    def epoch(self, ns: int) -> Epoch | None:
        """Return the epoch that holds an instant."""
        return next((epoch for epoch in self.epochs if epoch.start <= ns < epoch.end), None)

    def angles(self, ns: int) -> Angles:
        """Return the orientation at an instant: from the station file, else from SAC headers."""
        epoch = self.epoch(ns)
        if self.pressure:
            # It has no direction. A dip of 90 is how metadata say that its sign is reversed.
            return 0.0, 90.0 if epoch and epoch.dip == 90 else -90.0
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


class _Interval(NamedTuple):
    """A part of a block and its margins, from `start` up to `end` (ns), without any change.

    probe: the instant at which it is judged. idle: the channels with no sample of the block in it.
    """

    probe: int
    start: int
    end: int
    idle: frozenset[str]


class Station:
    """Chooses sensors, orientations and responses. A block's choice rests on its own data only."""

    def __init__(self, tracks: Sequence[Track], settings: WaveformSettings, rules: Rules) -> None:
        self.tracks = {track.seed_id: track for track in sorted(tracks, key=lambda t: t.seed_id)}
        self._settings, self._rules = settings, rules
        self.whole = not any(entry.gone for track in tracks for entry, _ in track.files)
        # Each pressure channel is a sensor of its own.
        self._sensors = {t.seed_id: t.code if t.pressure else t.code[:-1] for t in tracks}
        self._ranks = {
            self._sensors[t.seed_id]: rank(t.code[:-1], settings.priority) for t in tracks
        }
        # Where HH1 becomes HHN, the data themselves say when, whatever the metadata do.
        roles = {
            t.seed_id: (self._sensors[t.seed_id], NOMINAL.get(t.code[-1:], t.code)) for t in tracks
        }
        counts = collections.Counter(roles.values())
        self._renamed = {seed_id for seed_id, role in roles.items() if counts[role] > 1}
        changes = {ns for track in tracks for ns in track.changes()}
        changes.update(*(self.tracks[seed_id].limits() for seed_id in self._renamed))
        self._changes = sorted(changes - {ALWAYS, FOREVER})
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
        idle = self._idle(block, shares, first, end) if first < end else (frozenset[str](),)
        key = (tuple(shares), first, end, thin, idle)
        if key not in self._made:
            # Each interval is judged at its start; the outer ones are left open.
            probes = [ALWAYS, *self._changes][first : end + 1]
            limits = [ALWAYS, *self._changes[first:end], FOREVER]
            intervals = list(map(_Interval, probes, limits, limits[1:], idle))
            self._made[key] = self._choose(tuple(shares), intervals, thin)
        return self._made[key]

    def _idle(
        self, block: int, ids: Iterable[str], first: int, end: int
    ) -> tuple[frozenset[str], ...]:
        """Find the channels without a sample of the block, between each change and the next."""
        opens, closes = (n * self._rules.grid.block_ns for n in (block, block + 1))
        limits = [opens, *(min(max(ns, opens), closes) for ns in self._changes[first:end]), closes]
        return tuple(
            frozenset(n for n in ids if a == b or not self.tracks[n].records(a, b))
            for a, b in itertools.pairwise(limits)
        )

    def sensors(self, blocks: Mapping[int, ChannelSelection]) -> dict[str, list[tuple[int, Epoch]]]:
        """Return, for each output channel, when (ns) which epoch took over within `blocks`."""
        found: dict[str, list[tuple[int, Epoch]]] = {}
        if not (self._changes or self._several):
            return found
        length, before = self._rules.grid.block_ns, None
        for block, selection in blocks.items():
            start = block * length
            inside = [ns for ns in self._changes if start <= ns < start + length]
            instants, before = [start] * (selection is not before) + inside, selection
            for ns in instants:
                for out, parts in selection.parts.items():
                    for part in (part for part in parts if part.start <= ns < part.end):
                        main = max(part.terms, key=lambda term: abs(term.weight))
                        if epoch := self.tracks[main.seed_id].epoch(ns):
                            found.setdefault(out, []).append((ns, epoch))
        return found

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
        intervals: list[_Interval],
        thin: frozenset[tuple[str, str]],
    ) -> ChannelSelection:
        sensors: dict[str, list[str]] = {}
        for seed_id in present:
            sensors.setdefault(self._sensors[seed_id], []).append(seed_id)
        notes: list[Omission] = []
        offers = {name: self._offer(ids, intervals, notes) for name, ids in sensors.items()}
        parts: dict[str, tuple[Part, ...]] = {}
        for group in _GROUPS:
            able = [name for name, offer in offers.items() if set(group) & set(offer)]
            able.sort(key=lambda name: ((name, group[0]) in thin, self._ranks[name], name))
            if not able:
                continue
            best, *others = able
            parts |= {out: offers[best][out] for out in group if out in offers[best]}
            if others:
                first = all(self._ranks[best] <= self._ranks[name] for name in others)
                reason = f"{best} was taken for {' and '.join(group)}, not {', '.join(others)}: "
                reason += "see `priority`" if first else "it has over twice the data"
                notes.append(Omission("choice", label_of(present[0]), reason))
        used = {term.seed_id for found in parts.values() for part in found for term in part.terms}
        return ChannelSelection(parts, tuple(sorted(used)), tuple(dict.fromkeys(notes)))

    def _offer(
        self, ids: list[str], intervals: list[_Interval], notes: list[Omission]
    ) -> dict[str, tuple[Part, ...]]:
        """Return the output channels that one sensor can make."""
        asked = {out for seed_id in ids for out in asked_of(seed_id, self._settings.channels)}
        # Whoever names a vertical, even one that is numbered 1, means Z.
        named = {code.rpartition(".")[2] for code in self._settings.channels}
        dips = [e.dip for n in ids if self.tracks[n].code in named for e in self.tracks[n].epochs]
        asked |= {"Z" for dip in dips if abs(dip or 0) > 45}
        if self.tracks[ids[0]].pressure:
            asked = {"Z"}
        offer: dict[str, list[Part]] = {}
        for probe, start, end, idle in intervals:
            # A channel's former or later name must not stand in the way of the one that records.
            present = [n for n in ids if n not in idle or n not in self._renamed]
            said: list[Omission] = []
            tracks, weights = self._oriented(
                ids if idle >= set(ids) else present, probe, asked, said
            )
            # Nothing is missing, and nothing assumed, at a time without samples.
            notes += [note for note in said if note.subject not in idle and not idle >= set(ids)]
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

    def _oriented(
        self, ids: list[str], probe: int, asked: set[str], notes: list[Omission]
    ) -> tuple[dict[str, Track], dict[str, Weights]]:
        """Return a sensor's usable channels at an instant, by last letter, and the weights."""
        sensor, code = self._sensors[ids[0]], code_of(ids[0])
        # An unnamed channel has no direction, unless it has fellows; HHX has one, which is unknown.
        alone = list(self._sensors.values()).count(sensor) == 1
        scalar = alone and (len(code) < 2 or not is_seismic(code))
        tracks = {}
        for track in map(self.tracks.__getitem__, ids):
            if fault := self._fault(track.epoch(probe)):
                notes.append(Omission("channel", track.seed_id, fault))
            else:
                tracks[track.code[-1:]] = track
        weights, assumed = orient(
            tuple((n, track.angles(probe)) for n, track in tracks.items()), scalar
        )
        if assumed:
            notes.append(Omission("choice", f"{sensor_of(ids[0])}?", assumed))
        for letter, track in tracks.items():
            serves = {out for out, found in weights.items() if letter in dict(found)}
            if serves & asked:
                notes += self._doubts(track, probe)
            elif serves or asked == {"Z"} == weights.keys() & asked:
                notes.append(Omission("channel", track.seed_id, UNSELECTED))
            elif track.seed_id in self._renamed and NOMINAL.get(letter) in weights:
                reason = "other channels of its sensor give the same direction at that time"
                notes.append(Omission("channel", track.seed_id, reason))
            else:
                reason = "it cannot be turned to Z, N or E: its azimuth and dip, or the "
                notes.append(Omission("channel", track.seed_id, reason + "others, are missing"))
        return tracks, weights

    def _doubts(self, track: Track, probe: int) -> list[Omission]:
        """Return the advice on the metadata of a channel that is used."""
        epoch, response = track.epoch(probe), self._rules.response
        if track.epochs and not epoch and not track.pressure:
            reason = "`stations` has no epoch for this time, so its code gave its direction"
            return [Omission("choice", track.seed_id, reason)]
        if epoch and response != "none" and (seen := disagreement(epoch)):
            done = "the stages are used" if response == "velocity" else "the sensitivity is used"
            remedy = "correct the response in `stations`, or its amplitudes may be wrong"
            return [advice(track.seed_id, seen=seen, done=done, remedy=remedy)]
        return []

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
