"""What an archive holds, found by opening as few of its files as will do."""

import fnmatch
import itertools
import logging
import statistics
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from noisecloud.archive.catalog import Entry, Span
from noisecloud.archive.layouts import Named
from noisecloud.archive.scan import Unseen, scan_files
from noisecloud.core.attributes import deriving_quietly
from noisecloud.core.errors import listed
from noisecloud.core.omissions import Omission
from noisecloud.core.times import SECOND
from noisecloud.init.stations import Candidate, candidates
from noisecloud.waveforms.catalog import source_of, survey
from noisecloud.waveforms.channels import code_of, label_of, wanted
from noisecloud.waveforms.plan import WaveformPlan, plan_waveforms
from noisecloud.waveforms.settings import WaveformSettings

log = logging.getLogger(__name__)

#: Of a larger archive in a known layout, only about this much is opened.
SAMPLE_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Findings:
    """An archive as `run` would see it.

    duration, stretch: how long a typical station has recorded, in all and without a gap (s).
    station_file: the metadata that was found, if `plan.settings.stations` was not given.
    notes: what the user should know or mend. skipped: files with a fault, or of no use.
    """

    plan: WaveformPlan
    files: int
    size: int
    codes: tuple[str, ...]
    duration: float
    stretch: float
    station_file: Candidate | None
    notes: list[str]
    skipped: list[Omission]


@deriving_quietly()  # `init` is about to replace the defaults
def explore(settings: WaveformSettings, folder: Path) -> Findings:
    """Look at the archive of `settings`, and for its stations unless they are given."""
    log.info("Looking at %s", settings.archive)
    catalog = survey(settings, {}, lambda calls: [call() for call in calls], quick=True, join=False)
    catalog = _sampled(settings, catalog)
    plan, best, notes = plan_waveforms(settings, catalog), None, []
    held = [entry for entry in catalog.values() if entry.spans]
    seed_ids = sorted({span.seed_id for entry in held for span in entry.spans})
    if settings.stations is None:
        foreign = [entry.path for entry in catalog.values() if not entry.spans]
        usable = [n for n in seed_ids if label_of(n) in plan.positions.labels]
        found, problems = candidates(source_of(settings), foreign, usable, folder)
        notes += [f"Not used: {problem}" for problem in problems[:5]]
        from_headers = plan.positions.placed.sum()
        total = len(plan.positions.labels)
        # Stations that the file does not list are left out, so it must list most.
        if found and 2 * found[0].listed > total and found[0].listed >= from_headers:
            best, every = found[0], plan.positions.labels
            address = best.address if "://" in best.address else Path(best.address)
            plan = plan_waveforms(settings.model_copy(update={"stations": address}), catalog)
            if absent := sorted(set(every) - set(plan.positions.labels)):
                notes.append(f"Left out, as {best.address} does not list them: {listed(absent)}.")
        elif found:
            notes.append(
                f"Not used: {found[0].address} lists only {found[0].listed} of {total} stations."
            )
    labels = set(plan.positions.labels)
    spans = [
        span
        for entry in held
        for span in entry.spans
        if label_of(span.seed_id) in labels and wanted(span.seed_id, settings.channels)
    ]
    return Findings(
        plan,
        len(held),
        sum(entry.size for entry in held),
        tuple(sorted(set(map(code_of, seed_ids)))),
        *_lengths(spans, plan.extent),
        best,
        notes,
        _skipped(plan),
    )


def _skipped(plan: WaveformPlan) -> list[Omission]:
    root, own = source_of(plan.settings).base, str(plan.settings.stations).split("://")[-1]
    paths = {o: f"{root}/{o.subject}" for o in plan.omissions if o.kind == "file"}
    return [
        one
        for one, full in paths.items()
        if not (f"{full}/".startswith(f"{own}/") or fnmatch.fnmatchcase(full, own))
    ]


def _sampled(settings: WaveformSettings, catalog: dict[str, Entry]) -> dict[str, Entry]:
    """Open some of the files that are known by name only, and give the rest their true rates."""
    by_channel: dict[str, list[Entry]] = defaultdict(list)
    for entry in catalog.values():
        if entry.digest is None and entry.spans:
            by_channel[entry.spans[0].seed_id].append(entry)
    # Each channel's latest file comes before any second one, and each code before a second station.
    by_code: dict[str, list[list[Entry]]] = defaultdict(list)
    for seed_id, entries in sorted(by_channel.items()):
        if wanted(seed_id, settings.channels):
            by_code[code_of(seed_id)].append(sorted(entries, key=lambda e: -e.spans[0].start))
    queues = [queue for row in itertools.zip_longest(*by_code.values()) for queue in row if queue]
    chosen: list[Unseen] = []
    size = 0
    for entry in filter(None, itertools.chain(*itertools.zip_longest(*queues))):
        if size > SAMPLE_BYTES and len(chosen) >= len(by_code):
            break
        network, station, location, channel = entry.spans[0].seed_id.split(".")
        named = Named(network, station, location, channel, entry.spans[0][1:3])
        chosen.append(Unseen(entry.path, entry.size, "", named))
        size += max(entry.size, 2**18)
    opened = scan_files(source_of(settings), chosen)
    rates = {
        name: span.rate
        for entry in opened
        for span in entry.spans
        for name in (span.seed_id, code_of(span.seed_id))
    }

    # A layout that names no channel promises HH, whatever the files hold.
    usual = max(
        (rate for name, rate in rates.items() if wanted(name, settings.channels)), default=0
    )

    def measured(span: Span) -> Span:
        return span._replace(
            rate=rates.get(span.seed_id, rates.get(code_of(span.seed_id), usual or span.rate))
        )

    for entry in itertools.chain(*by_channel.values()):
        catalog[entry.path] = entry._replace(spans=tuple(map(measured, entry.spans)))
    return catalog | {entry.path: entry for entry in opened}


def _lengths(spans: list[Span], extent: tuple[int, int]) -> tuple[float, float]:
    """Return the medians over stations of the recorded time and of its unbroken stretches (s)."""
    best: dict[str, tuple[float, float]] = {}
    for seed_id, group in itertools.groupby(sorted(spans), lambda span: span.seed_id):
        pieces: list[list[int]] = []
        for span in group:
            start, end = max(span.start, extent[0]), min(span.end, extent[1])
            if pieces and start <= pieces[-1][1] + SECOND:
                pieces[-1][1] = max(pieces[-1][1], end)
            elif start < end:
                pieces.append([start, end])
        if pieces:
            lengths = np.sort([(end - start) / SECOND for start, end in pieces])
            usual = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)]
            label = label_of(seed_id)
            best[label] = max(best.get(label, (0, 0)), (float(lengths.sum()), float(usual)))
    totals, stretches = zip(*best.values(), strict=True)
    return statistics.median_high(totals), statistics.median_high(stretches)
