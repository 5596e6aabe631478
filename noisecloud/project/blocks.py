"""The updates of a project's waveforms, spectra and cubes, as its store and archive call for."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from noisecloud.archive.catalog import Entry
from noisecloud.archive.source import ArchiveFiles
from noisecloud.cluster.runner import Runner
from noisecloud.core.fingerprints import fingerprint
from noisecloud.correlation import stage as correlation
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.spectra import stage as spectra
from noisecloud.spectra.settings import SpectraSettings
from noisecloud.store import frozen, losses
from noisecloud.store.arrays import read_waveforms
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.updates import BlockUpdate
from noisecloud.waveforms import stage
from noisecloud.waveforms.catalog import source_of
from noisecloud.waveforms.channels import label_of
from noisecloud.waveforms.plan import plan_waveforms, survey
from noisecloud.waveforms.settings import LOCATING, WaveformSettings
from noisecloud.waveforms.supply import Making, PlannedWaveforms, Waveforms


def waveform_update(
    given: WaveformSettings, ledger: Ledger, runner: Runner, *, quick: bool = False
) -> tuple[BlockUpdate, PlannedWaveforms]:
    """Survey the archive and plan what is new or changed. With `quick`, trust file names.

    Also return the waveforms as they will be after the update.
    """
    keep = ledger.group != UNKEPT
    settings = frozen.with_stored_defaults(given, ledger, LOCATING)
    runner.far |= not source_of(settings).local
    known = {path: Entry.from_json(one) for path, one in ledger.read_files().items()}
    probe = (f"the archive {settings.archive}", partial(_has_files, source_of(settings)))

    def scan(calls: list[Callable[[], Any]]) -> list[Any]:
        runner.require(*probe)
        return runner.map("reading headers", calls)

    catalog = survey(settings, known, scan, quick=quick)
    archive = plan_waveforms(settings, catalog)
    files = None if quick or catalog == known else catalog
    present = any(not entry.gone for entry in catalog.values())
    recorded = set(map(label_of, {span.seed_id for one in catalog.values() for span in one.spans}))
    del catalog, known
    made_with = frozen.freeze(given, archive.settings, ledger, LOCATING)
    read = partial(read_waveforms, ledger.store) if keep else None
    in_place = not (ledger.afresh or ledger.draft)
    decoding = stage.Decoding(read if in_place else None)
    plan = stage.plan(archive, ledger, recorded, keep=keep, quick=quick, decoding=decoding)
    update = BlockUpdate(plan, ledger, made_with, files)
    if present and (update.round.stale or not keep):
        runner.require(*probe)
    entries = dict(update.round.fingerprints)
    for block, page in ledger.pages.items():
        entries[block] = {name: one[0] for name, one in page["done"].items()} | entries.get(
            block, {}
        )
        for station, mark in page.get("mended", {}).items():
            entries[block][station] = _marked(
                entries[block][station], mark, plan.head["axes"]["channel"]
            )
    ruined = {(station, block) for block, station in losses.beyond_repair(update.round)}
    # Where old samples are kept, only the store holds the whole of a block.
    beside = keep and in_place and not (update.round.merges or ruined or ledger.struck())
    made_beside = Making(decoding, update.round.is_due) if beside else None
    return update, PlannedWaveforms(archive, plan, entries, read, ruined, made_beside)


def _marked(entry: Any, mark: str, channels: list[str]) -> Any:
    """Return a block's fingerprints, changed so that all that read it while it was bad is stale."""
    if isinstance(entry, list):
        return [_marked(entry[0], mark, channels), entry[1]]
    entry = dict.fromkeys(channels, "") if entry is None else entry
    return {channel: one + mark for channel, one in entry.items()}


def _has_files(archive: ArchiveFiles) -> bool:
    """A disk that is not mounted shows as a missing or an empty folder."""
    return bool(archive.single() or archive.children(""))


def cube_update(
    given: CorrelationSettings,
    ledger: Ledger,
    waveforms: Waveforms,
    made_with: Mapping[str, Any],
    memory: int,
) -> BlockUpdate:
    """Plan a cube, which is held to its own settings and to those `made_with` the waveforms."""
    plan = correlation.plan(waveforms, frozen.with_stored_defaults(given, ledger), memory, ledger)
    head = frozen.freeze_with_waveforms(given, plan.settings, made_with, ledger)
    return BlockUpdate(plan, ledger, head)


def spectra_update(
    given: SpectraSettings,
    ledger: Ledger,
    waveforms: Waveforms,
    made_with: Mapping[str, Any],
    memory: int,
) -> BlockUpdate:
    """Plan the spectra, which are cheap enough to be made afresh whenever a setting changes."""
    asked = fingerprint(frozen.record(given), made_with)
    if ledger.head.get("asked", asked) != asked:
        ledger = Ledger(ledger.store, ledger.group, afresh=True)
    plan = spectra.plan(waveforms, frozen.with_stored_defaults(given, ledger), memory, ledger)
    return BlockUpdate(plan, ledger, frozen.freeze(given, plan.settings, ledger) | {"asked": asked})
