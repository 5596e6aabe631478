"""`run`: bring everything in a project up to date."""

import contextlib
import logging
import os
import time
from collections.abc import Sequence

from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import Progress, silent
from noisecloud.core.errors import InputError, NoisecloudError
from noisecloud.core.omissions import warn
from noisecloud.project.analyses import AnalysisTable
from noisecloud.project.planning import Scope, plan_analysis, plan_blocks
from noisecloud.project.remedies import usable
from noisecloud.project.settings import Project, load_project, with_workers
from noisecloud.project.staleness import way_out
from noisecloud.store.audit import by_group, looks_damaged, mend
from noisecloud.store.ledger import UNKEPT, Ledger
from noisecloud.store.objects import DamageError
from noisecloud.store.writer import Writer, writing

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
    overwrite: groups to compute again, from nothing. Each stays readable until that is done.
    progress: a function that is told the stage, the parts done and their number.
    """
    scope = scope_of(project, workers, only, overwrite)
    failures: list[NoisecloudError] = []
    with scope.store.remembering():
        scope.store.exists()
        # A ledger that is damaged or lost is mended first, which needs the lock.
        checked = _is_checked(scope)
    workers_of = cluster.start(scope.project.cluster, scope.project.folder, progress)
    # The workers are stopped before the lock is released.
    with writing(scope.store, audited=True) as writer, workers_of as runner:
        writer.use(runner)
        mend(scope.store, scope.tables, {*scope.tables, UNKEPT} - set(scope.overwrite))
        if not checked:
            scope.check()
        failed = _run_blocks(scope, writer, failures)
        for group, table in scope.project.analyses.items():
            if group not in scope.chosen:
                continue
            # A velocity that cannot be checked is still used.
            runnable = table.changed(dispersion=None) if table.check in failed else table
            if missing := failed.intersection(runnable.inputs):
                log.warning("%s is not computed, since %s failed", group, ", ".join(missing))
                failed.add(group)
                continue
            try:
                _run_analysis(runnable, scope, writer)
                _say_usable(Ledger(writer.store, group))
            except NoisecloudError as error:
                # One table's mistake should not hold up the others.
                failed.add(group)
                failures.append(type(error)(f"[{group.replace('/', '.')}] {error}"))
        if report:
            from noisecloud.project.report import write_report

            write_report(scope.project, without=failed)
    if failures:
        kind = (
            InputError if all(isinstance(one, InputError) for one in failures) else NoisecloudError
        )
        raise kind("\n".join(map(str, failures)))


def _is_checked(scope: Scope) -> bool:
    """Refuse a wrong project before the store is touched, unless damage may be the cause."""
    with contextlib.suppress(DamageError):
        try:
            scope.check()
            return True
        except InputError:
            listing = by_group(scope.store.sizes("")).items()
            if not any(looks_damaged(Ledger(scope.store, name), own) for name, own in listing):
                raise
    return False


def scope_of(
    project: str | os.PathLike[str] | Project,
    workers: int | None,
    only: str | Sequence[str] | None,
    overwrite: str | Sequence[str] | None,
) -> Scope:
    """Read and check a run's arguments."""
    project = project if isinstance(project, Project) else load_project(project)
    with_workers(project, workers, "run")
    only, overwrite = ([one] if isinstance(one, str) else one or () for one in (only, overwrite))
    return Scope.of(project, only, overwrite)


def _run_blocks(scope: Scope, writer: Writer, failures: list[NoisecloudError]) -> set[str]:
    """Update the waveforms, spectra and cubes; return the cubes that came out empty."""
    empty = set()
    for updates in plan_blocks(scope, writer.runner):
        started = time.monotonic()
        writer.update(updates)
        for update in updates:
            ledger, count = update.ledger, update.round.stale
            took = f"{count:,} blocks in {time.monotonic() - started:.1f} s"
            if update.plan.layout.variables:
                log.info("%s: %s", ledger.group, took if count else "up to date")
            warn(ledger.omissions(), f"{ledger.group}: ")
            try:
                ledger.require_data()
            except InputError as error:
                if ledger.group == "waveforms":
                    raise
                empty.add(ledger.group)
                failures.append(error)
    return empty


def _run_analysis(table: AnalysisTable, scope: Scope, writer: Writer) -> None:
    heads = {group: Ledger(writer.store, group).head for group in table.inputs}
    for group, head in heads.items():
        if head.get("state") != "complete":
            raise InputError(f"{group} is not complete. Run that stage first.")
    if table.is_current(scope.ledger(table.group).head, heads):
        log.info("%s: up to date", table.group)
        return
    for group, head in heads.items():
        if head.get("damaged"):
            raise DamageError(f"{group} is damaged. {way_out(group, scope.project.groups)}")
    started = time.monotonic()
    writer.update([plan_analysis(table, scope, writer.runner, heads, {})])
    warn(Ledger(writer.store, table.group).omissions(), f"{table.group}: ")
    log.info("%s: computed in %.1f s", table.group, time.monotonic() - started)


def _say_usable(ledger: Ledger) -> None:
    if line := usable(ledger.group, ledger.head):
        counts = ledger.head["flags"]["flag"]
        level = logging.INFO if 2 * counts["usable"] > counts["values"] else logging.WARNING
        log.log(level, "%s: %s", ledger.group, line)
