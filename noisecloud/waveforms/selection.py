"""Sort the catalog's spans into those that are used and those that are left out, with reasons."""

import collections
import itertools
from collections.abc import Mapping, Sequence

from noisecloud.archive.catalog import Entry
from noisecloud.core.errors import InputError, listed
from noisecloud.core.omissions import Omission
from noisecloud.core.times import iso
from noisecloud.stations.inventory import Epoch, Period
from noisecloud.waveforms.catalog import metadata_of, passed_over, period_of
from noisecloud.waveforms.channels import (
    NOMINAL,
    UNSELECTED,
    code_of,
    is_pressure,
    is_seismic,
    label_of,
    named_outright,
    rank,
    sensor_of,
    wanted,
)
from noisecloud.waveforms.dates import misdated
from noisecloud.waveforms.orientation import off_level
from noisecloud.waveforms.recipe import Files
from noisecloud.waveforms.settings import WaveformSettings

#: A channel slower than this share of the working rate would fill the band with nothing.
SLOWEST = 0.2
# The stations of a whole data centre's list are counted, not named.
_MOST_SILENT = 1000
_TO_USE_IT = "to use it, add its code to `channels`"


class Selected:
    """`spans` holds the files of each usable channel that has data in the period.

    Spans outside the period stay in it, since they supply margins. `misdated` has the periods
    (ns) that are left out as those of wrong clocks. `metadata` is what `stations` says of them.
    """

    def __init__(self, settings: WaveformSettings, catalog: Mapping[str, Entry]) -> None:
        self._settings = settings
        self.omissions: list[Omission] = []
        first, end = period_of(settings)
        spans: dict[str, Files] = collections.defaultdict(list)
        inside: dict[str, Period] = {}
        physical: dict[str, str] = {}
        troubled = []
        self.misdated, said = misdated(
            catalog.values(), (first, end), earlier=not settings.start, later=not settings.end
        )
        self.omissions += said
        for entry in catalog.values():
            quantity = entry.site.quantity if entry.site else ""
            counts = not entry.spans
            for span in entry.spans:
                if self.misdated and any(a <= span.start < b for a, b in self.misdated):
                    continue
                if span.end > first and span.start < end:
                    counts = True
                    since, until = inside.get(span.seed_id, (end, first))
                    if span.start < since or span.end > until:
                        inside[span.seed_id] = (
                            max(min(since, span.start), first),
                            min(max(until, span.end), end),
                        )
                    if quantity:
                        physical[span.seed_id] = quantity
                if not quantity or settings.response == "none":
                    spans[span.seed_id].append((entry, span))
            if counts and (entry.gone or entry.problems):
                troubled.append(entry)
        self.metadata = None if settings.stations is None else metadata_of(settings, inside)
        self.omissions[:0] = self.metadata.omissions if self.metadata else ()
        self._tell_files(sorted(troubled, key=lambda entry: entry.path))
        tilted = off_level(dip for seed_id in inside for dip in self._dips(seed_id, spans))
        usable = [n for n in sorted(inside) if self._usable(n, spans.get(n, []), tilted)]
        usable = self._one_kind_of_vertical(usable, spans)
        self.spans = {seed_id: spans[seed_id] for seed_id in usable if seed_id in spans}
        self._tell_units({n: physical[n] for n in usable if n in physical})
        self._tell_silent(catalog)

    def _tell_files(self, troubled: Sequence[Entry]) -> None:
        for entry in (entry for entry in troubled if not entry.gone):
            rest = "; the rest was read" if entry.spans else ""
            self._say("file", entry.path, "; ".join(entry.problems) + rest)
        if gone := [entry.path for entry in troubled if entry.gone]:
            reason = f"{len(gone)} files have left the archive or cannot be opened; what was made "
            self._say("choice", listed(gone, most=2), reason + "from them is kept")

    def _say(self, kind: str, subject: str, reason: str) -> None:
        self.omissions.append(Omission(kind, subject, reason))

    def _epochs(self, seed_id: str) -> list[Epoch]:
        return self.metadata.epochs(seed_id) if self.metadata else []

    def _dips(self, seed_id: str, spans: Mapping[str, Files]) -> set[tuple[str, float | None]]:
        """Return a channel's dips: those of the station file, or else those of its SAC headers."""
        dips = {epoch.dip for epoch in self._epochs(seed_id)} - {None}
        dips = dips or {entry.site.dip for entry, _ in spans.get(seed_id, ()) if entry.site}
        return {(seed_id, dip) for dip in dips}

    def _is_pressure(self, seed_id: str) -> bool:
        return is_pressure(code_of(seed_id), [epoch.input_units for epoch in self._epochs(seed_id)])

    def _usable(self, seed_id: str, files: Files, tilted: set[str]) -> bool:
        label, code, channels = label_of(seed_id), code_of(seed_id), self._settings.channels
        # Where only SAC headers show a tilt, the horizontals' own must have been read too.
        known = bool(self._epochs(seed_id)) or any(entry.site for entry, _ in files[:1])
        level = not (known and sensor_of(seed_id) in tilted)
        named = self._settings.quantity == "pressure" or any(
            pattern.rpartition(".")[2] == code for pattern in channels
        )
        if not seed_id.split(".")[1]:
            reason = "its files give no station code, and count as one station; see `pattern`"
            self._say("choice", seed_id, reason)
        if self.metadata and label in self.metadata.unlisted:
            self._say("station", label, self.metadata.unlisted[label])
        elif not wanted(seed_id, channels, level=level):
            hint = "" if is_seismic(code) else f", as it is no seismometer; {_TO_USE_IT}"
            self._say("channel", seed_id, UNSELECTED + hint)
        elif is_seismic(code) and self._is_pressure(seed_id) and not named:
            self._say("channel", seed_id, f"`stations` says that it records pressure; {_TO_USE_IT}")
        else:
            return True
        return False

    def _one_kind_of_vertical(self, usable: list[str], spans: Mapping[str, Files]) -> list[str]:
        """Keep a station's pressure and its ground motion from filling each other's gaps in Z."""
        settings, pressure = self._settings, set(filter(self._is_pressure, usable))
        by_label = collections.defaultdict(list)
        for seed_id in spans if pressure else ():
            if "Z" in wanted(seed_id, settings.channels) and is_seismic(code_of(seed_id)):
                by_label[label_of(seed_id)].append(seed_id)
        dropped: set[str] = set()
        for seed_id in sorted(pressure):
            motion = [n for n in by_label[label_of(seed_id)] if not self._is_pressure(n)]
            first, *ranks = (rank(code_of(n)[:-1], settings.priority) for n in (seed_id, *motion))
            if motion and (settings.quantity == "pressure" or first < min(ranks)):
                dropped.update(n for n in motion if NOMINAL.get(n[-1], "Z") == "Z")
            elif motion:
                dropped.add(seed_id)
        for seed_id in sorted(dropped.intersection(usable)):
            other = "a seismometer" if seed_id in pressure else "a pressure sensor"
            reason = f"its station's Z is from {other}, and the two never fill in for each other"
            self._say("channel", seed_id, f"{reason}; to use it, select it alone in `channels`")
        return [seed_id for seed_id in usable if seed_id not in dropped]

    def _tell_units(self, physical: Mapping[str, str]) -> None:
        """Never let files that say that they are in physical units pass silently as counts."""
        files = itertools.chain(*self.spans.values()) if physical else ()
        kinds = {entry.site.quantity if entry.site else "" for entry, _ in files}
        for seed_id, quantity in physical.items():
            stated = f"SAC headers say that it is {quantity} already"
            if self._settings.response != "none":
                self._say("channel", seed_id, f'{stated}; use response = "none" for those files')
            elif len(kinds) > 1:
                self._say("choice", seed_id, f"{stated}, unlike other files: units are mixed")

    def _tell_silent(self, catalog: Mapping[str, Entry]) -> None:
        """Name the stations of the station file that have no data at all."""
        silent = self.metadata.without_data if self.metadata else ()
        reason = "`stations` lists it, but the archive has no data of it"
        dated = self._settings.start or self._settings.end
        if silent and (dated or any(entry.digest is None for entry in catalog.values())):
            reason = "`stations` lists it, but none of the files chosen by their names holds it"
            reason += " from `start` to `end`" if dated else ""
        for label in silent if len(silent) <= _MOST_SILENT else [listed(silent)]:
            self._say("station", label, reason)

    def usual_rate(self, seed_id: str) -> float:
        """Return the rate (Hz) at which a channel has recorded for longest."""
        lengths: collections.Counter[float] = collections.Counter()
        for _, span in self.spans[seed_id]:
            lengths[span.rate] += span.end - span.start
        return max(lengths, key=lambda rate: (lengths[rate], rate))

    def leave_out_slow(self, rate: float) -> None:
        """Drop spans far slower than `rate` Hz unless asked for by name, and note the others."""
        for seed_id, files in list(self.spans.items()):
            slow = {span.rate for _, span in files if span.rate < 0.99 * rate}
            least = 0 if named_outright(seed_id, self._settings.channels) else SLOWEST * rate
            if raised := [own for own in slow if own >= least]:
                reason = f"sampled at {min(raised):.4g} Hz, it holds nothing above half of that"
                self._say("choice", seed_id, f"{reason}, though it is brought to {rate:g} Hz")
            if len(raised) < len(slow):
                reason = f"sampled at {min(slow):.4g} Hz, it is too slow for {rate:g} Hz"
                self._say("channel", seed_id, f"{reason}; lower sampling_rate, or name the channel")
                files[:] = [(entry, span) for entry, span in files if span.rate >= least]
                if not files:
                    del self.spans[seed_id]


