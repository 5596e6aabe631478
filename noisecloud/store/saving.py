"""Saving a stage: only what is missing or stale is computed."""

import contextlib
import logging
import time
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task

from noisecloud.cluster.runner import Runner
from noisecloud.core.attributes import plain
from noisecloud.core.errors import InputError
from noisecloud.core.omissions import Omission
from noisecloud.store.jobs import Graph, Job, Outcome, Plan, commit
from noisecloud.store.layout import TIME_ENCODING
from noisecloud.store.ledger import Ledger, fingerprint, groups
from noisecloud.store.location import Store, checked_group
from noisecloud.store.lock import Lock

log = logging.getLogger(__name__)

#: The most tasks in one graph, for each worker and in all.
_TASKS_A_WORKER, _MOST_TASKS = 4000, 50_000
#: The share of the workers' memory that the inputs which jobs have in common may take.
_SHARED = 0.65
_FLUSH_SECONDS = 1.0
#: What in a head, beside its blocks, decides what `open_dataset` shows.
_SHOWN = ("arrays", "extent", "hidden", "emptied")


@dataclass
class Writer:
    """Changes a store. It exists only while it holds the lock; see `writing`."""

    store: Store
    runner: Runner
    lock: Lock

    def use(self, runner: Runner) -> None:
        """Compute with `runner`, whose workers must see this very store."""
        self.runner = runner
        runner.require(f"the store {self.store.name}", self.lock.probe)

    def update(self, what: str, plans: Sequence[Plan]) -> None:
        """Run the jobs of `plans` together, so that they share what they read."""
        for plan in plans:
            ledger = plan.ledger
            if ledger.afresh:
                ledger.erase()
            if any(ledger.head.get(key) != value for key, value in plain(plan.head).items()):
                ledger.note(**plan.head, state="growing")
            if plan.files is not None:
                ledger.write_files(plan.files)
            if plan.layout:
                plan.layout.apply(ledger)
            if plan.jobs or ledger.head["state"] != "complete":
                ledger.note(state="partial")
            redone = [(job, old) for job in plan.jobs if (old := ledger.entry(job.page, job.name))]
            for job, old in redone:
                ledger.enter(job.page, job.name, None, old[1], {})
            ledger.flush({job.page for job, _ in redone})
        jobs = [(plan.ledger, job) for plan in plans for job in plan.jobs]
        self._run(what, sorted(jobs, key=lambda item: item[1].time))
        for plan in plans:
            marks = [
                (number, {name: entry[0] for name, entry in page["done"].items()})
                for number, page in sorted(plan.ledger.pages.items())
            ]
            shown = (plan.ledger.head.get(key) for key in _SHOWN)
            plan.ledger.note(state="complete", version=fingerprint(marks, *shown))

    def _run(self, what: str, jobs: Sequence[tuple[Ledger, Job]]) -> None:
        unsaved: set[tuple[Ledger, int]] = set()
        running: dict[Hashable, tuple[Ledger, Job]] = {}
        count, flushed = 0, time.monotonic()

        def flush() -> None:
            nonlocal flushed
            self.lock.check()
            while unsaved:
                ledger, page = unsaved.pop()
                ledger.flush([page])
            flushed = time.monotonic()

        def enter(ledger: Ledger, job: Job, outcome: Outcome) -> None:
            nonlocal count
            ledger.enter(job.page, job.name, job.mark, outcome.amount, outcome.notes)
            unsaved.add((ledger, job.page))
            count += 1
            if time.monotonic() - flushed > _FLUSH_SECONDS:
                flush()

        def done(key: Hashable, outcome: Outcome) -> None:
            enter(*running.pop(key), outcome)
            self.runner.progress(what, count, len(jobs))

        for ledger, job in jobs:
            if isinstance(job.build, Outcome):
                enter(ledger, job, job.build)

        def batches() -> Iterator[tuple[Graph, list[Hashable]]]:
            for graph, batch in self._batches(jobs):
                running.update(batch)
                yield graph, list(batch)

        try:
            if count < len(jobs):
                self.runner.progress(what, count, len(jobs))
                seconds = sum(job.seconds for _, job in jobs)
                self.runner.run(batches(), done, seconds=seconds)
        except BaseException:
            # What was finished is worth keeping, but the first error is the one to show.
            with contextlib.suppress(Exception):
                flush()
            raise
        flush()

    def _batches(
        self, jobs: Sequence[tuple[Ledger, Job]]
    ) -> Iterator[tuple[Graph, dict[Hashable, tuple[Ledger, Job]]]]:
        """Yield graphs that are bounded in tasks and in the memory that their jobs share."""
        graph: Graph = {}
        batch: dict[Hashable, tuple[Ledger, Job]] = {}
        shared: dict[Hashable, int] = {}
        token, last, workers = uuid.uuid4().hex, None, self.runner.running
        for ledger, job in jobs:
            if isinstance(job.build, Outcome):
                continue
            most_tasks = min(_MOST_TASKS, _TASKS_A_WORKER * workers)
            most_bytes = _SHARED * self.runner.memory * workers
            needs = job.shared()
            size = sum(shared.values()) + sum(n for key, n in needs.items() if key not in shared)
            # Jobs of one time share their inputs, so a batch ends between times where it can.
            slack = 1 if job.time == last else 0.25
            if batch and (size > most_bytes * slack or len(graph) > most_tasks * slack):
                yield graph, batch
                graph, batch, shared, token = {}, {}, {}, uuid.uuid4().hex
                workers = self.runner.running
            key = (f"save-{token}", ledger.group, job.page, job.name)
            task = job.build(graph, token)
            graph[key] = Task(key, commit, self.store, ledger.group, task, job.merge)
            batch[key], last = (ledger, job), job.time
            shared.update(needs)
        if batch:
            yield graph, batch

    def replace(
        self, ledger: Ledger, mark: str, make: Callable[[], Any], omissions: Sequence[Omission] = ()
    ) -> bool:
        """Save the Dataset that `make` gives as one block, unless it is stored under `mark`.

        Returns whether it was computed.
        """
        group = ledger.group
        if ledger.head.get("version") == mark:
            return False
        with self.runner.scheduler():
            dataset = _storable(make())
            self.lock.check()
            ledger.erase()
            ledger.note(state="growing")
            self.store.make_parents(group)
            encoding = {
                name: {**TIME_ENCODING, "dtype": "int64"}
                for name, variable in dataset.variables.items()
                if variable.dtype.kind == "M"
            }
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*does not have a Zarr V3 spec")
                dataset.to_zarr(
                    self.store.zarr(),
                    group=group,
                    mode="w-",
                    zarr_format=3,
                    consolidated=False,
                    encoding=encoding,
                )
        self.lock.check()
        times = dataset["time"].values if "time" in dataset.dims else ()
        ledger.note(
            state="complete",
            version=mark,
            sizes=dict(dataset.sizes),
            extent=[
                int(t.astype("datetime64[ns]").astype("int64")) for t in (min(times), max(times))
            ]
            if len(times)
            else None,
            omissions=omissions,
        )
        return True


