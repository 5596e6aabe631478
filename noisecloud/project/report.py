"""`write_report`: report.html, from what a project's store holds."""

import contextlib
import logging
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from noisecloud.core.attributes import plain
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.files import write_whole
from noisecloud.project.settings import Project, load_project
from noisecloud.project.status import status
from noisecloud.report import record
from noisecloud.report.page import Page
from noisecloud.report.panels import Panel
from noisecloud.report.sampling import StoredGroup
from noisecloud.report.sections import (
    alarms,
    changes,
    correlations,
    dispersion,
    explanations,
    inversions,
    stations,
)
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.location import Store
from noisecloud.store.reading import open_group
from noisecloud.waveforms.settings import LOCATING

log = logging.getLogger(__name__)

FILE_NAME = "report.html"
#: Bytes of data in the page. Base64 adds a third, and plotly.js 5 MB.
_ROOM = 9e6
#: Each kind of group's claim on that room.
_CLAIMS = {"correlations": 4, "spectra": 2, "maps": 2, "sources": 1.5}
_RECORDS = ("waveforms", UNKEPT)


def write_report(
    project: str | os.PathLike[str] | Project = ".", *, without: Collection[str] = ()
) -> Path:
    """Write report.html beside the project's settings, from its store, and return the path.

    project: a folder or its settings file.
    without: groups to leave out and name as failed, whatever the store holds of them.
    """
    project = project if isinstance(project, Project) else load_project(project)
    store = Store(project.store, project.storage_options)
    if not store.exists():
        raise InputError(f"there is no store at {store.name}. Run `noisecloud run` first.")
    # The many small readings would only wait for a cluster.
    with dask.config.set(scheduler="synchronous"):
        content = _Builder(project, store, without).build().html()
    path = project.folder / FILE_NAME
    try:
        write_whole(path, content, draft=path.with_name(f".{FILE_NAME}.{os.getpid()}"))
    except OSError as error:
        raise NoisecloudError(f"Writing {path} failed: {error.strerror}.") from error
    log.info("wrote %s (%.1f MB)", path, len(content) / 1e6)
    return path


