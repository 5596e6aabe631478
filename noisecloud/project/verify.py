"""`verify`: check a project's store against its ledger."""

import itertools
import os
from typing import Any

from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import Progress, Runner, silent
from noisecloud.core.errors import InputError
from noisecloud.project.planning import Scope, plan_blocks
from noisecloud.project.settings import Project, load_project, with_workers
from noisecloud.store import losses
from noisecloud.store.audit import audit, lines
from noisecloud.store.check import Finding
from noisecloud.store.inventory import Place
from noisecloud.store.ledger import Ledger, groups
from noisecloud.store.location import LEDGER, Store
from noisecloud.store.objects import UNRECORDED
from noisecloud.store.writer import writing


def verify(
    project: str | os.PathLike[str] | Project = ".",
    *,
    deep: bool = False,
    workers: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Do what `noisecloud verify` does: find damage, and strike it out for the next run to redo.

    project: a folder or its settings file.
    deep: read every object, on the workers. Otherwise only the ledger and the coordinates are
        read, and the other objects are judged by their sizes in a listing.
    workers: the most workers to use, in place of that in `[cluster]`.
    progress: a function that is told the group, the parts done and their number.

    Returns the `store`, the number of `objects` checked, and `damaged`: a list with the `group`,
    `key`, `fault` and `time` of each bad object, and `lost`, which is True where no run can make
    it again. Earlier losses are listed until they are made good.
    """
    project = project if isinstance(project, Project) else load_project(project)
    with_workers(project, workers, "verify")
    scope = Scope(project, Store(project.store, project.storage_options), list(project.groups))
    if not scope.store.exists():
        raise InputError(f"there is no store at {scope.store.name}. Run `noisecloud run` first.")
    workers_of = cluster.start(project.cluster, project.folder, progress)
    with writing(scope.store, audited=True) as writer, workers_of as runner:
        writer.use(runner)
        findings, count = audit(
            scope.store, scope.tables, labels=True, map_calls=runner.map if deep else None
        )
        hopeless = _beyond_repair(scope, runner, findings)
        damaged = [_row(one, _is_lost(one, scope, hopeless)) for one in findings]
        for group in groups(scope.store):
            damaged += [_row(one, True) for one in losses.earlier(Ledger(scope.store, group))]
    return {"store": scope.store.name, "objects": count, "damaged": damaged}


def _row(one: Finding, lost: bool) -> dict[str, Any]:
    return {
        "group": one.group,
        "key": one.key,
        "fault": one.fault,
        "time": one.period,
        "lost": lost,
    }


def _beyond_repair(scope: Scope, runner: Runner, findings: list[Finding]) -> dict[str, set[Place]]:
    """Plan the next run, as a dry run does, to see which blocks it will lack the inputs of."""
    if not any(one.place and scope.tables.get(one.group) for one in findings):
        return {}
    try:
        updates = itertools.chain(*plan_blocks(scope, runner, quick=True))
        return {one.ledger.group: losses.beyond_repair(one.round) for one in updates}
    except InputError:  # no run can start, as when the archive is away
        found: dict[str, set[Place]] = {}
        for one in findings:
            if one.place and scope.tables.get(one.group):
                found.setdefault(one.group, set()).add(one.place)
        return found


def _is_lost(one: Finding, scope: Scope, hopeless: dict[str, set[Place]]) -> bool:
    is_record = one.key.startswith(f"{LEDGER}/") and not one.place
    if is_record or one.fault == UNRECORDED or not one.key.startswith((f"{one.group}/", LEDGER)):
        return False
    return one.group not in scope.project.groups or one.place in hopeless.get(one.group, ())


def describe(found: dict[str, Any]) -> str:
    """Return a result of `verify` as the command prints it."""
    text = [f"store: {found['store']}"]
    advice = {
        False: "Struck out, so that the next `noisecloud run` makes it again:",
        True: "Lost, since no run can make it again. Bring back the files that it was made from, "
        "restore it from a backup, or import or save it again:",
    }
    for lost, heading in advice.items():
        some = [one for one in found["damaged"] if one["lost"] == lost]
        findings = [
            Finding(one["group"], one["key"], one["fault"], one["time"], None) for one in some
        ]
        text += [heading, *(f"  {line}" for line in lines(findings, 20))] if some else []
    count = len(found["damaged"])
    return "\n".join([*text, f"{found['objects']:,} objects checked, {count or 'none'} damaged."])