def _storable(dataset: Any) -> Any:
    """Return a Dataset with even chunks, strings of any length and no encoding of its source."""
    dataset = dataset.drop_encoding()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "UST":
            dataset = dataset.assign({name: variable.astype(str).astype(object)})
        elif variable.chunks:
            even = dict(zip(variable.dims, map(max, variable.chunks), strict=True))
            dataset = dataset.assign({name: variable.chunk(even)})
    return dataset


@contextlib.contextmanager
def writing(store: Store) -> Iterator[Writer]:
    """Create the store if need be, lock it, and finish any deletion that was interrupted."""
    store.initialize()
    with store.explaining(), Lock(store) as lock:
        for group in groups(store):
            if (ledger := Ledger(store, group)).half_erased:
                ledger.erase()
        writer = Writer(store, Runner(), lock)
        writer.use(Runner.active())
        yield writer


def save_dataset(
    dataset: Any,
    store: Any,
    group: str,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    omissions: Sequence[Omission] = (),
) -> None:
    """Save a Dataset that was made elsewhere, such as an imported cube, as `group`."""
    group = checked_group(group)
    with writing(Store(store, storage_options)) as writer:
        ledger = Ledger(writer.store, group, afresh=overwrite)
        if "version" in ledger.head or "settings" in ledger.head:
            raise InputError(
                f"{writer.store.name} already has {group}. Choose another name, or replace it "
                "with --overwrite."
            )
        writer.replace(ledger, uuid.uuid4().hex, lambda: dataset, omissions)