class _Builder:
    """Fills a page. A group that cannot be shown costs only its own section."""

    def __init__(self, project: Project, store: Store, without: Collection[str]) -> None:
        self.project, self.store, self.settings = project, store, project.report
        archive = [os.fspath(project.waveforms.archive)] if project.waveforms else []
        self.scrub = record.Scrubber([str(project.folder), store.name, str(Path.home()), *archive])
        self.page = Page(self.settings.title or project.folder.name, events=self.settings.events)
        groups = {
            name: about for name, about in status(project)["groups"].items() if self.owns(name)
        }
        self.page.reasons, self.page.unlisted = record.reasons(groups, self.scrub)
        self.groups = {
            name: about
            for name, about in groups.items()
            if self.usable(name, about["state"], name in without)
        }

    def owns(self, group: str) -> bool:
        """Whether a group belongs to the project, unlike one whose table has been deleted."""
        project = self.project
        if group in _RECORDS:
            return bool(project.waveforms) and (group == "waveforms") == project.keep
        read = any(group in table.inputs for table in project.analyses.values())
        imported = (
            group.startswith("correlations/") and "axes" not in Ledger(self.store, group).head
        )
        return group in project.groups or read or imported

    def usable(self, group: str, state: str, failed: bool) -> bool:
        """Return whether to show a group, and warn of one that is not complete."""
        partial = state == "incomplete" and Ledger(self.store, group).head["state"] == "partial"
        if failed:
            self.page.warnings.append(f"{group} failed in the last run. Its log gives the cause.")
        elif partial:
            self.page.warnings.append(f"{group} is not up to date: its run has not finished.")
        elif state not in ("complete", "damaged"):
            self.page.warnings.append(f"{group} is {state}. noisecloud run computes it.")
        return not failed and (partial or state in ("complete", "damaged"))

    @contextlib.contextmanager
    def guarded(self, what: str) -> Iterator[None]:
        """Turn a failure, such as a damaged chunk, into a warning in the log and on the page."""
        try:
            yield
        except Exception as error:
            cause = self.store.access.scrub(f"{type(error).__name__}: {error}")
            log.warning("report: %s could not be drawn. %s", what, cause)
            log.debug("the failure in full", exc_info=True)
            self.page.warnings.append(f"{what} could not be drawn. {self.scrub(cause)[:500]}")

    def opened(self, kind: str, opener: Callable[[Store, str], Any]) -> dict[str, Any]:
        """Open the groups of a kind, and note their settings."""
        found = {}
        for group in self.groups:
            if group.partition("/")[0] == kind:
                with self.guarded(group):
                    one = found[group] = opener(self.store, group)
                    attrs = (one.dataset if isinstance(one, StoredGroup) else one).attrs
                    self.page.settings[group] = record.settings_of(attrs, self.scrub)
        return found

    def add(self, heading: str, group: str, panels: Callable[..., list[Panel]], *data: Any) -> None:
        """Add a group's panels, which get its share of the room."""
        claims = [_CLAIMS.get(name.partition("/")[0], 1) for name in ("", *self.groups)]
        room = _ROOM * _CLAIMS.get(group.partition("/")[0], 1) / max(sum(claims), 8)
        with self.guarded(group or heading):
            found = panels(*data, room)
            self.page.sections.setdefault(heading, {})[group] = found

    def build(self) -> Page:
        """Return the page."""
        ledger = next((Ledger(self.store, name) for name in _RECORDS if name in self.groups), None)
        if ledger and (given := self.project.waveforms):
            with self.guarded("waveforms"):
                values = plain({key: getattr(given, key) for key in sorted(LOCATING)})
                values |= ledger.head["settings"]
                self.page.settings["waveforms"] = record.settings_of(values, self.scrub)
        spectra = self.opened("spectra", StoredGroup.open)
        cubes = self.opened("correlations", StoredGroup.open)
        results = self.opened("dvv", lambda *at: changes.with_mean_loaded(open_group(*at)))
        self.page.summary = self.summary()

        self.changes(results)
        self.explanations()
        for group, result in self.opened("maps", open_group).items():
            self.add("Maps", group, inversions.maps, result, self.settings.true_map)
        for group, result in self.opened("ballistic", open_group).items():
            self.add("Depth", group, inversions.depth, result)
        for group, result in self.opened("dispersion", open_group).items():
            source = cubes.get(self.project.analyses[group].reads[0])
            self.add("Dispersion", group, dispersion.panels, result, source)
        for group, result in self.opened("tomography", open_group).items():
            self.add("Velocity maps", group, inversions.velocity_maps, result)
        for group, result in self.opened("layers", open_group).items():
            self.add("Layered model", group, inversions.layered_model, result)
        for group, cube in cubes.items():
            own = {n: one for n, one in results.items() if group in self.project.analyses[n].reads}
            self.add("Correlations", group, correlations.panels, cube, own, self.settings)
        for group, result in self.opened("clocks", open_group).items():
            self.add("Clocks", group, changes.clocks, result)
        for group, result in self.opened("sources", open_group).items():
            self.add("Noise sources", group, inversions.sources, result)
        for group, stored in spectra.items():
            self.add("Noise spectra", group, stations.noise, stored)
        if ledger:
            self.add("Stations", "", stations.from_ledger, ledger)
        elif cubes:
            self.add("Stations", "", stations.from_cubes, cubes)
        for group, about in self.groups.items():
            named = any(warning.startswith(f"{group} ") for warning in self.page.warnings)
            if about["state"] == "damaged" and not named:
                self.page.warnings.append(f"{group} is damaged. noisecloud verify says where.")
        return self.page

    def changes(self, results: Mapping[str, xr.Dataset]) -> None:
        """Add the network's dv/v and what speaks for it."""
        if results:
            self.add("Velocity change", "", changes.network, results, self.settings.truth)
        for group, result in results.items():
            if "Velocity change" in self.page.sections:
                self.page.headlines.append(changes.headline(group, result))
            self.add("Quality", group, changes.quality, result)

    def explanations(self) -> None:
        """Add the alarms, and each explanation with the first table of alarms that watches it."""
        watching = self.opened("alarms", open_group)
        for group, result in watching.items():
            self.add("Alarms", group, alarms.panels, result)
        for group, result in self.opened("explanations", open_group).items():
            own = (
                one for name, one in watching.items() if group in self.project.analyses[name].reads
            )
            self.add("Explanations", group, explanations.panels, result, next(own, None))

    def summary(self) -> str:
        """Say how many stations and pairs there are, and for what time."""
        parts = []
        for dim in ("station", "pair"):
            if count := max((one["sizes"].get(dim, 0) for one in self.groups.values()), default=0):
                parts.append(f"{count:,} {dim}{'s' * (count > 1)}")
        # The steps of a cube say more than the end of the waveforms' last block.
        timed = sorted(self.groups, key=lambda name: not name.startswith("correlations/"))
        for about in [self.groups[name] for name in timed if self.groups[name]["start"]][:1]:
            parts.append(" to ".join(dict.fromkeys([about["start"][:10], about["end"][:10]])))
        return ", ".join(parts) + "." if parts else ""
