"""From a project to the updates of its groups. Nothing is written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from noisecloud.cluster.runner import Runner
from noisecloud.compute.memory import check_memory
from noisecloud.core.errors import InputError, suggest
from noisecloud.core.fingerprints import fingerprint
from noisecloud.project.analyses import AnalysisTable
from noisecloud.project.blocks import cube_update, spectra_update, waveform_update
from noisecloud.project.settings import Project
from noisecloud.store import frozen
from noisecloud.store.ledger import UNKEPT, Ledger, groups
from noisecloud.store.location import Store
from noisecloud.store.updates import BlockUpdate, ResultUpdate
from noisecloud.waveforms.catalog import without_collection
from noisecloud.waveforms.settings import LOCATING


def _as_group(name: str) -> str:
    """A table's name, such as dvv.main, stands for its group."""
    return name.strip("[]/").replace(".", "/")


@dataclass
class Scope:
    """The groups that a run brings up to date, and those among them that it starts afresh."""

    project: Project
    store: Store
    chosen: list[str]
    overwrite: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, project: Project, only: Sequence[str], overwrite: Sequence[str]) -> "Scope":
        """Check the names of `--only`, which may be kinds, and of `--overwrite`."""
        if not project.groups:
            raise InputError(f"{project.path} has no table to run. Add [waveforms] with `archive`.")
        kinds = {group: group.partition("/")[0] for group in project.groups}
        only, overwrite = [_as_group(n) for n in only], [_as_group(n) for n in overwrite]
        for name in only:
            if name not in kinds and name not in kinds.values():
                choices = dict.fromkeys([*kinds.values(), *kinds])
                raise InputError(f"--only {name}: no such stage. {suggest(name, choices)}")
        chosen = [group for group in kinds if not only or group in only or kinds[group] in only]
        for name in overwrite:
            if name not in chosen:
                raise InputError(
                    f"--overwrite {name}: this run makes no such group. {suggest(name, chosen)}"
                )
        return cls(project, Store(project.store, project.storage_options), chosen, overwrite)

    def ledger(self, group: str) -> Ledger:
        """Return a group's ledger, which reads as empty where the group is to be overwritten.

        Waveforms and cubes go on with an interrupted overwrite if it is asked for again, with the
        same settings.
        """
        project = self.project
        record = "waveforms" if project.keep else UNKEPT
        name = record if group == "waveforms" else group
        if group not in self.overwrite or group in project.analyses or not project.waveforms:
            return Ledger(self.store, name, afresh=group in self.overwrite)
        aim = [frozen.record(project.waveforms, LOCATING)]
        if group in project.correlations:
            aim.append(frozen.record(project.correlations[group]))
        if group != "waveforms" and "waveforms" not in self.overwrite:
            aim.append(Ledger(self.store, record).head.get("settings", {}))
        ledger = Ledger(self.store, name, afresh=True, aim=fingerprint(aim))
        return ledger.interrupted() or ledger

    @property
    def tables(self) -> dict[str, bool]:
        """The groups that the project makes or reads, and whether it makes each block by block."""
        project = self.project
        read = {group: False for table in project.analyses.values() for group in table.inputs}
        made = {group: group not in project.analyses for group in project.groups}
        return made | {group: False for group in read if group not in made}

    def check(self) -> None:
        """Refuse changed settings and missing cubes, before the archive is touched."""
        project, stored = self.project, groups(self.store)
        if project.waveforms and self.needs_waveforms:
            frozen.with_stored_defaults(project.waveforms, self.ledger("waveforms"), LOCATING)
        for group in project.correlations.keys() & self.chosen:
            frozen.with_stored_defaults(project.correlations[group], self.ledger(group))
        for group in set(stored).intersection(self.chosen):
            if self.ledger(group).head.get("saved") and group not in project.correlations:
                raise InputError(
                    f"{group} in {self.store.name} was saved from Python. Give the table a new "
                    f"name, or replace what was saved with `--overwrite {group}`."
                )
        for table in (
            project.analyses[group] for group in project.analyses if group in self.chosen
        ):
            for group in set(table.inputs) - {*self.chosen, *stored}:
                kind, _, name = group.partition("/")
                if group in project.groups:
                    raise InputError(f"{table.group} needs {group}. Run that stage first.")
                cubes = {
                    g.partition("/")[2] for g in [*project.groups, *stored] if g.startswith(kind)
                }
                raise InputError(
                    f'{project.path.name} [{table.group.replace("/", ".")}]: {kind} = "{name}" is '
                    f"neither a table nor an imported cube. {suggest(name, sorted(cubes))}"
                )

    @property
    def needs_waveforms(self) -> bool:
        """Whether any chosen stage reads or makes waveforms."""
        return any(group not in self.project.analyses for group in self.chosen)


@without_collection()
def plan_blocks(scope: Scope, runner: Runner, *, quick: bool = False) -> list[list[BlockUpdate]]:
    """Return the updates in rounds: the waveforms and all that reads them, together if they can."""
    project = scope.project
    if not project.waveforms or not scope.needs_waveforms:
        return []
    first, waveforms = waveform_update(
        project.waveforms, scope.ledger("waveforms"), runner, quick=quick
    )
    if first.round.stale and project.keep and "waveforms" not in scope.chosen:
        raise InputError(
            "the stored waveforms are behind the archive. Run `--only waveforms` first, or "
            "leave --only out."
        )
    shared = (waveforms, first.head["settings"], runner.memory)
    later = [
        cube_update(settings, scope.ledger(group), *shared)
        for group, settings in project.correlations.items()
        if group in scope.chosen
    ]
    if project.spectra and "spectra" in scope.chosen:
        later.append(spectra_update(project.spectra, scope.ledger("spectra"), *shared))
    for update in later:
        update.source = first.ledger
    for update in (first, *later):
        if update.round.cost.tasks:
            check_memory(update.ledger.group, update.plan.needs, runner.memory + runner.spare)
    return [[first], later] if later and not waveforms.made_beside else [[first, *later]]


def plan_analysis(
    table: AnalysisTable,
    scope: Scope,
    runner: Runner,
    heads: Mapping[str, Mapping[str, Any]],
    coming: Mapping[str, Any],
) -> ResultUpdate:
    """Return the update of an analysis. `coming` stands in for the inputs that are not made yet."""
    from noisecloud.store.reading import open_unchunked

    opened = {
        group: coming[group] if group in coming else open_unchunked(scope.store, group)[0]
        for group in table.inputs
    }
    update = table.update(opened, heads, scope.ledger(table.group), runner.memory)
    for plan in update.plan.chain:
        check_memory(table.group, plan.needs, runner.memory + runner.spare)
    return update
