"""`run --dry-run`: the work that a run would do, and about what it would cost."""

import os
from collections.abc import Sequence

from dask.utils import format_bytes

from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import Runner
from noisecloud.project.planning import Scope, plan_blocks
from noisecloud.project.run import scope_of
from noisecloud.project.settings import Project
from noisecloud.store.jobs import Outcome, Plan
from noisecloud.store.ledger import Ledger

_HEADS = ("group", "tasks", "read", "write", "memory per worker", "core-hours")


def describe(
    project: str | os.PathLike[str] | Project,
    workers: int | None = None,
    only: str | Sequence[str] | None = None,
    overwrite: str | Sequence[str] | None = None,
) -> str:
    """Return the plan as a table. It starts no cluster and writes nothing."""
    scope = scope_of(project, workers, only, overwrite)
    scope.store.exists()
    scope.check()
    settings = scope.project.cluster
    sized = cluster.planned(settings, scope.project.folder)
    runner = Runner(memory=sized.memory, spare=sized.spare)
    plans = [plan for some in plan_blocks(scope, runner, quick=True) for plan in some]
    costs = {plan.ledger.group: _cost(plan) for plan in plans if plan.layout}
    total = [sum(column) for column in zip((0, 0, 0, 0), *costs.values(), strict=True)]
    rows = [_row(group, cost, runner.needs.get(group, 0)) for group, cost in costs.items()]
    rows += _analyses(scope, {plan.ledger.group for plan in plans if plan.jobs})
    rows.append(_row("total", total, max(runner.needs.values(), default=0)))
    lines = [
        f"store: {scope.store.name}",
        f"cluster: {settings.kind}, {sized.workers} worker(s) of {format_bytes(sized.memory)}",
        "",
        *_table([_HEADS, *rows]),
        "",
    ]
    if total[0]:
        lines.append(
            f"About {_duration(total[3] / sized.workers)} with these workers, before the analyses. "
            "These are estimates:\nnew files are judged by their names and sizes, and what is "
            "written is counted before compression."
        )
    return "\n".join([*lines, "Nothing was written."])


def _cost(plan: Plan) -> list[float]:
    """Return the tasks that write a block, the bytes that they read and write, and the seconds."""
    jobs = [job for job in plan.jobs if not isinstance(job.build, Outcome)]
    sums = (sum(getattr(job, name) for job in jobs) for name in ("read", "written", "seconds"))
    return [len(jobs), *sums]


def _row(name: str, cost: Sequence[float], memory: int) -> Sequence[str]:
    tasks, read, written, seconds = cost
    if not tasks and name != "total":
        return name, "up to date"
    hours = seconds / 3600
    sizes = (format_bytes(int(size)) for size in (read, written, memory))
    return (
        name,
        f"{tasks:,}",
        *sizes,
        f"{hours:,.0f}" if hours >= 10 else f"{hours:.{1 if hours >= 1 else 3}f}",
    )


def _analyses(scope: Scope, changing: set[str]) -> list[Sequence[str]]:
    """An analysis is computed whole, whenever its settings or its inputs change."""
    rows: list[Sequence[str]] = []
    for group, table in scope.project.analyses.items():
        if group not in scope.chosen:
            continue
        versions = {one: Ledger(scope.store, one).head.get("version", "") for one in table.inputs}
        stale = not all(versions.values()) or changing.intersection(table.inputs)
        if stale or scope.ledger(group).head.get("version") != table.mark(versions):
            changing.add(group)
        rows.append((group, "to compute" if group in changing else "up to date"))
    return rows


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(len(_HEADS))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"