def nothing_usable(
    settings: WaveformSettings, catalog: Mapping[str, Entry], omissions: Sequence[Omission]
) -> InputError:
    """Explain why an archive yields no samples."""
    lines = [f"The archive {settings.archive} yields no waveforms."]
    first, end = period_of(settings)
    spans = [span for entry in catalog.values() for span in entry.spans]
    if (settings.start or settings.end) and not any(s.end > first and s.start < end for s in spans):
        period = f"from {settings.start or 'its start'} to {settings.end or 'its end'}"
        if unopened := passed_over(settings):
            lines.append(f"Nothing {period} was found in the files that were opened. {unopened}")
        else:
            lines.append(f"It has no data {period}. Change `start` and `end`.")
        if spans:
            earliest, latest = min(s.start for s in spans), max(s.end for s in spans)
            lines.append(f"There are data from {iso(earliest)} to {iso(latest)}.")
    elif not catalog:
        lines.append(
            "It holds no files. Set `archive` to the folder, glob or URL of the waveforms."
        )
    subjects: dict[str, dict[str, None]] = {}
    for omission in omissions:
        if omission.kind != "choice":
            subjects.setdefault(omission.reason, {})[omission.subject] = None
    commonest = sorted(subjects.items(), key=lambda item: -len(item[1]))[:8]
    lines += [f"  {listed(names, most=3)}: {reason}" for reason, names in commonest]
    return InputError("\n".join(lines))
