"""`run`: bring everything in a project up to date."""

import logging
import os
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import Progress, silent
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.omissions import warn
from noisecloud.project.analyses import Table
from noisecloud.project.planning import Scope, plan_blocks
from noisecloud.project.settings import Project, load_project
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from noisecloud.store.saving import Writer, writing

log = logging.getLogger(__name__)


def run(
    project: str | os.PathLike[str] | Project = ".",
    *,
    workers: int | None = None,
    only: str | Sequence[str] | None = None,
    overwrite: str | Sequence[str] | None = None,
    report: bool = True,
    progress: Progress = silent,
) -> None:
    """Do what `noisecloud run` does: compute all that is missing or stale, and write the report.

    project: a folder or its settings file.
    workers: the most workers to use, in place of that in `[cluster]`.
    only: stages ("dvv") or groups ("dvv/main") to run alone.
    overwrite: groups to delete and compute again.
    progress: a function that is told the stage, the parts done and their number.
    """
    scope = scope_of(project, workers, only, overwrite)
    failures: list[NoisecloudError] = []
    scope.store.exists()
    scope.check()
    workers_of = cluster.start(scope.project.cluster, scope.project.folder, progress)
    # The workers are stopped before the lock is released.
    with writing(scope.store) as writer, workers_of as runner:
        writer.use(runner)
        failed = _run_blocks(scope, writer, failures)
        for group, table in scope.project.analyses.items():
            if group not in scope.chosen:
                continue
            if missing := failed.intersection(table.inputs):
                log.warning("%s is not computed, since %s failed", group, ", ".join(missing))
                failed.add(group)
                continue
            try:
                _run_analysis(table, scope.ledger(group), writer)
            except NoisecloudError as error:
                # One table's mistake should not hold up the others.
                failed.add(group)
                failures.append(type(error)(f"[{group.replace('/', '.')}] {error}"))
        if report:
            from noisecloud.project.report import write_report

            with runner.scheduler(start=False):
                write_report(scope.project, without=failed)
    if failures:
        kind = (
            InputError if all(isinstance(one, InputError) for one in failures) else NoisecloudError
        )
        raise kind("\n".join(map(str, failures)))


def scope_of(
    project: str | os.PathLike[str] | Project,
    workers: int | None,
    only: str | Sequence[str] | None,
    overwrite: str | Sequence[str] | None,
) -> Scope:
    """Read and check a run's arguments."""
    project = project if isinstance(project, Project) else load_project(project)
    if workers is not None:
        given = project.cluster.model_dump(exclude_unset=True) | {"workers": workers}
        project.cluster = project.cluster.read(given, where="run", folder=project.folder)
    only, overwrite = ([one] if isinstance(one, str) else one or () for one in (only, overwrite))
    return Scope.of(project, only, overwrite)


def _run_blocks(scope: Scope, writer: Writer, failures: list[NoisecloudError]) -> set[str]:
    """Update the waveforms, spectra and cubes; return the cubes that came out empty."""
    empty = set()
    for plans in plan_blocks(scope, writer.runner):
        started = time.monotonic()
        writer.update(", ".join(plan.ledger.group for plan in plans), plans)
        for plan in plans:
            ledger = plan.ledger
            took = f"{len(plan.jobs):,} blocks in {time.monotonic() - started:.1f} s"
            if plan.layout:
                log.info("%s: %s", ledger.group, took if plan.jobs else "up to date")
            warn(ledger.omissions(), f"{ledger.group}: ")
            try:
                ledger.require_data()
            except InputError as error:
                if ledger.group == "waveforms":
                    raise
                empty.add(ledger.group)
                failures.append(error)
    return empty


def _run_analysis(table: Table, ledger: Ledger, writer: Writer) -> None:
    heads = {group: Ledger(writer.store, group).head for group in table.inputs}
    for group, head in heads.items():
        if head.get("state") != "complete":
            raise InputError(f"{group} is not complete. Run that stage first.")
    mark = table.mark({group: head["version"] for group, head in heads.items()})
    started = time.monotonic()
    computed = writer.replace(ledger, mark, partial(_compute, table, writer.store))
    took = f"computed in {time.monotonic() - started:.1f} s"
    log.info("%s: %s", table.group, took if computed else "up to date")


def _compute(table: Table, store: Store) -> Any:
    from noisecloud.store.reading import open_group

    return table.compute({group: open_group(store, group) for group in table.inputs})
