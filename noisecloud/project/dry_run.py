"""`run --dry-run`: the work that a run would do, and about what it would cost."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dask.utils import format_bytes

from noisecloud.cluster import start as cluster
from noisecloud.cluster.runner import Runner
from noisecloud.compute.memory import needed
from noisecloud.core.errors import InputError
from noisecloud.core.plan import Cost, Layout
from noisecloud.project.analyses import AnalysisTable
from noisecloud.project.planning import Scope, plan_analysis, plan_blocks
from noisecloud.project.run import scope_of
from noisecloud.project.settings import Project
from noisecloud.store.arrays import fingerprints
from noisecloud.store.ledger import Ledger

_HEADS = ("group", "tasks", "read", "write", "memory per worker", "core-hours", "GET", "PUT")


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
    runner = Runner(memory=sized.memory, spare=sized.spare, far=not scope.store.local)
    forecast = _Forecast(scope, runner)
    total = sum((cost for cost, _ in forecast.costs.values()), Cost())
    rows = [forecast.row(group) for group in scope.project.groups if group in forecast.costs]
    rows.append(_row("total", total, max((need for _, need in forecast.costs.values()), default=0)))
    lines = [
        f"store: {scope.store.name}",
        f"cluster: {settings.kind}, {sized.workers} worker(s) of {format_bytes(sized.memory)}",
        "",
        *_table(
            [row[: None if runner.far else -2] if len(row) > 2 else row for row in [_HEADS, *rows]]
        ),
        "",
    ]
    lines += forecast.remarks
    if total.tasks:
        lines.append(
            f"About {_duration(total.seconds / sized.workers)} with these workers. These are "
            "estimates: new files are judged by their names and\nsizes, and what is written is "
            "counted before compression. An analysis takes at most what is shown,\nsince a job "
            "skips the steps whose inputs turn out to be the same."
        )
    if total.tasks and runner.far:
        lines.append(
            "GET counts the requests that read an object, and PUT those that write or copy one.\n"
            "Listing takes about one more for each 1,000 objects in the archive and the store."
        )
    return "\n".join([*lines, "Nothing was written."])


class _Forecast:
    """Plans each group from what the groups before it will hold.

    costs: by group, with the memory that a worker needs. remarks: on those that cannot be planned.
    """

    def __init__(self, scope: Scope, runner: Runner) -> None:
        self.scope, self.runner = scope, runner
        self.costs: dict[str, tuple[Cost, int]] = {}
        self.remarks: list[str] = []
        #: The layout and the head of each group that will change; None where they are not known.
        self._coming: dict[str, tuple[Layout, Mapping[str, Any]] | None] = {}
        for update in itertools.chain(*plan_blocks(scope, runner, quick=True)):
            group, plan, cost = update.ledger.group, update.plan, update.estimate()
            if plan.layout.variables:
                self.costs[group] = cost, needed(plan.needs) if cost.tasks else 0
            if update.round.stale or update.ledger.head.get("arrays") != fingerprints(plan.layout):
                self._coming[group] = plan.layout, update.head
        for group, table in scope.project.analyses.items():
            if group in scope.chosen:
                self.costs[group] = Cost(), 0
                try:
                    self._add(table)
                except InputError as error:
                    self._coming[group] = None
                    self.remarks.append(f"{group} cannot be planned: {error}")

    def _add(self, table: AnalysisTable) -> None:
        heads: dict[str, Any] = {g: Ledger(self.scope.store, g).head for g in table.inputs}
        changing = {group: self._coming[group] for group in table.inputs if group in self._coming}
        if not changing and table.is_current(self.scope.ledger(table.group).head, heads):
            return
        if unknown := [group for group in table.medium if group in changing]:
            raise InputError(f"its velocities will come from {unknown[0]}.")
        if table.check in changing:
            table = table.changed(dispersion=None)
            changing = {group: changing[group] for group in table.inputs if group in changing}
        stand_ins = {}
        for group, coming in changing.items():
            if coming is None:
                raise InputError(f"it needs {group}.")
            stand_ins[group], heads[group] = _stand_in(*coming), coming[1]
        update = plan_analysis(table, self.scope, self.runner, heads, stand_ins)
        cost, timeline = update.estimate()
        self.costs[table.group] = cost, max(needed(plan.needs) for plan in update.plan.chain)
        head = {"timeline": timeline, "generation": update.ledger.generation}
        self._coming[table.group] = update.plan.whole_layout, head

    def row(self, group: str) -> Sequence[str]:
        if self._coming.get(group, True) is None:
            return group, "not known"
        return (
            _row(group, *self.costs[group]) if self.costs[group][0].tasks else (group, "up to date")
        )


def _stand_in(layout: Layout, head: Mapping[str, Any]) -> Any:
    """Return a group as it will open, with made-up values that take no memory."""
    import xarray as xr

    from noisecloud.store.reading import shown_positions

    dataset = xr.Dataset(coords=layout.coords, attrs=layout.attrs)
    dataset = dataset.isel(shown_positions(dataset, head))
    for name, variable in layout.variables.items():
        shape = [dataset.sizes.get(dim, layout.sizes[dim]) for dim in variable.dims]
        row = np.random.default_rng(0).uniform(1, 2, shape[-1]).astype(variable.dtype)
        if variable.dims[-1] == "lag":
            # A spike holds every frequency, so a band derived from it is the widest possible.
            row[row.size // 2] = row.size
        if not variable.hidden:
            dataset[name] = variable.dims, np.broadcast_to(row, shape), variable.attrs
    return dataset


def _row(name: str, cost: Cost, memory: int) -> Sequence[str]:
    hours = cost.seconds / 3600
    sizes = (format_bytes(int(size)) for size in (cost.read, cost.written, memory))
    core_hours = f"{hours:,.0f}" if hours >= 10 else f"{hours:.{1 if hours >= 1 else 3}f}"
    return name, f"{cost.tasks:,}", *sizes, core_hours, f"{cost.gets:,}", f"{cost.puts:,}"


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(len(rows[0]))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"
