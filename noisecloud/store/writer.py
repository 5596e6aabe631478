"""The writer: it runs the stale jobs of plans, and enters them in the ledger as they finish."""

import contextlib
import heapq
import itertools
import time
import uuid
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from noisecloud.cluster.remote import Batch
from noisecloud.cluster.runner import Runner
from noisecloud.compute.graph import Graph, Upstream
from noisecloud.core.plan import Call, Outcome
from noisecloud.store.ledger import Ledger, groups
from noisecloud.store.location import Store
from noisecloud.store.lock import Lock
from noisecloud.store.rounds import Round, Stale
from noisecloud.store.updates import BlockUpdate, ResultUpdate

#: The most tasks in one graph, for each worker and in all.
_TASKS_A_WORKER, _MOST_TASKS = 4000, 50_000
#: The share of the workers' memory that the inputs which jobs have in common may take.
_SHARED = 0.65
_FLUSH_SECONDS = 1.0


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

    def update(self, plans: Sequence[BlockUpdate | ResultUpdate]) -> None:
        """Bring the groups of `plans` up to date together, so that they share what they read."""
        what = ", ".join(one.ledger.group for one in plans)
        for rounds in itertools.zip_longest(*(one.rounds(self.runner) for one in plans)):
            _Run(self, what, [one for one in rounds if one is not None]).finish()


class _Run:
    """The stale jobs of some rounds, on their way through the workers."""

    def __init__(self, writer: Writer, what: str, rounds: Sequence[Round]) -> None:
        self.runner, self.lock, self.what, self.rounds = writer.runner, writer.lock, what, rounds
        self.running: dict[Hashable, tuple[Ledger, Stale]] = {}
        self.unsaved: dict[Ledger, set[int]] = {}
        self.done, self.flushed = 0, time.monotonic()

    def finish(self) -> None:
        for one in self.rounds:
            one.strike_out()
        try:
            batches = self._batches()
            # Jobs with nothing to compute are entered on the way, and start no cluster.
            if first := next(batches, None):
                self._report()
                seconds = sum(one.cost.seconds for one in self.rounds)
                self.runner.run(itertools.chain([first], batches), self._arrived, seconds=seconds)
        except BaseException:
            # What was finished is worth keeping, but the first error is the one to show.
            with contextlib.suppress(Exception):
                self._flush()
            raise
        self._flush()

    def _report(self) -> None:
        self.runner.progress(self.what, self.done, sum(one.stale for one in self.rounds))

    def _flush(self) -> None:
        self.lock.check()
        while self.unsaved:
            ledger, pages = self.unsaved.popitem()
            ledger.flush(pages)
        self.flushed = time.monotonic()

    def _enter(self, ledger: Ledger, stale: Stale, outcome: Outcome) -> None:
        ledger.enter(stale.page, stale.name, stale.fingerprint, outcome.amount, outcome.notes)
        if outcome.flags:
            ledger.pages[stale.page].setdefault("flags", {})[stale.name] = outcome.flags
        ledger.enter_receipts(stale.page, stale.name, dict(outcome.receipts))
        self.unsaved.setdefault(ledger, set()).add(stale.page)
        self.done += 1
        if time.monotonic() - self.flushed > _FLUSH_SECONDS:
            self._flush()

    def _arrived(self, key: Hashable, outcome: Outcome) -> None:
        self._enter(*self.running.pop(key), outcome)
        self._report()

    def _batches(self) -> Iterator[Batch]:
        """Yield graphs that are bounded in tasks and in the memory that their jobs share."""
        upstream = Upstream()
        graph: Graph | None = None
        keys: list[Hashable] = []
        shared: dict[Hashable, int] = {}
        last, workers = None, self.runner.running
        each = (zip(itertools.repeat(one), one) for one in self.rounds)
        for one, stale in heapq.merge(*each, key=lambda both: _time(both[1])):
            call = one.call(stale)
            if isinstance(call, Outcome):
                self._enter(one.ledger, stale, call)
                continue
            needs = {part.key: part.nbytes for part in call.parts() if isinstance(part, Call)}
            size = sum(shared.values()) + sum(n for key, n in needs.items() if key not in shared)
            # Jobs of one time share their inputs, so a batch ends between times where it can.
            slack = 1 if _time(stale) == last else 0.25
            most_tasks = slack * min(_MOST_TASKS, _TASKS_A_WORKER * workers)
            most_bytes = slack * _SHARED * self.runner.memory * workers
            if graph and (size > most_bytes or len(graph.tasks) > most_tasks):
                yield upstream.completed(graph, keys), keys
                graph, keys, shared, workers = None, [], {}, self.runner.running
            graph = graph or one.graph(uuid.uuid4().hex)
            keys.append(graph.add("save", call.function, *call.args))
            self.running[keys[-1]], last = (one.ledger, stale), _time(stale)
            shared.update(needs)
        if graph:
            yield upstream.completed(graph, keys), keys


def _time(stale: Stale) -> Any:
    """Only blocks are run in order of time. An analysis has its jobs in the order that suits it."""
    return getattr(stale.job, "time", 0)


@contextlib.contextmanager
def writing(store: Store) -> Iterator[Writer]:
    """Create the store if need be, lock it, and finish any commit that was interrupted."""
    store.initialize()
    with store.explaining(), Lock(store) as lock:
        for group in groups(store):
            Ledger(store, group).recover()
        writer = Writer(store, Runner(), lock)
        writer.use(Runner.active())
        yield writer
