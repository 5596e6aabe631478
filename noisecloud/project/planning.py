"""From a project to the plans of its waveforms, spectra and cubes. Nothing is written."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

from noisecloud.cluster.runner import Runner
from noisecloud.core.errors import InputError, suggest
from noisecloud.project.cluster_memory import check_memory
from noisecloud.project.cube_jobs import make_correlator, plan_cube
from noisecloud.project.settings import Project
from noisecloud.project.spectra_jobs import plan_spectra
from noisecloud.project.waveform_jobs import UNKEPT, plan_ingest
from noisecloud.store import frozen
from noisecloud.store.jobs import Plan
from noisecloud.store.ledger import Ledger, groups
from noisecloud.store.location import Store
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
        """Return a group's ledger, which reads as empty where the group is to be overwritten."""
        name = UNKEPT if group == "waveforms" and not self.project.keep else group
        return Ledger(self.store, name, afresh=group in self.overwrite)

    def check(self) -> None:
        """Refuse changed settings and missing cubes, before the archive is touched."""
        project = self.project
        if project.waveforms and self.needs_waveforms:
            frozen.thawed(project.waveforms, self.ledger("waveforms"), LOCATING)
        for group in project.correlations.keys() & self.chosen:
            frozen.thawed(project.correlations[group], self.ledger(group))
        stored = groups(self.store)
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
def plan_blocks(scope: Scope, runner: Runner, *, quick: bool = False) -> list[list[Plan]]:
    """Return the plans in rounds: the waveforms, then all that reads them, side by side."""
    project = scope.project
    if not project.waveforms or not scope.needs_waveforms:
        return []
    ingest, source = plan_ingest(project.waveforms, scope.ledger("waveforms"), runner, quick=quick)
    if ingest.jobs and project.keep and "waveforms" not in scope.chosen:
        raise InputError(
            "the stored waveforms are behind the archive. Run `--only waveforms` first, or "
            "leave --only out."
        )
    ledgers = {
        group: scope.ledger(group) for group in project.correlations if group in scope.chosen
    }
    correlators = {
        group: make_correlator(project.correlations[group], ledger, source)
        for group, ledger in ledgers.items()
    }
    spectra = project.spectra if "spectra" in scope.chosen else None
    wanted: Collection[str] = {name for one in correlators.values() for name in one.channels}
    load = partial(source.load, [name for name in source.channels if spectra or name in wanted])
    plans = [
        plan_cube(
            project.correlations[group], correlators[group], ledger, source, load, runner.memory
        )
        for group, ledger in ledgers.items()
    ]
    if spectra:
        plans.append(plan_spectra(spectra, scope.ledger("spectra"), source, load))
    check_memory(runner, source, [ingest, *plans], correlators)
    return [[ingest], plans] if plans else [[ingest]]
