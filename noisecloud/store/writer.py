"""The writer: it runs the stale jobs of plans, and enters them in the ledger as they finish."""

import contextlib
import heapq
import itertools
import time
import uuid
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from noisecloud.cluster.remote import Batch
from noisecloud.cluster.runner import Runner
from noisecloud.compute.graph import Graph, Upstream
from noisecloud.core.plan import Call, Outcome
from noisecloud.store.ledger import FLUSH_SECONDS, Ledger, groups
from noisecloud.store.location import LEDGER, Store
from noisecloud.store.lock import Lock
from noisecloud.store.rounds import Round, Stale
from noisecloud.store.updates import BlockUpdate, ResultUpdate

#: The most tasks in one graph, for each worker and in all.
_TASKS_A_WORKER, _MOST_TASKS = 4000, 50_000
#: The share of the workers' memory that the inputs which jobs have in common may take.
_SHARED = 0.65
#: The most tasks of a worker that wait for a bucket, and the share of its memory that they take.
_MOST_AHEAD, _WAITING = 3, 0.25


@dataclass
class Writer:
    """Changes a store. It exists only while it holds the lock; see `writing`."""

    store: Store
    runner: Runner
    lock: Lock

    def use(self, runner: Runner) -> None:
        """Compute with `runner`, whose workers must see this very store."""
        self.runner = runner
        runner.far |= not self.store.local
        runner.require(f"the store {self.store.name}", self.lock.probe)

    def update(self, plans: Sequence[BlockUpdate | ResultUpdate]) -> None:
        """Bring the groups of `plans` up to date together, so that they share what they read."""
        # The waveforms have a progress of their own, beside that of all that reads them.
        sources = [one.source for one in plans if isinstance(one, BlockUpdate)]
        together = ", ".join(one.ledger.group for one in plans if one.ledger not in sources)
        what = {
            one.ledger: one.ledger.group if one.ledger in sources else together for one in plans
        }
        for rounds in itertools.zip_longest(*(one.rounds(self.runner) for one in plans)):
            _Run(self, what, [one for one in rounds if one is not None]).finish()


class _Run:
    """The stale jobs of some rounds, on their way through the workers."""

    def __init__(self, writer: Writer, what: Mapping[Ledger, str], rounds: Sequence[Round]) -> None:
        self.runner, self.lock, self.what, self.rounds = writer.runner, writer.lock, what, rounds
        self.interval = 1 if writer.store.local else FLUSH_SECONDS
        holds = max(one.plan.holds or sum(one.plan.needs.values()) for one in rounds)
        fitting = int(_WAITING * self.runner.memory // max(holds, 1))
        self.ahead = min(_MOST_AHEAD, fitting) if self.runner.far else 0
        self.room = _SHARED * self.runner.memory - self.ahead * holds
        self.running: dict[Hashable, tuple[Ledger, Stale]] = {}
        self.unsaved: dict[Ledger, set[int]] = {}
        self.done, self.flushed = Counter[str](), time.monotonic()

    def finish(self) -> None:
        for one in self.rounds:
            one.strike_out()
        try:
            batches = self._batches()
            # Jobs with nothing to compute are entered on the way, and start no cluster.
            if first := next(batches, None):
                self._report(self.what[next(one for one in self.rounds if one.stale).ledger])
                seconds = sum(one.cost.seconds for one in self.rounds)
                batches = itertools.chain([first], batches)
                self.runner.run(batches, self._arrived, seconds=seconds, ahead=self.ahead)
        except BaseException:
            # What was finished is worth keeping, but the first error is the one to show.
            with contextlib.suppress(Exception):
                self._flush()
            raise
        self._flush()

    def _report(self, what: str) -> None:
        total = sum(one.stale for one in self.rounds if self.what[one.ledger] == what)
        self.runner.progress(what, self.done[what], total)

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
        self.done[self.what[ledger]] += 1
        if time.monotonic() - self.flushed > self.interval:
            self._flush()

    def _arrived(self, key: Hashable, outcome: Outcome) -> None:
        ledger, stale = self.running.pop(key)
        self._enter(ledger, stale, outcome)
        self._report(self.what[ledger])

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
            most_bytes = slack * self.room * workers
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
def writing(store: Store, *, audited: bool = False) -> Iterator[Writer]:
    """Create the store if need be, lock it, and finish any commit that was interrupted.

    audited: all of the store is going to be listed, so one listing can serve for everything.
    """
    with store.remembering():
        store.initialize()
    with store.explaining(), Lock(store) as lock, store.remembering():
        store.sizes("" if audited else LEDGER)
        for group in groups(store):
            Ledger(store, group).recover()
        writer = Writer(store, Runner(), lock)
        writer.use(Runner.active())
        yield writer
