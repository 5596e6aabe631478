"""Whether a stored group is what the project would make now, and why not. Only ledgers are read."""

import logging
import os
from collections.abc import Collection, Mapping
from typing import Any

from noisecloud._version import __version__
from noisecloud.core.errors import listed
from noisecloud.core.fingerprints import fingerprint
from noisecloud.project.analyses import AnalysisTable
from noisecloud.project.settings import Project, load_project
from noisecloud.store import frozen
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.location import Store
from noisecloud.store.objects import DamageError
from noisecloud.waveforms.settings import LOCATING

log = logging.getLogger(__name__)


def way_out(group: str, made: Collection[str]) -> str:
    """Return what to do about damage to a group; `made` are those that the project makes."""
    if group in made:
        return f"`noisecloud run` makes that part of {group} again."
    return (
        f"No table makes {group}, so that part is lost. Restore it from a backup, or import or "
        "save it again."
    )


class Staleness:
    """Judges a project's groups. The archive is not looked at, so new files do not count.

    damaged: groups that are known to be, though their ledgers do not say so yet.
    """

    def __init__(self, project: Project, store: Store, damaged: Collection[str] = ()) -> None:
        self.project, self.store, self.damaged = project, store, damaged
        self._heads: dict[str, Mapping[str, Any]] = {}
        self._waveforms = "waveforms" if project.keep else UNKEPT

    def _head(self, group: str) -> Mapping[str, Any]:
        if group not in self._heads:
            try:
                self._heads[group] = Ledger(self.store, group).head
            except DamageError:
                self._heads[group] = {"damaged": True}
        return self._heads[group]

    def reason(self, group: str) -> str | None:
        """Say why a group is stale; None where it is not, or is not stored."""
        head, project = self._head(group), self.project
        if head.get("damaged") or group in self.damaged:
            return "it is damaged, and `noisecloud verify` says where"
        if head.get("state") != "complete":
            return None
        if group in project.analyses:
            table = project.analyses[group]
            return self._of_analysis(table, head) or self._of_inputs(table.inputs)
        if group == self._waveforms and project.waveforms:
            return _changed(frozen.record(project.waveforms, LOCATING), head)
        if group in project.correlations:
            changed = _changed(frozen.record(project.correlations[group]), head)
        elif group == "spectra" and project.spectra:
            asked = fingerprint(
                frozen.record(project.spectra), self._head(self._waveforms).get("settings")
            )
            changed = _changed(frozen.record(project.spectra), head)
            changed = changed or (
                "its settings have changed" if head.get("asked", asked) != asked else None
            )
        else:
            return None
        now = self._head(self._waveforms).get("version")
        if not changed and head.get("made_from", {}).get(self._waveforms, now) != now:
            changed = "the waveforms have changed since it was computed"
        return changed or self._of_inputs([self._waveforms])

    def _of_inputs(self, inputs: list[str]) -> str | None:
        for group in inputs:
            if self._head(group).get("state") in ("partial", "growing"):
                return f"it reads {group}, whose run has not finished"
            if reason := self.reason(group):
                return f"it reads {group}, which is stale: {reason}"
        return None

    def _of_analysis(self, table: AnalysisTable, head: Mapping[str, Any]) -> str | None:
        heads = {group: self._head(group) for group in table.inputs}
        if table.is_current(head, heads):
            return None
        then, now = head.get("made_from"), table.made_from(heads)
        if not then or then["noisecloud"] != __version__:
            return "it was saved, or made by another version of noisecloud"
        keys = [key for key, one in now["settings"].items() if then["settings"].get(key) != one]
        groups = [group for group, one in now["inputs"].items() if then["inputs"].get(group) != one]
        names = [*(f"`{key}`" for key in keys), *groups] or ["what it reads"]
        return (
            f"{listed(names)} {'have' if len(names) > 1 else 'has'} changed since it was computed"
        )


def _changed(given: Mapping[str, Any], head: Mapping[str, Any]) -> str | None:
    """Name the frozen settings that differ. One that was derived may be left out."""
    stored, derived = head.get("settings", {}), head.get("derived", ())
    keys = [
        f"`{key}`"
        for key, value in given.items()
        if key in stored and value != stored[key] and not (value is None and key in derived)
    ]
    verb = "have" if len(keys) > 1 else "has"
    return f"{listed(keys)} {verb} changed since it was computed" if keys else None


def warn_if_stale(project: str | os.PathLike[str], group: str) -> None:
    """Log why a stored group is not what the project would make now."""
    loaded = load_project(project)
    group = group.strip("/")
    if reason := Staleness(loaded, Store(loaded.store, loaded.storage_options)).reason(group):
        log.warning("%s is stale: %s. `noisecloud run` brings it up to date.", group, reason)
